"""A long temperature log as a few rows, since a simulation stops at every row."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

from cldfem._types import Floats

_FEW = 200  # rows that are kept as they are
_TOLERANCE = 0.01  # K
_MOST_NOISE = 0.03  # K; more scatter may be quick cycles, so it is followed
_COARSEST = 0.1  # K; a larger least step is the course itself, not the logger's rounding


def thin(times: Floats, values: Floats) -> Floats:
    """Return rows of (time, value) whose straight lines follow the log, but not its noise.

    The lines are fitted by least squares. A line is halved while its mean residual over any 1, 4,
    16, ... readings exceeds the tolerance, or half the log's last digit, by 5 standard deviations.
    """
    count = len(times)
    if count <= _FEW:
        return np.column_stack([times, values])
    steps = np.abs(np.diff(values))
    digit = steps[steps > 0].min(initial=_COARSEST)
    noise = np.hypot(min(_scatter(times, values), _MOST_NOISE), digit / np.sqrt(12))
    knots = np.array([0, count - 1])
    while True:
        fitted = _fit(times, values, knots)
        sums = np.cumsum(np.append(0, values - np.interp(times, times[knots], fitted)))
        split = np.zeros(len(knots) - 1, dtype=bool)
        for width in 4 ** np.arange(int(np.log2(count) / 2)):
            allowed = max(_TOLERANCE, digit / 2) + 5 * noise / np.sqrt(width)
            (off,) = np.nonzero(np.abs(sums[width:] - sums[:-width]) > width * allowed)
            split[_line_of(off + width // 2, knots)] = True
        finer = np.union1d(knots, (knots[:-1] + knots[1:])[split] // 2)
        if len(finer) == len(knots):
            return np.column_stack([times[knots], fitted])
        knots = finer


def _scatter(times: Floats, values: Floats) -> float:
    """Return the noise's standard deviation by fourth differences, which corners hardly raise."""
    bends = np.diff(np.diff(values) / np.diff(times)) * (times[2:] - times[:-2]) / 2
    return float(1.4826 * np.median(np.abs(np.diff(bends, 2))) / np.sqrt(70))


def _line_of(rows: NDArray[np.int_], knots: NDArray[np.int_]) -> NDArray[np.int_]:
    return np.searchsorted(knots[1:-1], rows, side="right")


def _fit(times: Floats, values: Floats, knots: NDArray[np.int_]) -> Floats:
    """Return the least-squares values at the rows ``knots``, between which the fit is straight."""
    line, size = _line_of(np.arange(len(times)), knots), len(knots)
    up = (times - times[knots[line]]) / np.diff(times[knots])[line]

    def gather(left: Floats, right: Floats) -> Floats:
        return np.bincount(line, left, size) + np.bincount(line + 1, right, size)

    bands = [np.bincount(line + 1, up * (1 - up), size), gather((1 - up) ** 2, up**2)]
    return solveh_banded(bands, gather((1 - up) * values, up * values))
