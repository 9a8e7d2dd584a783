"""A piecewise polynomial table of a function that is singular at known points."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from cldfem._types import Floats

_DEGREE = 7
# Each panel is this much nearer to a break than the last, down to 2^-36 of the starting distance.
_GRADING = 2.0 ** (-np.arange(109) / 3)


class GradedTable:
    """Interpolate a function on [0, max(breaks)], on panels that shrink towards each break."""

    def __init__(self, function: Callable[[Floats], Floats], breaks: Sequence[float]) -> None:
        self._edges = _panel_edges(sorted(breaks))
        self._middle = (self._edges[1:] + self._edges[:-1]) / 2
        half = np.diff(self._edges) / 2
        self._scale = 1 / half
        nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
        values = function((self._middle + half * nodes[:, None]).ravel())
        self._coefficients = np.linalg.solve(np.vander(nodes), values.reshape(len(nodes), -1))

    def __call__(self, x: Floats) -> Floats:
        """Evaluate at points inside the table's range."""
        panel = np.searchsorted(self._edges[1:-1], x)
        local = (x - self._middle.take(panel)) * self._scale.take(panel)
        return horner(self._coefficients, panel, local)


def horner(coefficients: Floats, piece: np.ndarray, x: Floats) -> Floats:
    """Evaluate each x in the polynomial of its piece: a column, with the highest power first."""
    value: Floats = coefficients[0].take(piece)
    for coefficient in coefficients[1:]:
        value *= x
        value += coefficient.take(piece)
    return value


def _panel_edges(breaks: list[float]) -> Floats:
    first = breaks[0]
    edges = [np.array([0.0, first / 8, *breaks]), first * (1 - _GRADING)]
    for low, high in pairwise(breaks):
        distances = (high - low) / 2 * _GRADING
        edges += [low + distances, high - distances]
    points = np.unique(np.concatenate(edges))
    # Panels a few roundings wide would have nodes that coincide, or that fall on a break.
    distance = np.abs(points[:, None] / np.array(breaks) - 1).min(axis=1)
    return points[(distance == 0) | (distance > 1e-13)]
