"""Panels that follow a series of frames through time, at a cost that is the same for any length."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cldfem.report import axes
from cldfem.report.style import COLOURS, GREY

DIAMETER_LABEL = "equal-volume diameter (µm)"

_COLUMNS = 400  # about a panel's width in pixels
_FEW = 12  # up to this many frames are drawn one by one
_SIZES = (
    ("dv90", "Dv90", "#9467BD", "-"),
    ("dv50", "Dv50", "#000000", "-"),
    ("dv10", "Dv10", COLOURS[5], "-"),
    ("dn50", "Dn50", GREY, ":"),
)


class Clock:
    """The time axis, on which neighbouring frames are pooled if they outnumber the pixels.

    Attributes:
        x: Each pool's place on the axis.
        left: Where each pool's column starts; ``right`` is where it ends. Pauses stay empty.
    """

    def __init__(self, times: np.ndarray, stride: int = 1) -> None:
        x = np.asarray(times, dtype=float)
        self.by_frame = not (np.diff(x) > 0).all()
        if self.by_frame:
            x, self.label = stride * np.arange(len(x), dtype=float), "frame"
        else:
            span = x[-1] - x[0]
            unit, seconds = ("h", 3600) if span > 10800 else ("min", 60) if span > 300 else ("s", 1)
            x, self.label = x / seconds, f"time ({unit})"
        self._starts = np.arange(len(x))
        if len(x) > _COLUMNS:
            column = np.minimum((x - x[0]) / (x[-1] - x[0]) * _COLUMNS, _COLUMNS - 1).astype(int)
            self._starts = np.flatnonzero(np.diff(column, prepend=-1))
            self.label += ", neighbouring frames averaged"
        self.x = self.mean(x)
        gaps = np.diff(self.x)
        reach = gaps / 2 if len(x) <= _FEW else np.minimum(gaps / 2, 2 * np.median(gaps))
        self.left = self.x - np.r_[reach[0], reach]
        self.right = self.x + np.r_[reach, reach[-1]]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average over each pool's frames, leaving out NaN."""
        if (known := ~np.isnan(values)).all():
            sizes = np.diff(self._starts, append=len(values))
            return np.asarray(
                (np.add.reduceat(values, self._starts, axis=0, dtype=float).T / sizes).T
            )
        sums = np.add.reduceat(np.where(known, values, 0.0), self._starts, axis=0)
        with np.errstate(invalid="ignore"):  # a pool of failed frames stays NaN
            return np.asarray(sums / np.add.reduceat(known, self._starts, axis=0, dtype=float))

    def apply(self, ax: Axes, title: str) -> None:
        """Label a panel of diameter against time."""
        axes.label(ax, title, self.label, DIAMETER_LABEL)
        ax.set_xlim(self.left[0], self.right[-1])
        ticks = MaxNLocator(7, integer=self.by_frame, steps=[1, 2, 5, 10])
        places = np.array(ticks.tick_values(self.x[0], self.x[-1]))
        ax.set_xticks(
            places[(places >= min(self.x[0], max(self.left[0], 0))) & (places <= self.right[-1])]
        )


def draw_sizes(
    ax: Axes,
    clock: Clock,
    sizes: Mapping[str, np.ndarray],
    lower: Mapping[str, np.ndarray],
    upper: Mapping[str, np.ndarray],
) -> None:
    """Quantiles by volume, and the median by number, against time with their intervals."""
    drawn = []
    for name, text, colour, line in _SIZES:
        values = clock.mean(sizes[name])
        drawn.append(values)
        dot = 5 if len(clock.x) <= _FEW else 2 * np.isnan(values).any()
        ax.plot(clock.x, values, "o", ls=line, ms=dot, mew=0, color=colour, lw=1.2, label=text)
        if name in lower and name in upper:
            low, high = (np.clip(clock.mean(b[name]), 1e-30, 1e30) for b in (lower, upper))
            if len(clock.x) <= _FEW:
                axes.intervals(ax, clock.x, low, high, colour)
            else:
                ax.fill_between(clock.x, low, high, color=colour, alpha=0.2, lw=0)
    clock.apply(ax, "Sizes: Dv by volume, Dn by number")
    if np.isfinite(drawn).any():
        smallest, largest = np.nanmin(drawn), np.nanmax(drawn)
        room = max(largest / smallest, 1.5) ** 0.1
        axes.log_axis(ax.yaxis, smallest / room**1.5, largest * room**2.5)
    ax.legend(loc="upper center", ncols=4, frameon=False, fontsize=9, columnspacing=1)


def mark_frames(ax: Axes, clock: Clock, solved: np.ndarray, flagged: np.ndarray) -> None:
    """Tick, along a panel's foot, the frames that have a warning and those that have no result."""
    kinds = ((flagged & solved, COLOURS[4], "warning"), (~solved, "#C00000", "not solved"))
    for row, (frames, colour, text) in enumerate(kind for kind in kinds if kind[0].any()):
        x = clock.x[clock.mean(frames) > 0]
        y = np.full(len(x), 0.015 + 0.035 * row)
        ax.plot(x, y, "|", ms=6, mew=1.5, color=colour, transform=ax.get_xaxis_transform())
        place = (0.99 - 0.16 * row, 0.075)
        ax.text(*place, text, color=colour, fontsize=8, ha="right", transform=ax.transAxes)


def draw_map(
    ax: Axes, clock: Clock, radius: np.ndarray, diameter_factor: float, volume: np.ndarray
) -> None:
    """The PSD by volume, given per unit radius for each frame, as colour over time and size."""
    # More rows than this would be thinner than a pixel.
    nodes = np.flatnonzero(radius > 0)[:: max(1, len(radius) // 250)]
    share = axes.per_decade(radius, clock.mean(volume))[:, nodes]
    diameter = diameter_factor * radius[nodes]
    clock.apply(ax, "PSD by volume over time")
    if not np.isfinite(share).any():
        axes.note(ax, "no frame was solved")
        return
    rows = np.r_[diameter[0], np.sqrt(diameter[:-1] * diameter[1:]), diameter[-1]]
    columns = np.column_stack([clock.left, clock.right]).ravel()
    cells = np.full((len(columns) - 1, len(diameter)), np.nan)
    cells[::2] = share
    if np.allclose(
        clock.left[1:] - clock.x[:-1], clock.right[:-1] - clock.x[:-1]
    ):  # Without pauses, half the cells will do.
        columns, cells = np.append(clock.left, clock.right[-1]), share
    # One spiky frame must not darken all the others.
    top = np.percentile(np.nanmax(share[np.isfinite(share).any(axis=1)], axis=1), 95)
    mesh = ax.pcolormesh(columns, rows, np.ma.masked_invalid(cells.T), vmin=0, vmax=top)
    axes.log_axis(ax.yaxis, *axes.occupied(diameter, share))
    box = ax.get_position()
    ax.set_position((box.x0, box.y0, 0.84 * box.width, box.height))
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label("volume fraction per decade of diameter")
    bar.ax.tick_params(labelsize=9)
