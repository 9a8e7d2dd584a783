"""The picture of a scan over habits and aspect ratios."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from cldfem.report import axes
from cldfem.report.style import COLOURS, GREY, literal, new_figure


def draw(table: Mapping[str, np.ndarray], families: Sequence[str]) -> Figure:
    """Draw misfit and Dv50 against eta, a line for each family. No habit is shown as the best.

    Args:
        table: The columns of scan.csv.
        families: The family of each row.
    """
    eta, fits = np.nan_to_num(table["eta"], nan=1.0), table["verdict"] == "fits"
    size, low, high = (table[f"dv50_um{end}"] for end in ("", "_lo", "_hi"))
    figure = new_figure(10.4, 4.6)
    left, right = figure.subplots(1, 2)
    for family, colour in zip(dict.fromkeys(families), itertools.cycle(COLOURS)):
        rows = np.flatnonzero(np.array(families) == family)
        rows = rows[np.argsort(eta[rows])]
        kept, rest = rows[fits[rows]], rows[~fits[rows]]
        for ax, values in ((left, 100 * table["misfit"]), (right, size)):
            ax.plot(eta[rows], values[rows], color=colour, lw=1, alpha=0.4)
            ax.plot(eta[kept], values[kept], "o", ms=5, color=colour, label=literal(family))
            ax.plot(eta[rest], values[rest], "x", ms=5, color=colour, alpha=0.6)
        axes.intervals(right, eta[kept], low[kept], high[kept], colour)
    left.plot([], [], "x", ms=5, color=GREY, label="ruled out, or no size")
    left.legend(frameon=False)
    for ax, values in ((left, 100 * table["misfit"]), (right, np.append(size, high[fits]))):
        axes.log_axis(ax.xaxis, eta.min() / 1.2, eta.max() * 1.2)
        ax.set_ylim(0, 1.1 * np.nanmax(values))
    title = f"None of the {len(eta)} habits tried gives a size."
    if fits.any():
        right.axhspan(low[fits].min(), high[fits].max(), color="0.93", zorder=0)
        title = (
            f"The data leave {fits.sum()} of the {len(eta)} habits tried, with Dv50 from "
            f"{low[fits].min():.4g} to {high[fits].max():.4g} µm, intervals included."
        )
    x = "aspect ratio eta (below 1 plates, above 1 needles)"
    axes.label(left, "Misfit", x, "absolute residuals (% of the counts)")
    axes.label(right, "Dv50, with 95% interval", x, "median equal-volume diameter, by volume (µm)")
    figure.suptitle(title, fontsize=11)
    return figure
