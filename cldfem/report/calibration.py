"""The picture of a calibration: the errors of Dv50, and the counts of each sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cldfem.report import axes
from cldfem.report.style import COLOURS, GREY, literal, new_figure

_MOST_DRAWN = 6
_ERRORS = {
    "held_out": ("calibrated on the other samples", COLOURS[0], "o"),
    "uncalibrated": ("uncalibrated", COLOURS[1], "s"),
    "square_weighted_median": ("square-weighted median", GREY, "^"),
}


def draw(table: Mapping[str, Any], fits: Sequence[Mapping[str, Any]], habit: str) -> Figure:
    """Draw calibration.csv above the rows of fit.csv, for up to six samples, the worst first."""
    worst = np.argsort(-table["misfit"], kind="stable")[:_MOST_DRAWN]
    shown = sorted(worst, key=lambda i: table["reference_dv50_um"][i])
    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure = new_figure(12, 4 + 3 * rows)
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[1.3] + [1] * rows)
    _errors(figure.add_subplot(grid[0, :]), table, habit)
    for place, i in enumerate(shown):
        ax = figure.add_subplot(grid[1 + place // columns, place % columns])
        _counts(ax, fits[i])
        if place == columns - 1:
            ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _errors(ax: Axes, table: Mapping[str, Any], habit: str) -> None:
    order = np.argsort(table["reference_dv50_um"])
    size = table["reference_dv50_um"][order]
    ax.axhline(0, color="black", lw=0.8)
    for name, (words, colour, marker) in _ERRORS.items():
        if np.isfinite(error := 100 * table[f"{name}_error"][order]).any():
            ax.plot(size, error, color=colour, marker=marker, lw=0.8, label=words)
    axes.log_axis(ax.xaxis, size[0] / 1.3, size[-1] * 1.3)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    title = f"Error of Dv50, for {literal(habit)[:40]}"
    if np.isnan(table["held_out_error"]).all():
        title += ": nothing could be held out"
    axes.label(ax, title, "Dv50 of the reference (µm)", "error (%)")


def _counts(ax: Axes, fit: Mapping[str, Any]) -> None:
    edges = axes.chord_axis(ax, np.append(fit["lower_um"], fit["upper_um"][-1]), fit["counts"])
    for used, alpha, words in ((fit["used"], 0.35, "measured"), (~fit["used"], 0.12, "left out")):
        if used.any():
            outline = axes.steps(edges, np.where(used, fit["counts"], np.nan))
            ax.fill_between(*outline, color=GREY, alpha=alpha, lw=0, label=words)
    middle = np.sqrt(edges[1:] * edges[:-1]) if edges[0] else (edges[1:] + edges[:-1]) / 2
    ax.plot(middle, fit["fitted"], color=COLOURS[0], label="reference, calibrated")
    ax.plot(middle, fit["ideal"], color=COLOURS[1], lw=1, ls="--", label="reference, ideal probe")
    ax.set_ylim(bottom=min(0, fit["counts"].min()))
    name = literal(fit["sample"])
    axes.label(ax, name if len(name) <= 28 else "…" + name[-27:], axes.CHORD_LABEL, "counts")
