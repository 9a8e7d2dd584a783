"""Axes and curves that several pictures have in common."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from cldfem.report.style import GREY

CHORD_LABEL = "chord length (µm)"


def label(ax: Axes, title: str, x: str, y: str) -> None:
    """Name a panel and its axes, and give it the common look."""
    # A fixed height spares matplotlib a search for one, which costs as much as the drawing.
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold", y=1.0)
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    ax.tick_params(labelsize=9)
    ax.spines[["top", "right"]].set_visible(False)


def note(ax: Axes, text: str) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])


def log_axis(axis: Axis, low: float, high: float) -> None:
    """Make an axis logarithmic from ``low`` to ``high``, labelled with plain numbers."""
    name = axis.axis_name  # type: ignore[attr-defined]
    axis.axes.set(**{f"{name}scale": "log"})
    axis.axes.set(**{f"{name}lim": (low, high)})
    decades = np.log10(high / low)
    # A tick takes as long to draw as a curve, so there are three to a decade at most.
    if decades < 1:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5)) if decades < 2.6 else LogLocator(numticks=7)
        )
    axis.set_minor_locator(LogLocator(subs=(2, 5)) if 2.6 <= decades < 4 else NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def chord_axis(ax: Axes, edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Scale the x axis for these channels, and return their edges as they are to be drawn.

    The axis is logarithmic if the channels are, or if most counts (summed over any leading axes)
    would otherwise crowd into its first tenth.
    """
    total = np.cumsum(np.nansum(np.abs(np.atleast_2d(counts)), axis=0))
    median = edges[1:][np.searchsorted(total, total[-1] / 2)]
    widths = np.diff(edges)
    if len(widths) < 2 or (widths[-1] < 5 * widths[1] and median > 0.1 * edges[-1]):
        ax.set_xlim(edges[0], edges[-1])
        return edges
    drawn = np.array(edges, dtype=float)
    if drawn[0] <= 0:
        drawn[0] = edges[1] ** 2 / edges[2]
    log_axis(ax.xaxis, drawn[0], drawn[-1])
    return drawn


def steps(edges: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a histogram's outline; NaN leaves a gap."""
    return np.repeat(edges, 2)[1:-1], np.repeat(values, 2)


def intervals(ax: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str) -> None:
    """Draw a bar from ``low`` to ``high`` at each ``x`` where both are known."""
    known = np.isfinite(low) & np.isfinite(high)
    ax.vlines(x[known], low[known], high[known], color=colour, lw=4, alpha=0.35)


def per_decade(radius: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Turn a density per unit radius into one per decade, whose area is true on a log axis."""
    return np.log(10) * radius * density


def occupied(size: np.ndarray, curves: np.ndarray) -> tuple[float, float]:
    """The positive range of ``size`` outside which all curves are negligible, with a margin."""
    size, curves = size[size > 0], np.nan_to_num(np.atleast_2d(curves)[:, size > 0])
    visible = np.flatnonzero((curves > 2e-3 * curves.max(axis=1, keepdims=True)).any(axis=0))
    if len(visible) == 0:
        return size[0], size[-1]
    return max(size[visible[0]] / 1.5, size[0]), min(size[visible[-1]] * 1.5, size[-1])
