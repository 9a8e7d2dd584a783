"""Panels that a laboratory compares with: sieve fractions, and the cumulative curve."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes

from cldfem.report import axes
from cldfem.report.series import DIAMETER_LABEL
from cldfem.report.style import COLOURS

_SIEVES = 14  # up to this many classes are drawn as named bars


def draw(
    top: Axes,
    bottom: Axes,
    edges: np.ndarray,
    undersize: np.ndarray,
    diameter: np.ndarray,
    volume: np.ndarray,
) -> None:
    """Draw a few frames, one a row of ``undersize`` and of ``volume``.

    Args:
        top: For the fractions.
        bottom: For the cumulative curve.
        edges: The classes' ascending edges, in um; they may start at 0 and end at infinity.
        undersize: The share of the volume below each edge.
        diameter: The nodes of the PSD, in um.
        volume: The PSD by volume at those nodes, at any scale.
    """
    axes.label(top, "Volume in each class", DIAMETER_LABEL, "% of the volume")
    axes.label(bottom, "Cumulative curve", DIAMETER_LABEL, "% of the volume below")
    if not np.isfinite(undersize).any():
        axes.note(top, "no frame was solved")
        axes.note(bottom, "no frame was solved")
        return
    span, few = (
        axes.occupied(diameter, axes.per_decade(diameter, volume)),
        len(edges) <= _SIEVES + 1,
    )
    on_axis, places = np.clip(edges, diameter[0], diameter[-1]), np.arange(len(edges) - 1)
    for row, (below, density, colour) in enumerate(zip(undersize, volume, COLOURS, strict=False)):
        curve = np.r_[0, np.cumsum(np.diff(diameter) * (density[1:] + density[:-1]))]
        bottom.plot(diameter, 100 * curve / curve[-1], color=colour, lw=1.5)
        if few:
            width = 0.8 / len(undersize)
            top.bar(places - 0.4 + (row + 0.5) * width, 100 * np.diff(below), width, color=colour)
            bottom.plot(edges, 100 * below, "o", ms=5, color=colour)
        else:
            top.plot(*axes.steps(on_axis, 100 * np.diff(below)), color=colour, lw=1.2)
    if few:
        names = [_name(low, high) for low, high in pairwise(edges)]
        top.set_xticks(places, names, fontsize=9 if len(places) <= 8 else 6.5)
    else:
        axes.log_axis(top.xaxis, *span)
    top.set_ylim(bottom=0)
    axes.log_axis(bottom.xaxis, *span)
    bottom.set_ylim(-2, 102)
    bottom.grid(axis="y", color="0.9")


def _name(low: float, high: float) -> str:
    if low == 0 or high == np.inf:
        return f"below\n{high:.4g}" if low == 0 else f"above\n{low:.4g}"
    return f"{low:.4g} to\n{high:.4g}"
