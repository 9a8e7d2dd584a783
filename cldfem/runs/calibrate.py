"""A probe's optics from samples of known PSD, and how well they size a sample that is held out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from cldfem._types import Floats
from cldfem.errors import InputError, SolverError
from cldfem.estimation.specks import find_specks
from cldfem.estimation.window import window_setting
from cldfem.inversion.calibration import fit_optics
from cldfem.inversion.reference import ChordTable
from cldfem.inversion.result import Estimate
from cldfem.inversion.tikhonov import TikhonovProblem
from cldfem.io import Measurement
from cldfem.io.checkpoint import Checkpoint
from cldfem.io.probe import rounded
from cldfem.io.psd import PsdTable
from cldfem.kernels import Kernel, Optics
from cldfem.kernels.optics import NUMBERS
from cldfem.parallel import RankGroups, collective, on_root
from cldfem.probe.operator import ChordOperator
from cldfem.runs import setting
from cldfem.runs.background import Background
from cldfem.runs.calibrate_result import Arrays, Calibrated, summarise
from cldfem.runs.calibrate_samples import QUANTILES, Known, prepare
from cldfem.runs.run import Keywords, Run

Pair = tuple[Measurement, PsdTable | tuple[ArrayLike, ArrayLike]]
_ODD_OPTICS = ", with the fitted optics (does each PSD belong to its CLD?)"
_ALIKE = 0.02
_FARTHEST = 10  # no optics make sizes this many times too large or too small


def calibrate(
    samples: Sequence[Pair] | Mapping[str, Pair],
    kernel: Kernel,
    *,
    noise: str = "counts",
    chords: tuple[float, float] | str | None = "auto",
    background: Background = None,
    radius: tuple[float, float] | None = None,
    cells: int | None = None,
    spacing: str = "log",
    **keywords: Unpack[Keywords],
) -> Calibrated:
    """Fit a probe's optics, as ``cldfem calibrate`` does. Collective.

    The fit is repeated without each sample, which is then inverted as ``invert`` would. The ranks
    share out these fits.

    Args:
        samples: Up to 50 pairs, by name or in a list, of a measurement and its PSD. The usable
            frames are added up. The PSD is what ``read_psd`` gives, or radii and a number density.
        kernel: The particles' shape.
        noise: As for ``invert``; likewise ``background``, and the mesh of the inversions.
        chords: The shortest and longest chord to fit. ``"auto"`` fits all but specks, since the
            optics account for the missed chords.
        keywords: As for ``invert``.

    Returns:
        The tables ``calibration`` and ``fit``, and the ``optics``. ``write`` adds probe.toml.
    """
    grid: dict[str, Any] = {"radius": radius, "cells": cells, "spacing": spacing}
    settings = {"noise": noise, "chords": chords} | grid
    run = Run("calibrate", settings, **keywords)
    with collective(run.comm):
        known = prepare(samples, kernel, noise, chords, background)
    meshes = [setting.choose(item.edges, run.comm, kernel=kernel, **grid) for item in known]
    key = [[k.edges, k.frame.data, k.frame.background, k.radius, k.density] for k in known]
    saved = run.checkpoint(samples=key, kernel=kernel, **settings)

    def invert(index: int, optics: Optics | None) -> Estimate:
        item = known[index]
        fit: dict[str, Any] = {"noise": noise, "chords": chords, "petsc_options": run.petsc_options}
        fit |= {"background": item.frame.background, "blind_below": setting.blind_range(item.edges)}
        V = meshes[index].space(MPI.COMM_SELF)
        try:
            with (
                ChordOperator(V, kernel, item.edges, optics=optics) as K,
                TikhonovProblem(K, **fit) as problem,
            ):
                return problem.estimate(item.frame.data)
        except (InputError, SolverError) as error:
            place = f"sample {item.name}" + (_ODD_OPTICS if optics else "")
            raise type(error)(f"{place}: {error}") from None

    def uncalibrated(index: int) -> tuple[Floats, Known]:
        """Return the sizes for an ideal probe, and the sample without the specks that they omit."""
        item = known[index]
        try:
            estimate = invert(index, None)
        except SolverError:
            return np.empty(0), item
        if not 1 / _FARTHEST < (found := estimate.sizes["dv50"]) / item.sizes[1] < _FARTHEST:
            raise InputError(
                f"sample {item.name}: its chords give a Dv50 of {found:.4g} and its PSD one of "
                f"{item.sizes[1]:.4g}, which no optics explain; check the units of both files"
            )
        _, below = window_setting(item.edges, chords, setting.blind_range(item.edges))
        for bump in find_specks(item.edges, item.frame.net, below):
            if not estimate.used[bump].any():
                item = replace(item, used=item.used & ~bump, speck="speck" in estimate.warnings)
        return _sizes(estimate), item

    def fold(held: int) -> Arrays:
        """Fit without sample ``held`` and its repeats, and size it; or, for -1, with all."""
        others = [item for item in known if held < 0 or not _alike(item, known[held])]
        if not others:
            return {"sizes": np.empty(0), "status": np.array("")}
        fit = fit_optics(table, others, run.petsc_options)
        numbers = rounded(getattr(fit.optics, name) for name in NUMBERS)
        optics = Optics(**dict(zip(NUMBERS, numbers, strict=True)))  # type: ignore[arg-type]
        if held >= 0:
            estimate = invert(held, optics)
            return {"sizes": _sizes(estimate), "status": np.array(estimate.status)}
        arrays = {"optics": np.array(numbers)}
        arrays["sizes"] = np.array([_sizes(invert(i, optics)) for i in range(len(known))])
        for i, (fitted, ideal) in enumerate(zip(fit.fitted, fit.ideal, strict=True)):
            arrays |= {f"fitted{i}": fitted, f"ideal{i}": ideal}
        return arrays

    with RankGroups(run.comm) as groups:
        plain, known = map(list, zip(*groups.map(uncalibrated, range(len(known))), strict=True))
        table = ChordTable(run.comm, kernel, known)
        folds = _in_rounds(fold, range(-1, len(known)), groups, run, saved)
    return summarise(run, kernel, known, plain, folds, chords)


def _in_rounds(
    fold: Callable[[int], Arrays],
    tasks: range,
    groups: RankGroups,
    run: Run,
    saved: Checkpoint | None,
) -> list[Arrays]:
    """Return each task's fold. A round gives every rank one, and then saves them. Collective."""
    found = on_root(run.comm, lambda: {i: saved and saved.load(f"fold{i}") for i in tasks})
    done = {i: arrays for i, arrays in found.items() if arrays}
    while batch := [i for i in tasks if i not in done][: groups.count]:
        run.progress(len(done), len(tasks), "fits")
        done |= dict(zip(batch, groups.map(fold, batch), strict=True))
        with collective(run.comm):
            if saved and run.comm.rank == 0:
                for i in batch:
                    saved.save(f"fold{i}", done[i])
    run.progress(len(tasks), len(tasks), "fits")
    return [done[i] for i in tasks]


def _sizes(estimate: Estimate) -> Floats:
    return np.array([estimate.sizes[name] for name in QUANTILES])


def _alike(one: Known, other: Known) -> bool:
    """Say whether two samples are of one powder, so that neither is a test of the other."""
    return bool(np.abs(np.log(one.sizes / other.sizes)).max() < _ALIKE)
