"""The chords of a convex solid, from its shadows.

A shadow is a convex polygon, so the chord is piecewise linear in the scan line's offset, and each
piece spreads its chords evenly between two lengths. Only the mean over orientations needs a rule.
"""

import math
from collections.abc import Iterable

import numpy as np

from cldfem._types import Floats

_NODES = 2**16
# Its inverse powers make the most even sequence of pairs known, as the golden ratio does on a line.
_PLASTIC = 1.324717957244746
_GOLDEN = (1 + math.sqrt(5)) / 2


def orientations(views: int, turns: int) -> tuple[Floats, Floats, Floats]:
    """Return an even rule over orientations, without random numbers.

    Returns:
        The cosine of each view's angle to the pole, its azimuth, and one row of ``turns`` angles
        of the scan across each view.
    """
    index = np.arange(views) + 0.5
    turn = np.pi * (np.arange(turns) + (index / _GOLDEN % 1)[:, None]) / turns
    return index / views, 2 * np.pi * (index / _PLASTIC % 1), turn


def chord_cdf(
    shadows: Iterable[np.ndarray], sampling: str, anchor: float, span: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Return ascending chord lengths, and the share of the chords that are shorter than each.

    Args:
        shadows: Blocks of polygons, one a row, as corners x + iy in anticlockwise order. The scan
            runs along x. A corner may be repeated.
        sampling: ``"width"`` weighs each shadow by its extent in y, ``"uniform"`` all alike.
        anchor: A length that is to be among those returned.
        span: The first length after 0, and the longest chord.
    """
    step = math.log(span[1] / span[0]) / _NODES
    first = anchor * math.exp(-step * math.ceil(math.log(anchor / span[0]) / step))
    nodes = first * np.exp(step * np.arange(_NODES + 3))
    slope, offset = np.zeros((2, len(nodes)))
    for corners in shadows:
        low, high, share = _pieces(corners, sampling)
        density = share / (high - low)
        for end, change in ((low, density), (high, -density)):
            after = np.ceil(np.log(np.maximum(end / first, 1)) / step).astype(np.intp)
            after = np.minimum(after, len(nodes) - 1)
            slope += np.bincount(after, change, len(nodes))
            offset += np.bincount(after, change * end, len(nodes))
    below = np.maximum.accumulate(np.cumsum(slope) * nodes - np.cumsum(offset))
    inside = nodes < span[1] * (1 - step / 4)
    return np.r_[0, nodes[inside], span[1]], np.r_[0, np.minimum(below[inside] / below[-1], 1), 1]


def _pieces(corners: np.ndarray, sampling: str) -> tuple[Floats, Floats, Floats]:
    """Return the shortest and longest chord, and the weight, of each strip between two corners."""
    side = np.roll(corners, -1, axis=1) - corners
    # The chord's slope in y changes at each corner by as much as dx/dy does along the outline.
    run = np.divide(side.real, side.imag, out=np.zeros(side.shape), where=side.imag != 0)
    order = np.argsort(corners.imag, axis=1)
    bend = np.take_along_axis(run - np.roll(run, 1, axis=1), order, axis=1)
    height = np.diff(np.take_along_axis(corners.imag, order, axis=1), axis=1)
    rise = np.cumsum(bend[:, :-1], axis=1) * height
    top = np.cumsum(rise, axis=1)
    share = height if sampling == "width" else height / height.sum(axis=1, keepdims=True)
    kept = height > 0
    top, bottom = top[kept], (top - rise)[kept]
    low = np.maximum(np.minimum(top, bottom), 1e-12)
    # Between parallel sides all chords are alike.
    return low, np.maximum(np.maximum(top, bottom), low * (1 + 1e-6)), share[kept]
