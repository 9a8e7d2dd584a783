"""The picture of a batch of several shapes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from cldfem.report import axes
from cldfem.report.series import DIAMETER_LABEL, Clock
from cldfem.report.style import COLOURS, GREY, literal, new_figure

_RADIUS_LABEL = "radius r (µm)"
# These cast no doubt on the whole.
_LOCAL = {"ok", "trace", "noisy", "empty", "bad_frame", "outlier", "relative"}


@dataclass(frozen=True)
class Course:
    """The estimate.

    Attributes:
        radius: The radii of the densities, in um.
        densities: By name, the number density at each frame and radius.
        columns: By frame: ``times``, in s. By frame and shape: the columns of summary.csv and
            growth.csv, and ``nucleation``. By frame and channel: those of fit.csv.
    """

    radius: np.ndarray
    densities: Mapping[str, np.ndarray]
    columns: Mapping[str, np.ndarray]

    def has(self, status: str) -> np.ndarray:
        """Say by frame and shape where the status holds this name."""
        return np.char.find(self.columns["status"], status) >= 0


def draw(course: Course, edges: np.ndarray, residuals: np.ndarray, step: str) -> Figure:
    """Draw the growth, the nucleation and the PSDs, what follows from them, and the fit."""
    columns, shapes = course.columns, len(course.densities)
    clock, count = Clock(columns["times"]), 7 + bool(len(residuals)) + shapes
    across = 4 if count % 3 == 1 else 3  # so that no panel is alone in its row
    rows = -(-count // across)
    figure = new_figure(5 * across, 4 * rows)
    panels = iter(figure.subplots(rows, across).ravel())
    _draw_growth(next(panels), course, clock)
    scale = "on an arbitrary scale" if course.has("relative").any() else "on the probe's scale"
    for title, unit, values in (
        ("Nucleation", f"rate (per s, {scale})", columns["nucleation"]),
        ("Share of the volume", "share of all crystals' volume", columns["volume_share"]),
    ):
        _draw_curves(next(panels), clock, values, title, unit)
    _draw_psds(next(panels), course, f"number density (per µm, {scale})")
    _draw_sizes(next(panels), course, clock)
    _draw_fit(next(panels), columns, edges)
    for name, density in course.densities.items():
        _draw_map(next(panels), clock, course.radius, density, name)
    _draw_residuals(next(panels), columns, clock)
    if len(residuals):
        _draw_convergence(next(panels), residuals, step)
    for spare in panels:
        spare.remove()
    # The forward observer's early doubts are no doubts about what it says now.
    statuses = columns["status"] if len(residuals) else columns["status"][-1]
    found = {name for status in np.unique(statuses) for name in status.split(";")}
    if doubts := sorted(found - _LOCAL):
        figure.suptitle(f"Warnings: {', '.join(doubts)}", color="#C00000", fontweight="bold")
    return figure


def _draw_growth(ax: Axes, course: Course, clock: Clock) -> None:
    # Without crystals a rate that was found is a mere guess, whose band would dwarf the rest.
    shown = ~course.has("trace") | np.isnan(course.columns["rate_lo"])
    rate, low, high = (
        np.where(shown, course.columns[f"rate{end}"], np.nan) for end in ("", "_lo", "_hi")
    )
    title = "Growth rate G(t)" + ", with its 95% band" * bool(np.isfinite(low).any())
    lines = _draw_curves(ax, clock, rate, title, "dr/dt (µm/s)")
    limits = ax.get_ylim()
    for index, band in enumerate(zip(clock.mean(low).T, clock.mean(high).T, strict=True)):
        ax.fill_between(clock.x, *band, color=_colour(index), alpha=0.25, lw=0)
    ax.set_ylim(np.add(limits, np.multiply([-0.1, 0.25], np.ptp(limits))))
    _legend(ax, lines, [*course.densities])


def _legend(ax: Axes, lines: list[Line2D], names: list[str]) -> None:
    # Labels given here are shown even if they start with an underscore.
    labels = [literal(name[:40]) for name in names]
    ax.legend(lines, labels, loc="upper center", ncols=3, frameon=False, fontsize=9)


def _colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def _draw_psds(ax: Axes, course: Course, label: str) -> None:
    lines = []
    for index, density in enumerate(course.densities.values()):
        ax.plot(course.radius, density[0], color=_colour(index), ls=":", lw=1.2)
        lines += ax.plot(course.radius, density[-1], color=_colour(index))
    lines += ax.plot([], [], color=GREY, ls=":")
    _legend(ax, lines, [*course.densities, "first frame"])
    ax.set_ylim(top=1.2 * ax.get_ylim()[1])
    ax.set_xlim(course.radius[0], course.radius[-1])
    axes.label(ax, "PSDs at the last frame", _RADIUS_LABEL, label)


def _draw_sizes(ax: Axes, course: Course, clock: Clock) -> None:
    seen = ~course.has("trace") & ~course.has("noisy")
    low, middle, high = (
        clock.mean(np.where(seen, course.columns[f"dv{q}_um"], np.nan)) for q in (10, 50, 90)
    )
    for index in range(middle.shape[1]):
        ax.plot(clock.x, middle[:, index], color=_colour(index))
        ax.fill_between(
            clock.x, low[:, index], high[:, index], color=_colour(index), alpha=0.2, lw=0
        )
    ax.set_ylim(bottom=0)
    axes.label(ax, "Dv50, and Dv10 to Dv90, by volume", clock.label, DIAMETER_LABEL)


def _draw_curves(ax: Axes, clock: Clock, values: np.ndarray, title: str, unit: str) -> list[Line2D]:
    curves = enumerate(clock.mean(values).T)
    lines = [ax.plot(clock.x, curve, color=_colour(index))[0] for index, curve in curves]
    ax.axhline(0, color=GREY, lw=0.5)
    axes.label(ax, title, clock.label, unit)
    return lines


def _draw_fit(ax: Axes, columns: Mapping[str, np.ndarray], edges: np.ndarray) -> None:
    times, measured, fitted, used = (columns[k] for k in ("times", "measured", "fitted", "used"))
    frames = np.flatnonzero(used.any(axis=1))[[0, -1]]
    edges = axes.chord_axis(ax, edges, measured[frames])
    for frame, colour in zip(frames, (GREY, "#000000"), strict=True):
        middle = (edges[1:] + edges[:-1]) / 2
        ax.plot(middle, measured[frame], ".", ms=3, color=colour)
        ax.plot(middle, fitted[frame], color=colour, lw=1, label=f"{times[frame]:g} s")
    ends = np.flatnonzero(np.diff(used[frames[1]], prepend=True, append=True)).reshape(-1, 2)
    for index, span in enumerate(edges[ends]):
        ax.axvspan(*span, color=GREY, alpha=0.15, lw=0, label=None if index else "not fitted")
    ax.legend(frameon=False, fontsize=9)
    axes.label(ax, "Measured (dots) and fitted CLD", axes.CHORD_LABEL, "counts in a channel")


def _draw_convergence(ax: Axes, residuals: np.ndarray, step: str) -> None:
    ax.semilogy(np.arange(1, len(residuals) + 1), np.maximum(residuals, 1e-16), ".-", color="k")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.label(ax, "Convergence", step, "residual, relative to the first")


def _draw_residuals(ax: Axes, columns: Mapping[str, np.ndarray], clock: Clock) -> None:
    measured, fitted, used = (columns[key] for key in ("measured", "fitted", "used"))
    error = np.where(used, np.abs(measured - fitted), 0).sum(axis=1)
    total = np.where(used, np.abs(measured), 0).sum(axis=1)
    share = np.divide(100 * error, total, out=np.full(len(total), np.nan), where=total > 0)
    ax.plot(clock.x, clock.mean(share), ".", ms=3, color="k", label="frames used")
    if (left_out := clock.mean(total == 0) > 0).any():
        marks = clock.x[left_out], np.zeros(left_out.sum())
        ax.plot(*marks, "|", color="#C00000", ms=14, label="left out")
        ax.legend(frameon=False, fontsize=9)
    ax.set_ylim(bottom=0)
    axes.label(ax, "Misfit", clock.label, "absolute residuals (% of the counts)")


def _draw_map(ax: Axes, clock: Clock, radius: np.ndarray, density: np.ndarray, name: str) -> None:
    mesh = ax.pcolormesh(clock.x, radius, clock.mean(density).T, shading="nearest", vmin=0)
    ax.figure.colorbar(mesh, ax=ax).set_label("number density (per µm)", fontsize=9)
    axes.label(ax, f"{literal(name)[:40]}: PSD by number", clock.label, _RADIUS_LABEL)
