"""The picture of a PSD and of the CLD that it gives."""

import numpy as np
from matplotlib.figure import Figure

from cldfem.report import axes
from cldfem.report.style import COLOURS, new_figure


def draw(radius: np.ndarray, density: np.ndarray, edges: np.ndarray, counts: np.ndarray) -> Figure:
    """Draw the PSD, by number and by volume, beside the counts.

    Args:
        radius: Ascending nodes, in um.
        density: The PSD by number, per um of radius, at any scale.
        edges: Channel edges, in um.
        counts: One frame, or several as rows, of which the first is drawn.
    """
    figure = new_figure(10.4, 4.2)
    left, right = figure.subplots(1, 2)
    curves = []
    for power, basis, colour in ((0, "by number", COLOURS[0]), (3, "by volume", COLOURS[1])):
        weighted = density * radius**power
        area = np.sum(np.diff(radius) * (weighted[:-1] + weighted[1:])) / 2
        curves.append(axes.per_decade(radius, weighted / (area or 1.0)))
        left.plot(radius, curves[-1], color=colour, label=basis)
    axes.log_axis(left.xaxis, *axes.occupied(radius, np.array(curves)))
    left.set_ylim(bottom=0)
    left.legend(frameon=False)
    axes.label(left, "PSD", "radius r (µm)", "fraction per decade of radius")

    frame = np.atleast_2d(counts)[0]
    outline = axes.steps(axes.chord_axis(right, edges, frame), frame)
    right.fill_between(*outline, color=COLOURS[2], alpha=0.2, lw=0)
    right.plot(*outline, color=COLOURS[2], lw=1.2)
    right.set_ylim(bottom=min(0, frame.min()))
    axes.label(right, "Chord lengths, unweighted", axes.CHORD_LABEL, "counts per channel")
    return figure
