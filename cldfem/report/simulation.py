"""The picture of a simulation: its true PSDs and sizes, its solution, and the probe's record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cldfem.report import axes
from cldfem.report.series import Clock
from cldfem.report.style import COLOURS, GREY, literal, new_figure


@dataclass(frozen=True)
class Truth:
    """By shape: the first and the last frame's ``density``, and the last expected ``counts``."""

    names: Sequence[str]
    radius: np.ndarray
    density: np.ndarray
    counts: np.ndarray


def draw(truth: Truth, edges: np.ndarray, frames: Mapping[str, np.ndarray]) -> Figure:
    """Draw a simulation.

    Args:
        truth: The PSDs.
        edges: Channel edges, in um.
        frames: For some frames, the columns of true_summary by shape and of true_solution, and as
            ``measured`` the counts with their noise.
    """
    solute, measured = "supersaturation" in frames, frames["measured"]
    figure = new_figure(11, 13 if solute else 7.6)
    (psd, size), (last, series), *more = figure.subplots(4 if solute else 2, 2)
    clock, drawn = Clock(frames["time_s"]), axes.chord_axis(last, edges, measured)
    last.fill_between(*axes.steps(drawn, measured[-1]), color=GREY, alpha=0.25, lw=0)
    lines = []
    for i in range(len(truth.names)):
        colour = COLOURS[i % len(COLOURS)]
        psd.plot(truth.radius, truth.density[0, i], color=colour, ls="--", lw=1)
        lines += psd.plot(truth.radius, truth.density[-1, i], color=colour)
        size.plot(clock.x, clock.mean(frames["dv50_um"][:, i]), ".-", ms=3, color=colour)
        last.plot(*axes.steps(drawn, truth.counts[i]), color=colour, lw=1.2)
    # matplotlib leaves a label out if it starts with an underscore.
    labels = [f" {literal(name)[:40]}" for name in truth.names]
    psd.legend(lines, labels, frameon=False)
    psd.set(xlim=truth.radius[[0, -1]], ylim=(0, None))
    psd.yaxis.set_major_formatter("{x:.3g}")  # an offset would run into the title
    title = "True PSDs: first frame (dashed) and last"
    axes.label(psd, title, "radius r (µm)", "number per µm of radius")
    clock.apply(size, "True Dv50 (by volume)")
    size.set_ylim(bottom=0)
    last.set_ylim(bottom=min(0, measured[-1].min()))
    title = "Last CLD (grey), and each shape's part"
    axes.label(last, title, axes.CHORD_LABEL, "counts per channel, unweighted")
    _draw_series(series, clock, edges, measured)
    if solute:
        _draw_solution(np.ravel(more), clock, frames)
    return figure


def _draw_solution(panels: np.ndarray, clock: Clock, frames: Mapping[str, np.ndarray]) -> None:
    solute, driving, solids, balance = panels
    c, s = frames["concentration"], frames["supersaturation"]
    solute.plot(clock.x, clock.mean(c), color="k")
    with np.errstate(all="ignore"):
        solubility = c[:, None] / (1 + s)
    for i in range(s.shape[1]):
        colour = COLOURS[i % len(COLOURS)]
        solute.plot(clock.x, clock.mean(solubility[:, i]), color=colour, ls="--", lw=1)
        driving.plot(clock.x, clock.mean(s[:, i]), color=colour)
        solids.plot(clock.x, clock.mean(frames["solid"][:, i]), color=colour)
    driving.axhline(0, color=GREY, lw=0.6)
    balance.plot(clock.x, clock.mean(100 * frames["yield"]), color="k")
    worst = np.abs(frames["mass_imbalance"]).max()
    labels = [
        ("Concentration, and solubility (dashed)", "kg per kg of solvent"),
        ("Supersaturation", "c / solubility - 1"),
        (f"Solid; with the solute it balances to {worst:.0e}", "kg per kg of solvent"),
        ("Yield", "% of the solute"),
    ]
    for panel, (title, unit) in zip(panels, labels, strict=True):
        clock.apply(panel, title)
        panel.set_ylabel(unit)
    if np.isfinite(frames["temperature_c"]).all():
        balance.set_title("Yield, and temperature (dotted)", loc="left", size=11, weight="bold")
        twin = balance.twinx()
        twin.plot(clock.x, clock.mean(frames["temperature_c"]), color=GREY, ls=":")
        twin.set_ylabel("°C")
        twin.spines["top"].set_visible(False)


def _draw_series(ax: Axes, clock: Clock, edges: np.ndarray, measured: np.ndarray) -> None:
    drawn = axes.chord_axis(ax, edges, measured)
    rows = np.append(clock.left, clock.right[-1])
    mesh = ax.pcolormesh(drawn, rows, clock.mean(measured), vmin=0)
    ax.set_ylim(clock.x[0], clock.x[-1])
    ax.figure.colorbar(mesh, ax=ax, label="counts per channel, unweighted")
    axes.label(ax, "CLDs through the batch", axes.CHORD_LABEL, clock.label)
