"""A series of chord length distributions, from a file or from arrays."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cldfem._counts import zero_round_off
from cldfem._types import Flags, Floats
from cldfem.errors import InputError

_LARGEST_COUNT = 1e100  # its square is still a number


def unusable(counts: Floats, allow_negative: bool) -> Flags:
    """Return which values of frames by channels are no counts, and set round-off below 0 to 0."""
    bad = ~(np.abs(counts) < _LARGEST_COUNT)
    zero_round_off(counts, ~bad)
    return bad if allow_negative else bad | (counts < 0)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _numbers(values: Any) -> Floats:
    """Return a copy as floats, with NaN for what is masked, missing or no number."""
    try:
        return (
            np.ma.array(np.asanyarray(values), dtype=float, copy=True)
            .filled(np.nan)
            .view(np.ndarray)
        )
    except (TypeError, ValueError):
        return np.vectorize(_number, otypes=[float])(np.asarray(values, dtype=object))


def _is_clock(times: Any) -> bool:
    first = np.ravel(times)[:1]
    kinds = np.datetime64 | np.timedelta64 | datetime.datetime | datetime.timedelta
    return first.size > 0 and isinstance(first[0], kinds)


def _seconds(times: Any, frames: int) -> Floats:
    if _is_clock(times):
        spans = np.ravel(times)
        if isinstance(spans[0], np.datetime64 | datetime.datetime):
            spans = np.array([moment - spans[0] for moment in spans])
        times = spans.astype("timedelta64[us]") / np.timedelta64(1, "s")
    times = np.atleast_1d(_numbers(times))
    if times.shape != (frames,):
        raise InputError(f"{frames} frames need as many times, not the shape {times.shape}")
    for k in np.flatnonzero(~(np.isfinite(times) & (np.diff(times, prepend=times[0]) >= 0)))[:1]:
        raise InputError(f"times must be numbers that never fall, but times[{k}] is {times[k]:g}")
    return times


def _frames(edges: Any, counts: Any) -> tuple[Floats, Floats]:
    edges, counts = _numbers(edges), np.ascontiguousarray(np.atleast_2d(_numbers(counts)))
    if edges.ndim != 1 or edges.size < 2:
        raise InputError(f"edges must be one row of two or more, not the shape {edges.shape}")
    rising = np.append(edges[0] >= 0, edges[1:] > edges[:-1]) & np.isfinite(edges)
    for k in np.flatnonzero(~rising)[:1]:
        raise InputError(f"edges must be lengths that ascend, but edges[{k}] is {edges[k]:g}")
    if counts.shape[1:] != (edges.size - 1,) or not len(counts):
        hint = "; transpose them" if len(counts) == edges.size - 1 else ""
        hint = "; give edges, not midpoints" if counts.shape[1] == edges.size else hint
        raise InputError(
            f"{edges.size} edges need counts of the shape (frames, {edges.size - 1}), "
            f"not {counts.shape}{hint}"
        )
    return edges, counts


def _problems(counts: Floats, allow_negative: bool) -> list[str]:
    bad, problems = unusable(counts, allow_negative), [""] * len(counts)
    for k in np.flatnonzero(bad.any(axis=1) | ~(counts > 0).any(axis=1)):
        j = np.argmax(bad[k])
        what = "is negative" if -_LARGEST_COUNT < counts[k, j] < 0 else "is not a count"
        problems[k] = f"channel {j}: {counts[k, j]:g} {what}" if bad[k, j] else "it has no counts"
        counts[k] = np.nan
    return problems


def time_span(times: Floats) -> str:
    """Say when some frames were taken."""
    if len(times) == 1:
        return f"at {times[0]:.10g} s"
    steps = np.diff(times)
    usual = np.median(steps)
    steady = np.mean(np.abs(steps - usual) <= 0.05 * usual) > 0.75
    pace = f"every {usual:.6g} s" if steady else f"{steps.min():.6g} to {steps.max():.6g} s apart"
    return f"from {times[0]:.10g} to {times[-1]:.10g} s, {pace}"


@dataclass(frozen=True, eq=False, init=False)
class Measurement:
    """Frames of chord counts on one set of channels, in order of time.

    ``Measurement(edges, counts, times)`` takes one frame, any 2D array or a DataFrame, and copies
    it. A frame with no counts, or with a missing or negative one, is flagged in ``problems``;
    ``allow_negative`` admits the last. Times are seconds, dates or durations; a DataFrame's index
    serves if it holds dates or durations, or is called ``time_s``. If ``problems`` is given, the
    frames are taken as they are.

    Attributes:
        edges: The m + 1 ascending channel edges, in um.
        counts: Unweighted counts, frames by channels. A frame that cannot be used is all NaN.
        times: Each frame's time in s.
        names: Each frame's sample label, or "".
        problems: For each frame "", or why it cannot be used.
        layout: The layout that was recognised.
        weighting: The weighting that was taken out: none, length, square or cube.
        percent: Whether the counts are only shares, so that their sum is no number of chords.
        checksum: SHA-256 of the file, in hexadecimal.
        notes: What a user should know about how the file was read.
        timed: False if the file gives no times, and ``times`` only numbers the frames.
    """

    edges: Floats
    counts: Floats
    times: Floats
    names: tuple[str, ...]
    problems: tuple[str, ...]
    layout: str
    weighting: str
    percent: bool
    checksum: str
    notes: tuple[str, ...]
    timed: bool

    def __init__(
        self,
        edges: ArrayLike,
        counts: ArrayLike,
        times: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        problems: Sequence[str] | None = None,
        layout: str = "native",
        weighting: str = "none",
        percent: bool = False,
        checksum: str = "",
        notes: Sequence[str] = (),
        timed: bool = True,
        *,
        allow_negative: bool = False,
    ) -> None:
        index = getattr(counts, "index", None) if hasattr(counts, "columns") else None
        if index is not None and (_is_clock(index) or getattr(index, "name", "") == "time_s"):
            times = index if times is None else times
        elif index is not None and names is None and all(isinstance(n, str) for n in index):
            names = list(index)
        if problems is None:
            edges, counts = _frames(edges, counts)
            problems = _problems(counts, allow_negative)
            times = times if times is None else _seconds(times, len(counts))
            if names is not None and len(names) != len(counts):
                raise InputError(f"{len(counts)} frames need as many names, not {len(names)}")
        vars(self).update(
            edges=np.asarray(edges, dtype=float),
            counts=np.asarray(counts, dtype=float),
            times=np.asarray(range(len(problems)) if times is None else times, dtype=float),
            names=("",) * len(problems) if names is None else tuple(map(str, names)),
            problems=tuple(problems),
            layout=layout,
            weighting=weighting,
            percent=percent,
            checksum=checksum,
            notes=tuple(notes),
            timed=timed and times is not None,
        )

    def describe(self) -> str:
        """Say in one line what the frames, the channels, the weighting and the times are."""
        frames, bad = len(self.times), np.count_nonzero(~self.usable)
        weighting = "unweighted" if self.weighting == "none" else f"{self.weighting}-weighted"
        return (
            f"{frames:,} frame{'s' * (frames != 1)}{f' ({bad:,} bad)' * bool(bad)} of "
            f"{len(self.edges) - 1:,} channels from {self.edges[0]:.4g} to {self.edges[-1]:.5g} "
            f"um, {weighting}, {time_span(self.times) if self.timed else 'without times'}"
        )

    @property
    def usable(self) -> Flags:
        """Which frames have no problem."""
        return np.array([not problem for problem in self.problems], dtype=bool)

    def part(self, span: slice) -> "Measurement":
        """Keep a run of frames, by their numbers."""
        return replace(
            self,
            counts=self.counts[span],
            times=self.times[span],
            names=self.names[span],
            problems=self.problems[span],
        )

    def select(self, start: float | None = None, stop: float | None = None) -> "Measurement":
        """Keep the frames with start <= time <= stop, in s. Their times do not change."""
        start, stop = -np.inf if start is None else start, np.inf if stop is None else stop
        chosen = np.flatnonzero((self.times >= start) & (self.times <= stop))
        if not self.usable[chosen].any():
            raise InputError(
                f"no usable frame from {start:g} to {stop:g} s; "
                f"the frames run from {self.times[0]:g} to {self.times[-1]:g} s"
            )
        return self.part(slice(chosen[0], chosen[-1] + 1))

    def average(self, n: int) -> "Measurement":
        """Replace each run of n frames by the mean counts and mean time of its usable frames.

        The last run may be shorter. A run without a usable frame stays as one bad frame.
        """
        if n < 1 or n != int(n):
            raise InputError(f"the number of frames to average must be 1 or more, not {n}")
        if n == 1:
            return self
        usable = self.usable
        starts = range(0, len(usable), int(n))
        counts, times = np.empty((len(starts), self.counts.shape[1])), np.empty(len(starts))
        names, problems = [], []
        for k, start in enumerate(starts):
            run = np.arange(start, min(start + starts.step, len(usable)))
            run = run[usable[run]] if usable[run].any() else run
            counts[k], times[k] = self.counts[run].mean(axis=0), self.times[run].mean()
            ends = dict.fromkeys((self.names[run[0]], self.names[run[-1]]))
            names.append(" to ".join(filter(None, ends)))
            problems.append(self.problems[run[0]])
        return replace(
            self, counts=counts, times=times, names=tuple(names), problems=tuple(problems)
        )
