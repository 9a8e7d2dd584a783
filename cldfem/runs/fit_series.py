"""From what was measured to the series that ``fit`` compares with a model."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from cldfem._types import Flags, Floats
from cldfem.errors import InputError, SolverError
from cldfem.estimation import window
from cldfem.estimation.likelihood import noise_model
from cldfem.inversion.result import Estimate
from cldfem.inversion.tikhonov import TikhonovProblem
from cldfem.io import Measurement
from cldfem.io.psd import PsdTable
from cldfem.kernels import Kernel, Optics
from cldfem.kinetics.series import Chords, Series, SizeClasses, readings
from cldfem.probe import trust
from cldfem.probe.operator import ChordOperator
from cldfem.psd.statistics import diameter_factor, table_undersize
from cldfem.runs import setting
from cldfem.runs.background import Background, background_counts

MAX_VALUES = 200_000_000  # measured ones, times the parameters: rank 0 holds their derivatives
_MOST_READINGS = 200  # a simulation stops at each
_CLASSES = 16
_LEVEL = 0.01  # totals that scatter less than this were made equal


@dataclass(frozen=True)
class Trace:
    """One series of a run.

    Attributes:
        run: What the results call it.
        key: Its name in the run's data.
        data: As it was given.
        rows: Which of those times the series has; None if it has means of them.
        notes: What was made of it.
    """

    run: str
    key: str
    data: Any
    series: Series
    rows: np.ndarray | None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Probe:
    """How counts are to be fitted; see ``fit``. No method is collective."""

    kernels: Sequence[Kernel]
    optics: Optics | None
    background: Background
    noise: str
    chords: tuple[float, float] | str | None
    count_scale: str

    def invert(self, data: Measurement, rows: np.ndarray, shape: int = 0, **mesh: Any) -> Estimate:
        """Invert the sum of some frames, as ``invert`` would."""
        kernel, edges = self.kernels[shape], data.edges
        clear = background_counts(self.background, data)
        V = setting.choose(edges, MPI.COMM_SELF, kernel=kernel, **mesh).space(MPI.COMM_SELF)
        how: dict[str, Any] = {"noise": self.noise, "chords": self.chords}
        how |= {"blind_below": setting.blind_range(edges)}
        how |= {"background": None if clear is None else len(rows) * clear}
        with (
            ChordOperator(V, kernel, edges, optics=self.optics) as K,
            TikhonovProblem(K, **how) as problem,
        ):
            return problem.estimate(data.counts[rows].sum(axis=0))

    def trace(
        self, run: str, key: str, data: Any, span: tuple[float, float] | None = None
    ) -> Trace:
        """Return the series of any kind of data, for a function, or a case of this ``span``."""
        start, stop = span or (-math.inf, math.inf)
        if isinstance(data, Measurement):
            return self._chords(run, key, data, start)
        if isinstance(data, PsdTable):
            return self._classes(run, key, data, start)
        times, values = check_log(data, f"{run}: {key}")
        rows: Any = np.flatnonzero(np.isfinite(values) & (times >= start) & (times <= stop))
        if not len(rows):
            raise InputError(f"{run}: {key} has no reading within the run")
        outside = len(times) - len(rows)
        notes = [f"{run}: {outside} readings of the {key} lie outside the run."] * bool(outside)
        times, values = times[rows], values[rows]
        if span and (size := math.ceil(len(rows) / _MOST_READINGS)) > 1:
            firsts = np.arange(0, len(rows), size)
            sizes, rows = np.diff(firsts, append=len(rows)), None
            times, values = (np.add.reduceat(column, firsts) / sizes for column in (times, values))
            notes.append(f"{run}: each {size} readings of the {key} are averaged.")
        kind = "concentration" if "concentration" in key else "readings"
        return Trace(run, key, data, readings(kind, times, values), rows, tuple(notes))

    def _chords(self, run: str, key: str, data: Measurement, start: float) -> Trace:
        rows, early = np.flatnonzero(data.usable & (data.times >= start)), sum(data.times < start)
        notes = [f"{run}: {early} frames lie before the start, at {start:g} s."] * bool(early)
        if not len(rows):
            raise InputError(f"{run}: no frame can be used: {data.problems[0]}")
        counts, noise = data.counts[rows], noise_model(self.noise)
        if self.noise == "counts" and counts.min() < 0:
            raise InputError(f"{run}: some counts are negative, which only gaussian noise allows")
        totals, used = counts.sum(axis=1), self._used(data, rows)
        level = data.percent or (len(rows) > 2 and totals.std() < _LEVEL * totals.mean())
        by_frame = self.count_scale == "frame" or (self.count_scale == "auto" and level)
        if by_frame and self.count_scale == "auto":
            notes.append(f"{run}: the frames' totals are level, so each gets a scale of its own.")
        if np.count_nonzero(counts[:, used].sum(axis=0) > 0) < window.LEAST_FILLED:
            raise InputError(f"{run}: fewer than {window.LEAST_FILLED} fitted channels hold counts")
        if not used.all():
            notes.append(f"{run}: {used.sum()} of {len(used)} channels are fitted.")
        clear = background_counts(self.background, data)
        calibration = self.optics and self.optics.calibration
        series = Chords(
            data.times[rows],
            data.edges,
            counts,
            used,
            np.zeros(len(used)) if clear is None else clear,
            noise,
            bool(by_frame),
            trust.half_width(calibration, "dv50") / 1.96 if calibration else 0.0,
        )
        return Trace(run, key, data, series, rows, tuple(notes))

    def _used(self, data: Measurement, rows: np.ndarray) -> Flags:
        """The window comes from the counts alone, so that all models are judged on the same."""
        used = np.zeros(len(data.edges) - 1, dtype=bool)
        used[window.window_setting(data.edges, self.chords, None, self.optics)[0]] = True
        if isinstance(self.chords, str):
            with suppress(InputError, SolverError):
                return self.invert(data, rows).used
        return used

    def _classes(self, run: str, key: str, table: PsdTable, start: float) -> Trace:
        if table.times is None or table.times[0] < start:
            raise InputError(f"{run}: {key} needs a time within the run for each PSD")
        below = table_undersize(table.radius, table.density, 3, table.radius)
        ends = [np.interp([0.01, 0.99], row, table.radius) for row in below]
        cuts = np.geomspace(max(np.min(ends), np.max(ends) / 1000), np.max(ends), _CLASSES - 1)
        undersize = table_undersize(table.radius, table.density, 3, cuts)
        diameters = cuts * diameter_factor(self.kernels[0].volume_factor)
        series = SizeClasses(table.times, diameters, undersize)
        return Trace(run, key, table, series, np.arange(len(table.times)))


def check_log(data: Any, what: str) -> tuple[Floats, Floats]:
    """Return the times and values of a log, or refuse it."""
    try:
        times, values = np.array(data, dtype=float)
    except (TypeError, ValueError):
        times = values = np.array(np.nan)
    if times.ndim != 1 or not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
        raise InputError(
            f"{what} must be a Measurement, a table from read_psd, or (ascending times, values)"
        )
    return times, values


def as_mapping(data: Any) -> dict[str, Any]:
    """Return one run's data by name."""
    return {str(k): v for k, v in data.items()} if isinstance(data, Mapping) else {"cld": data}
