"""A distribution function in a few rising pieces, each smooth right up to its ends.

A piece is a polynomial in an angle, which follows a square root at either end. Its Bernstein
coefficients ascend, so it cannot fall, and no channel gets a negative count.
"""

import math
from collections.abc import Sequence

import numpy as np

from cldfem._types import Floats
from cldfem.kernels.table import horner

_DEGREE = 15
# The error allowed, over sqrt(F (1 - F)): it keeps the rare long chords of needles accurate.
_TOLERANCE = 5e-4
_TAIL = 1e-3
_SINES = np.sin(np.linspace(0, np.pi / 2, 161))


def _ramps(t: Floats) -> Floats:
    """Return polynomials that rise from 0 to 1, one a column: sums of Bernstein's."""
    k = np.arange(_DEGREE, 0, -1)
    ways = [math.comb(_DEGREE, i) for i in k]
    return np.cumsum(ways * t[:, None] ** k * (1 - t[:, None]) ** (_DEGREE - k), axis=1)


_POINTS = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
_IN_POWERS = np.linalg.solve(np.vander(_POINTS), _ramps((1 + _POINTS) / 2))


class RisingPieces:
    """Fit a finely tabulated distribution function, which starts at (0, 0) and ends at 1.

    Args:
        x: Ascending points.
        values: The function there.
        kinks: Points at which a piece must end.

    Attributes:
        breaks: The upper end of each piece. Between them the fit is analytic.
    """

    def __init__(self, x: Floats, values: Floats, kinks: Sequence[float]) -> None:
        ends, columns = [0.0], []
        for kink in sorted({*kinks, x[-1]}):
            while kink > ends[-1] * (1 + 1e-9):
                end, column = _longest_piece(x, values, ends[-1], kink)
                ends.append(end)
                columns.append(column)
        self.breaks = tuple(map(float, ends[1:]))
        self._ends = np.array(ends)
        self._logs = np.log(np.r_[ends[1] / 2, ends[1:]])
        self._coefficients = np.array(columns).T.copy()

    def __call__(self, x: Floats) -> Floats:
        """Evaluate at points from 0 to the last break."""
        piece = np.searchsorted(self._ends[1:-1], x)
        logs, first = self._logs, self._ends[1]
        along = (np.log(np.maximum(x, first)) - logs.take(piece)) / np.diff(logs).take(piece)
        sine = np.where(piece == 0, x / first, np.sqrt(np.maximum(along, 0)))
        local = np.arcsin(np.minimum(sine, 1)) * (4 / np.pi) - 1
        value = horner(self._coefficients, piece, local)
        return np.where(x == 0, 0.0, np.clip(value, 0, 1))


def _longest_piece(x: Floats, values: Floats, start: float, limit: float) -> tuple[float, Floats]:
    """Return the end and the coefficients of a piece that goes as far as the tolerance lets it."""
    error, column = _fit(x, values, start, limit)
    if error <= _TOLERANCE:
        return limit, column
    good, bad = int(np.searchsorted(x, start, side="right")), int(np.searchsorted(x, limit))
    while bad - good > 1:
        middle = (good + bad) // 2
        if _fit(x, values, start, x[middle])[0] <= _TOLERANCE:
            good = middle
        else:
            bad = middle
    end = min(x[good], limit)
    return end, _fit(x, values, start, end)[1]


def _fit(x: Floats, values: Floats, start: float, end: float) -> tuple[float, Floats]:
    """Return the error and the coefficients of one piece, which is exact at both ends."""
    from scipy.optimize import nnls  # slow to import, and spheroids do without it

    wanted = start * (end / start) ** _SINES**2 if start else end * _SINES
    points = np.r_[start, np.minimum(x[np.searchsorted(x, wanted[1:-1])], end), end]
    sine = np.sqrt(np.log(points / start) / np.log(end / start)) if start else points / end
    ramps = _ramps(np.arcsin(np.minimum(sine, 1)) * 2 / np.pi)
    target = np.asarray(np.interp(points, x, values))
    weight = 1 / np.sqrt(np.maximum(target * (1 - target), 0) + _TAIL)
    rise, pinned = target - target[0], np.append(weight[:-1], 1e3)
    steps = nnls(ramps * pinned[:, None], rise * pinned, maxiter=1000)[0]
    steps *= rise[-1] / max(steps.sum(), 1e-300)
    column = _IN_POWERS @ steps
    column[-1] += target[0]
    return float(np.max(np.abs(ramps @ steps - rise) * weight)), column
