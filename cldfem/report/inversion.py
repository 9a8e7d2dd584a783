"""The picture of an inversion for one shape: the fit, the PSDs, delta, and a series' course."""

import textwrap
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cldfem.report import axes, classes, series
from cldfem.report.style import COLOURS, GREY, literal, new_figure

_HEIGHT = 8.4  # inches


@dataclass(frozen=True, kw_only=True)
class InversionPicture:
    """What is drawn, in um and s. A failed frame is NaN in every result.

    Attributes:
        title: Usually the input's name.
        method: ``log``, ``smooth`` or ``l2``.
        shape: The particles, in words.
        edges: Channel edges, (channels + 1,).
        radius: Ascending nodes, (nodes,).
        diameter_factor: The diameter of the sphere of equal volume over the radius.
        times: (frames,).
        sizes: Arrays (frames,) under ``dv10``, ``dv50``, ``dv90``, ``dn50`` and so on.
            ``sizes_lo`` and ``sizes_hi`` are their 95% bounds, which may be NaN or absent.
        status: ``ok``, or warning names joined by ``;``, for each frame.
        volumes: The PSD by volume of each frame, (frames, nodes).
        shown: The few frames that are drawn in full.
        measured: Their counts, (shown, channels); likewise ``fitted``, and the boolean ``used``.
        number: Density per um of radius with integral 1, (shown, nodes); likewise ``volume``.
            ``number_lo`` to ``volume_hi`` are their 95% bands, which may be NaN.
        delta: The penalty's weight, (shown,).
        criterion_deltas: The deltas tried, (shown, trials), in any order, padded with NaN.
            There are no trials when delta was given.
        criterion_values: The criterion at those deltas; lower is better.
        unit: What ``measured`` is in.
        stride: The arrays hold every ``stride``-th frame of the run.
        classes: Ascending diameters that bound sieve fractions, if these are to be drawn.
        undersize: The share of the volume below each of them, (shown, classes + 1).
    """

    title: str
    method: str
    shape: str
    edges: np.ndarray
    radius: np.ndarray
    diameter_factor: float
    times: np.ndarray
    sizes: Mapping[str, np.ndarray]
    sizes_lo: Mapping[str, np.ndarray]
    sizes_hi: Mapping[str, np.ndarray]
    status: Sequence[str]
    volumes: np.ndarray
    shown: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray
    used: np.ndarray
    number: np.ndarray
    number_lo: np.ndarray
    number_hi: np.ndarray
    volume: np.ndarray
    volume_lo: np.ndarray
    volume_hi: np.ndarray
    delta: np.ndarray
    criterion_deltas: np.ndarray
    criterion_values: np.ndarray
    unit: str = "counts"
    stride: int = 1
    classes: np.ndarray | None = None
    undersize: np.ndarray | None = None


def draw(data: InversionPicture, parts: slice = slice(None)) -> Figure:
    """Lay out the panels, or only some: no part covers another, so they can be drawn apart."""
    columns = 2 + (len(data.times) > 1) + (data.classes is not None)
    width = 5.2 * columns
    figure = new_figure(width, _HEIGHT, constrained=False)
    margins: dict[str, Any] = {"left": 0.9 / width, "right": 1 - 0.25 / width, "bottom": 0.07}
    grid = figure.add_gridspec(2, columns, top=0.83, wspace=0.22, hspace=0.3, **margins)
    fit = grid[0, 0].subgridspec(2, 1, height_ratios=(3, 1), hspace=0.1)
    panels: list[tuple[Callable[..., None], list[Any]]] = [
        (_fit, [fit[0], fit[1]]),
        (_delta, [grid[1, 0]]),
        (partial(_psd, "volume"), [grid[0, 1]]),
        (partial(_psd, "number"), [grid[1, 1]]),
    ]
    if len(data.times) > 1:
        panels += [(_sizes, [grid[0, -1]]), (_map, [grid[1, -1]])]
    if data.classes is not None:
        panels.append((_classes, [grid[0, 2], grid[1, 2]]))
    for panel, places in panels[parts]:
        panel(*map(figure.add_subplot, places), data)
        if panel is _delta:  # the quickest
            _heading(figure, data, margins["left"])
    return figure


def _sizes(ax: Axes, data: InversionPicture) -> None:
    clock, solved = series.Clock(data.times, data.stride), np.isfinite(data.sizes["dv50"])
    series.draw_sizes(ax, clock, data.sizes, data.sizes_lo, data.sizes_hi)
    series.mark_frames(ax, clock, solved, np.array([s != "ok" for s in data.status]))


def _map(ax: Axes, data: InversionPicture) -> None:
    clock = series.Clock(data.times, data.stride)
    series.draw_map(ax, clock, data.radius, data.diameter_factor, data.volumes)


def _classes(top: Axes, bottom: Axes, data: InversionPicture) -> None:
    assert data.classes is not None and data.undersize is not None
    diameter = data.diameter_factor * data.radius
    classes.draw(top, bottom, data.classes, data.undersize, diameter, data.volume)


def _heading(figure: Figure, data: InversionPicture, left: float) -> None:
    frames = len(data.times)
    title = data.title if len(data.title) <= 70 else f"...{data.title[-67:]}"
    figure.text(left, 0.965, literal(title), fontsize=14, fontweight="bold")
    facts = f"{data.shape}, method {data.method}"
    tally: Counter[str] = Counter()
    for status, count in Counter(data.status).items():
        tally.update({name: count for name in status.split(";") if name != "ok"})
    names = [f"{name} ({n} of {frames})" if frames > 1 else name for name, n in tally.most_common()]
    facts += f", {frames} frames" if frames > 1 else ""
    facts += f" (one in {data.stride} of the run)" if data.stride > 1 else ""
    facts += f". Status: {', '.join(names) or 'ok'}."
    fitting = textwrap.shorten(facts, int(12.5 * figure.get_figwidth()), placeholder=" ...")
    figure.text(left, 0.935, literal(fitting), fontsize=10)
    handles = [Line2D([], [], color=colour, lw=3) for colour in COLOURS[: len(data.shown)]]
    labels = [_caption(data, frame) for frame in data.shown]
    figure.legend(
        handles,
        labels,
        loc="upper left",
        bbox_to_anchor=(left, 0.92),
        ncols=3,
        frameon=False,
        borderaxespad=0,
        borderpad=0,
    )


def _caption(data: InversionPicture, frame: int) -> str:
    several, number = len(data.times) > 1, frame * data.stride
    parts = []
    for name in ["dv50"] if several else ["dv10", "dv50", "dv90"]:
        value = data.sizes[name][frame]
        if not np.isfinite(value):
            return f"frame {number}: not solved"
        low, high = (
            b[name][frame] if name in b else np.nan for b in (data.sizes_lo, data.sizes_hi)
        )
        bounds = f" ({low:.4g} to {high:.4g})" if np.isfinite([low, high]).all() else ""
        parts.append(f"{name.capitalize()} {value:.4g} µm{bounds}")
    return (f"frame {number}, {data.times[frame]:.7g} s: " if several else "") + ",  ".join(parts)


def _fit(ax: Axes, below: Axes, data: InversionPicture) -> None:
    edges = axes.chord_axis(ax, data.edges, data.measured)
    axes.chord_axis(below, data.edges, data.measured)
    middle = (edges[:-1] + edges[1:]) / 2
    used = np.asarray(data.used, dtype=bool)
    dot = 3.5 if len(middle) < 300 else 1.5
    for measured, fitted, window, colour in zip(
        data.measured, data.fitted, used, COLOURS, strict=False
    ):
        ax.plot(middle, measured, "o", ms=dot, mew=0, color=colour, alpha=0.6)
        ax.plot(middle, np.where(window, fitted, np.nan), color=colour, lw=1.3)
        residual = np.where(window, measured - fitted, np.nan)
        below.plot(middle, residual, "o", ms=0.8 * dot, mew=0, color=colour, alpha=0.8)
        for panel in (ax, below):
            x, outside = axes.steps(edges, ~window)
            strip = panel.get_xaxis_transform()
            panel.fill_between(
                x, 0, 1, outside, color="k", alpha=0.1 / len(used), lw=0, transform=strip
            )
    below.axhline(0, color=GREY, lw=0.7)
    key: list[Any] = [
        Line2D([], [], marker="o", ms=3.5, ls="", color=GREY, label="measured"),
        Line2D([], [], color=GREY, label="fitted"),
    ]
    if not used.all():
        key.append(Patch(color="k", alpha=0.1, lw=0, label="outside the window"))
    ax.legend(handles=key, frameon=False, fontsize=9)
    axes.label(ax, "Chord lengths, unweighted", "", f"{data.unit} per channel")
    axes.label(below, "", axes.CHORD_LABEL, f"residual\n({data.unit})")
    ax.tick_params(labelbottom=False)


def _psd(basis: str, ax: Axes, data: InversionPicture) -> None:
    curve, low, high = (
        axes.per_decade(data.radius, getattr(data, basis + suffix)) for suffix in ("", "_lo", "_hi")
    )
    title = f"PSD by {basis}" + (", with 95% band" if np.isfinite(high).any() else "")
    axes.label(ax, title, series.DIAMETER_LABEL, f"{basis} fraction per decade of diameter")
    if not np.isfinite(curve).any():
        axes.note(ax, "no frame was solved")
        return
    diameter = data.diameter_factor * data.radius
    # Where the data say nothing the band is unbounded, and must not flatten the curve.
    peak = np.nanmax(curve)
    top = 1.05 * np.clip(np.nan_to_num(high, posinf=np.inf).max(), peak, 1.5 * peak)
    for row, colour in enumerate(COLOURS[: len(curve)]):
        band = np.minimum(low[row], 2 * top), np.minimum(high[row], 2 * top)
        ax.fill_between(diameter, *band, color=colour, alpha=0.22, lw=0)
        ax.plot(diameter, curve[row], color=colour, lw=1.5)
    axes.log_axis(ax.xaxis, *axes.occupied(diameter, curve))
    ax.set_ylim(min(0, 1.05 * np.nanmin(curve)), top)


def _delta(ax: Axes, data: InversionPicture) -> None:
    tried = []
    for deltas, values, delta, colour in zip(
        data.criterion_deltas, data.criterion_values, data.delta, COLOURS, strict=False
    ):
        keep = np.flatnonzero(np.isfinite(values) & (deltas > 0))
        if len(keep) == 0:
            continue
        keep = keep[np.argsort(deltas[keep])]
        deltas, excess = deltas[keep], values[keep] - values[keep].min()
        ax.plot(deltas, excess, ".-", color=colour, lw=1.2)
        ax.axvline(delta, color=colour, ls="--", lw=1)
        tried += [*deltas, delta]
    if not tried:
        axes.label(ax, "Choice of delta", "", "")
        delta = data.delta[0]
        given = f"delta = {delta:g}{' µm²' if data.method == 'l2' else ''} was given"
        axes.note(
            ax, f"{given},\nnot chosen from the data" if delta >= 0 else "no frame was solved"
        )
        return
    axes.log_axis(ax.xaxis, min(tried) / 2, max(tried) * 2)
    x, y = "delta, the penalty's weight (no unit)", "criterion above the lowest tried (no unit)"
    axes.label(ax, "Choice of delta (dashed)", x, y)
