"""The result files of ``cldfem observe``."""

import argparse
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cldfem.cli import inputs
from cldfem.cli.job import Job
from cldfem.io import Measurement
from cldfem.io.case import Case
from cldfem.io.results import staged_results
from cldfem.io.tables import Columns, format_rows, header
from cldfem.io.vtk import write_history
from cldfem.observer.history import History
from cldfem.observer.observability import Observability
from cldfem.psd.statistics import SIZE_NAMES

_FRAMES_AT_ONCE = 256


def publish(
    history: History,
    observability: Observability,
    data: Measurement,
    case: Case,
    args: argparse.Namespace,
    job: Job,
) -> None:
    """Write every file, all or nothing. One rank."""
    names, frames = [shape.name for shape in history.shapes], len(data.times)
    summary = _summary(history, names)
    rates = np.column_stack([history.nucleation(name) for name in names])
    sweeps = np.arange(1, len(history.residuals) + 1)
    with staged_results(args.out) as folder:
        folder.write_table("summary.csv", summary)
        folder.write_table(
            "nucleation.csv", {"time_s": data.times[:, None], "shape": names, "rate": rates}
        )
        folder.write_table("convergence.csv", {"sweep": sweeps, "residual": history.residuals})
        _write_in_runs(folder.path("psd.csv"), frames, lambda run: _psd(history, names, run))
        _write_in_runs(folder.path("fit.csv"), frames, lambda run: _fit(history, data, run))
        if args.paraview or not args.no_plot:
            densities = {name: history.density(name) for name in names}
        if args.paraview:
            write_history(folder.path("psd.vtr"), data.times, history.radius, densities)
        if not args.no_plot:
            from cldfem.report import batch

            course = batch.Course(data.times, history.radius, densities, summary, rates)
            fit = batch.Fit(data.edges, data.counts, history.fitted, history.used)
            steps = "Newton step" if args.method == "batch" else "sweep"
            batch.draw(folder.path("report.png"), course, fit, history.residuals, steps)
        folder.write_run(job.record(args, **_record(history, observability, data, case, args)))


def _summary(history: History, names: list[str]) -> dict[str, Any]:
    """The columns of summary.csv, each by frame and shape."""
    sizes = [history.sizes(name) for name in names]
    return {
        "frame": np.arange(len(history.times))[:, None],
        "time_s": history.times[:, None],
        "shape": names,
        "status": np.column_stack([history.status(name) for name in names]),
        **{f"{size}_um": np.column_stack([own[size] for own in sizes]) for size in SIZE_NAMES},
        "volume_share": np.column_stack([history.volume_share(name) for name in names]),
    }


def _psd(history: History, names: list[str], run: slice) -> Columns:
    return {
        "frame": np.arange(run.start, run.stop)[:, None, None],
        "time_s": history.times[run, None, None],
        "shape": np.array(names)[:, None],
        "radius_um": history.radius,
        "density": np.stack([history.density(name, run) for name in names], axis=1),
    }


def _fit(history: History, data: Measurement, run: slice) -> Columns:
    return {
        "frame": np.arange(run.start, run.stop)[:, None],
        "lower_um": data.edges[:-1],
        "upper_um": data.edges[1:],
        "measured": data.counts[run],
        "fitted": history.fitted[run],
        "used": history.used[run].astype(int),
    }


def _write_in_runs(path: Path, frames: int, columns_of: Callable[[slice], Columns]) -> None:
    """Write a long table without holding all of it."""
    with path.open("wb") as stream:
        for start in range(0, frames, _FRAMES_AT_ONCE):
            columns = columns_of(slice(start, min(start + _FRAMES_AT_ONCE, frames)))
            stream.writelines([b"" if start else header(columns), format_rows(columns)])


def _record(
    history: History,
    observability: Observability,
    data: Measurement,
    case: Case,
    args: argparse.Namespace,
) -> dict[str, Any]:
    channels = np.flatnonzero(history.used.any(axis=0))
    return {
        **inputs.record(data),
        "case": dataclasses.asdict(case),
        "observability": dataclasses.asdict(observability),
        "chords_um": data.edges[[channels[0], channels[-1] + 1]],
        "growth_rates": "fitted" if args.fit_growth else "taken as exact",
        "growth_factors": history.growth_factors,
        "growth_errors": history.growth_errors,
        "sweeps": len(history.residuals),
        "converged": history.converged,
        "gain": history.gain,
        "delta": history.delta,
        "noise_level": history.noise_level,
        "misfit": history.misfit,
        "expected_error": history.expected_error,
        "warnings": history.warnings,
    }
