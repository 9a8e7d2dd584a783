"""Each shape's PSD, nucleation and growth through a batch."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from cldfem._types import Floats
from cldfem.errors import CldfemError, InputError
from cldfem.io import Measurement
from cldfem.io.case import Case, Source, read_case
from cldfem.io.vtk import write_history
from cldfem.kernels import Optics
from cldfem.kernels.habit import label
from cldfem.observer.characteristics import Growth
from cldfem.observer.history import History
from cldfem.observer.nudging import BackAndForthNudging
from cldfem.observer.online import ForwardObserver
from cldfem.observer.shapes import Shape
from cldfem.parallel import on_root
from cldfem.psd.spaces import radius_space
from cldfem.runs import setting
from cldfem.runs.background import Background, background_counts
from cldfem.runs.follow import Follow, updates
from cldfem.runs.observe_tables import Tables, describe
from cldfem.runs.result import Result
from cldfem.runs.run import Keywords, Run, input_record

_BACKLOG = 32  # frames that the forward observer takes in one fit, when it is behind


def observe(
    data: Measurement | Follow,
    case: Source | Case | Sequence[Shape],
    *,
    radius: tuple[float, float] | None = None,
    residence_time: float | None = None,
    optics: Optics | None = None,
    method: str = "bfn",
    noise: str = "counts",
    fit_growth: bool = False,
    percent: bool = False,
    sweeps: int | None = None,
    gain: float | None = None,
    chords: tuple[float, float] | str | None = "auto",
    blind_below: float | None = None,
    background: Background = None,
    cells: int = 100,
    update: Callable[[Result], object] | None = None,
    **keywords: Unpack[Keywords],
) -> Result:
    """Follow several shapes through a batch, as ``cldfem observe`` does. Collective.

    Args:
        data: The frames, the same on every rank, or a file to follow.
        case: A case file or a mapping of its keys, in um and s; or a list of ``Shape``.
        radius: r_min and r_max. A list of shapes needs it.
        residence_time: That of a continuous tank.
        optics: The probe's, as ``read_probe`` gives them. These three override the case file's.
        method: As for ``BackAndForthNudging``; likewise the arguments up to ``cells``.
        percent: Likewise; it is implied if the data are percentages.
        blind_below: Likewise, but by default 10 if the channels span that.
        background: Counts in clear liquid: a measurement, or frames on the channels of ``data``.
        update: While a file is followed, every rank calls it with the forward observer's result.
        keywords: ``comm``, ``petsc_options``, ``checkpoint`` (a folder in which to save progress),
            ``progress`` and ``root_only``.
    """
    fit = {"noise": noise, "fit_growth": fit_growth, "chords": chords, "cells": cells}
    solver: dict[str, Any] = {"method": method, "sweeps": sweeps, "gain": gain}
    run = Run(
        "observe", fit | solver | {"percent": percent, "blind_below": blind_below}, **keywords
    )
    shapes, known = _read(case, run)
    radius, optics = known.radius if radius is None else radius, optics or known.optics
    if np.shape(radius) != (2,):
        raise InputError("a list of shapes needs radius=(r_min, r_max)")
    residence_time = known.residence_time if residence_time is None else residence_time
    V = radius_space(run.comm, *radius, cells=2 * run.comm.size, spacing="linear")
    stated = replace(known, radius=radius, residence_time=residence_time).record()
    stated["shapes"] = stated["shapes"] or [
        {"name": s.name, "habit": label(s.kernel)} for s in shapes
    ]
    record = {"case": stated | {"checksum": known.checksum}, "optics": optics}
    run.say(_understood(shapes, radius, residence_time))

    def model(frames: Measurement) -> dict[str, Any]:
        if not frames.timed:
            raise InputError("the data give no times for their frames: give --frame-interval S")
        for shape in shapes if known.shapes else ():
            if shape.growth is not None:
                what = f"the case's shape {shape.name!r}: growth_um_per_s"
                shape.growth.check_covers(frames.times, what)
        return fit | {
            "blind_below": setting.blind_range(frames.edges)
            if blind_below is None
            else blind_below,
            "residence_time": residence_time,
            "percent": percent or frames.percent,
            "background": background_counts(background, frames),
            "optics": optics,
        }

    parts: list[Measurement] = []
    with ExitStack() as live:
        for first, new in updates(data, run):
            parts = [*parts, new] if first else [new]
            if not isinstance(data, Follow):
                continue
            if first == 0:
                live.close()
                arguments = model(new) | {"petsc_options": run.petsc_options}
                observer = live.enter_context(ForwardObserver(V, shapes, new.edges, **arguments))
                tables = Tables(run, shapes, new.edges, arguments["percent"])
            for start in range(0, len(new.times), _BACKLOG):
                if not run.comm.allreduce(data.has_ended):
                    tables.add_latest(observer, new.part(slice(start, start + _BACKLOG)))
            if update is not None and tables.frames:
                run.say(tables.latest())
                so_far = input_record(data) | record | {"expected_error": observer.expected_error}
                update(run.result(so_far, text=tables.last_frame(), draw=tables.draw, final=False))
    whole = _joined(parts)
    return _solve(run, V, shapes, whole, model(whole) | solver, input_record(data) | record)


def _read(case: Source | Case | Sequence[Shape], run: Run) -> tuple[list[Shape], Case]:
    """Return the shapes, and what else a case file says."""
    if isinstance(case, Shape | list | tuple):
        shapes = [case] if isinstance(case, Shape) else list(case)
        if not all(isinstance(shape, Shape) for shape in shapes):
            raise InputError("shapes must be a list of cldfem.Shape, each with a kernel")
        return shapes, Case((), "", (), "")  # type: ignore[arg-type]
    known = case if isinstance(case, Case) else on_root(run.comm, lambda: read_case(case))  # type: ignore[arg-type]
    for shape in known.shapes:
        if keys := ", ".join(shape.beyond_growth):
            run.warn(f"shape {shape.name!r} has {keys}, which observe does not model")
    return [Shape(s.name, s.kernel, s.growth, gamma=s.gamma) for s in known.shapes], known


def _understood(shapes: Sequence[Shape], radius: Sequence[float], tau: float | None) -> str:
    words = []
    for shape in shapes:
        growth = "to be found" if shape.growth is None else "given"
        gamma = ", gamma to be found" if shape.gamma == "fit" else f", gamma {shape.gamma}"
        words.append(
            f"{shape.name} ({label(shape.kernel)}, growth {growth}{gamma * bool(shape.gamma)})"
        )
    tank = f"; residence time {tau:g} s" if tau else ""
    return f"Shapes: {', '.join(words)}; radii from {radius[0]:g} to {radius[1]:g} um{tank}."


def _joined(parts: Sequence[Measurement]) -> Measurement:
    whole = replace(
        parts[-1],
        counts=np.concatenate([part.counts for part in parts]),
        times=np.concatenate([part.times for part in parts]),
        names=tuple(name for part in parts for name in part.names),
        problems=tuple(text for part in parts for text in part.problems),
    )
    if len(whole.times) < 2:
        raise InputError(
            "a single frame cannot show growth. observe needs a series of frames; for one frame "
            "of one shape, use cldfem invert"
        )
    return whole


def _solve(
    run: Run,
    V: Any,
    shapes: Sequence[Shape],
    data: Measurement,
    settings: dict[str, Any],
    record: dict[str, Any],
) -> Result:
    arguments = V, shapes, data.times, data.edges
    with BackAndForthNudging(*arguments, **settings, petsc_options=run.petsc_options) as problem:
        bounds, clock = record["case"]["radius"], np.linspace(data.times[0], data.times[-1], 65)
        # A rate that is a function is known only by its values.
        growths = [(s.growth is None, s.gamma, vars(Growth.of(s, clock, bounds))) for s in shapes]
        key = [shape.kernel for shape in shapes], growths, list(bounds)
        saved = run.checkpoint(data=data, shapes=key, **settings)
        if steps := saved and on_root(run.comm, lambda: len(saved.names())):
            run.say(f"Resuming an interrupted run from its {steps} saved steps.")
        try:
            history = problem.solve(Tables.counts(data), checkpoint=saved, progress=run.progress)
        except CldfemError:
            run.discard()  # the same steps would end the same way
            raise
        observability = problem.observability()
    tables = Tables(run, shapes, data.edges, settings["percent"], settings["method"])
    tables.add_history(history, data)

    def paraview(path: Path) -> None:
        densities = {shape.name: history.density(shape.name) for shape in shapes}
        write_history(path, data.times, history.radius, densities)

    record |= {"observability": asdict(observability), "background": settings["background"]}
    return run.result(
        record | _figures(history, data.edges, settings),
        text=lambda: describe(history, observability, tables),
        draw=tables.draw,
        files={"psd.vtr": paraview},
    )


def _figures(history: History, edges: Floats, settings: dict[str, Any]) -> dict[str, Any]:
    """Return what run.json says of the fit."""
    channels = np.flatnonzero(history.used.any(axis=0))
    rates = "fitted" if settings["fit_growth"] else "taken as exact"
    names = (
        "growth_factors growth_errors gamma gamma_errors converged gain delta noise_level misfit "
        "expected_error warnings"
    )
    return {
        "chords_um": edges[[channels[0], channels[-1] + 1]],
        "growth_rates": "found" if any(s.growth is None for s in history.shapes) else rates,
        "percent": settings["percent"],
        "sweeps": len(history.residuals),
        **{name: getattr(history, name) for name in names.split()},
    }
