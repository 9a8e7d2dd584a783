"""A PSD for each frame of a series, for particles of one shape."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.inversion.tikhonov import TikhonovProblem
from cldfem.io import Measurement
from cldfem.kernels import Kernel, Optics
from cldfem.kernels.habit import label
from cldfem.parallel import RankGroups, gather_rows
from cldfem.probe.operator import ChordOperator
from cldfem.psd import spaces
from cldfem.runs import painting, rounds, setting
from cldfem.runs.background import Background, background_counts
from cldfem.runs.follow import Follow, updates
from cldfem.runs.invert_frames import Frames, Inverter, class_edges
from cldfem.runs.invert_series import Series
from cldfem.runs.result import Result
from cldfem.runs.run import Keywords, Run, input_record

_DENSITIES = (25, 25_000)  # kg/m^3. Osmium has 22,590, so no density in g/cm^3 lies in between.


@dataclass(frozen=True)
class Solids:
    """How much solid the vessel holds; see ``invert``."""

    concentration: Any
    density: Any
    solvent_mass: Any

    def __post_init__(self) -> None:
        if any(value is None for value in vars(self).values()):
            raise InputError(
                "the number of particles needs solid_concentration, solid_density and solvent_mass"
            )
        if not _DENSITIES[0] <= self.density <= _DENSITIES[1]:
            guess = f"; for {self.density:g} g/cm3, give {1000 * self.density:g}"
            raise InputError(
                f"the solid density (--solid-density) is in kg/m3, from {_DENSITIES[0]} to "
                f"{_DENSITIES[1]}, not {self.density:g}{guess * (0 < self.density < _DENSITIES[0])}"
            )
        log = np.asarray(self.concentration, dtype=float)
        if log.ndim and (log.shape[1:] != (2,) or not (np.diff(log[:, 0]) > 0).all()):
            raise InputError(
                "solid_concentration is a number, or rows of a rising time and a value"
            )
        if not (np.all((log[:, 1] if log.ndim else log) >= 0) and 0 < self.solvent_mass < math.inf):
            raise InputError("the concentration cannot be negative, nor the solvent's mass be 0")

    def volume(self, times: Floats) -> Floats:
        """Return the volume of solid in um^3; NaN outside the span of a log."""
        log = np.asarray(self.concentration, dtype=float)
        known = np.interp(times, log[:, 0], log[:, 1], np.nan, np.nan) if log.ndim else log
        return np.full(len(times), known * self.solvent_mass / self.density * 1e18)


def invert(
    data: Measurement | Follow,
    kernel: Kernel,
    *,
    optics: Optics | None = None,
    method: str = "log",
    delta: float | str = "auto",
    noise: str = "counts",
    chords: tuple[float, float] | str | None = "auto",
    blind_below: float | None = None,
    background: Background = None,
    radius: tuple[float, float] | None = None,
    cells: int | None = None,
    spacing: str = "log",
    classes: ArrayLike | bool = False,
    solid_concentration: ArrayLike | None = None,
    solid_density: float | None = None,
    solvent_mass: float | None = None,
    ranks_per_solve: int = 1,
    title: str = "Size distributions",
    prepare_plot: bool = False,
    update: Callable[[Result], object] | None = None,
    **keywords: Unpack[Keywords],
) -> Result:
    """Invert every frame, as ``cldfem invert`` does. Collective.

    A frame that cannot be solved is marked in the summary's ``status``. Lengths come out in the
    unit of the edges, which must be um for the number of particles.

    Args:
        data: The frames, the same on every rank, or a file to follow.
        kernel: The particles' shape.
        optics: The probe's, as ``read_probe`` gives them; by default it is ideal.
        method: As for ``TikhonovProblem``; likewise ``delta``, ``noise`` and ``chords``.
        blind_below: Likewise, but by default 10 if the channels span that.
        background: Counts in clear liquid: a measurement, or frames on the channels of ``data``.
        radius: The ends of the mesh; by default the particles' widths span the channels.
        cells: Of the mesh; by default 100, and more over three decades.
        spacing: Of the mesh: ``"log"`` or ``"linear"``.
        classes: The edges, in diameters of equal volume, of the table ``classes``; or True for
            100 logarithmic classes over the mesh.
        solid_concentration: In kg per kg of solvent: a number, or rows of a time and a value. With
            ``solid_density`` in kg/m^3 and ``solvent_mass`` in kg, it gives the particles' number.
        ranks_per_solve: Ranks that share one solve. The groups share out the frames.
        title: Of the picture.
        prepare_plot: Whether some ranks get ready to draw for ``write`` while the others solve.
        update: While a file is followed, every rank calls it with the result so far.
        keywords: ``comm``, ``petsc_options``, ``checkpoint`` (a folder in which to save progress),
            ``progress`` and ``root_only``.
    """
    fit: dict[str, Any] = {"method": method, "delta": delta, "noise": noise, "chords": chords}
    grid: dict[str, Any] = {"radius": radius, "cells": cells, "spacing": spacing}
    amounts = {
        "solid_concentration": solid_concentration,
        "solid_density": solid_density,
        "solvent_mass": solvent_mass,
    }
    settings = fit | grid | amounts | {"blind_below": blind_below, "classes": classes}
    shape = {name: getattr(kernel, name, None) for name in ("eta", "sampling")}
    run = Run("invert", shape | settings, **keywords)
    solids = Solids(*amounts.values()) if any(v is not None for v in amounts.values()) else None
    live = isinstance(data, Follow)
    model: dict[str, Any] = {"habit": label(kernel), "optics": optics}

    def begin(frames: Measurement) -> Series:
        """Build the solver for these channels, in place of any earlier one."""
        solvers.close()
        edges, clear = frames.edges, background_counts(background, frames)
        mesh = setting.choose(edges, run.comm, kernel=kernel, **grid)
        K = solvers.enter_context(
            ChordOperator(mesh.space(groups.comm), kernel, edges, optics=optics)
        )
        blind = setting.blind_range(edges) if blind_below is None else blind_below
        problem = TikhonovProblem(
            K, **fit, background=clear, blind_below=blind, petsc_options=run.petsc_options
        )
        nodes = np.sort(gather_rows(K.comm, spaces.dof_radii(K.V)))
        inverter = Inverter(
            solvers.enter_context(problem), nodes, class_edges(classes, nodes, kernel)
        )
        model.update(mesh=mesh.record(), background=clear)
        return Series(run, inverter, frames, title=title, method=method)

    with RankGroups(run.comm, ranks_per_solve) as groups, ExitStack() as solvers:
        for first, new in updates(data, run):
            volume = solids.volume(new.times) if solids else None
            if not live and volume is not None and np.isnan(volume).all():
                raise InputError("the times of the concentration's log cover none of the frames")
            if first == 0:
                series = begin(new)
            saved = None if live else run.checkpoint(data=new, K=kernel, model=model, **settings)
            frames = Frames(series.inverter, new, first, volume)
            chore = partial(painting.prepare, run.comm) if prepare_plot else None
            rounds.solve(frames, groups, saved, run, partial(series.add, frames=frames), chore)
            if live:
                run.say(series.latest())
                if update is not None:
                    update(series.result(input_record(data) | model, final=False))
    if failure := series.failure():
        model["failure"] = failure
        run.discard()
    return series.result(input_record(data) | model, final=True)
