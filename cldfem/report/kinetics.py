"""The picture of a fit: what was measured and what was fitted in each run, and the rate laws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cldfem.report import axes
from cldfem.report.style import COLOURS, GREY, literal, new_figure

_COLUMNS, _MOST_SERIES, _MOST_LAWS = 3, 12, 9
_TIME = "time (s)"
_UNITS = {"_um_per_s": "µm/s", "_um2_per_s": "µm²/s", "_per_s": "1/s", "": "kg/kg"}
Panel = Mapping[str, Any]


def draw(series: Sequence[Panel], laws: Sequence[Panel], status: str) -> Figure:
    """Draw the counts of each probe, the other series by their kind, and then each law.

    Args:
        series: Each has ``run``, ``kind``, ``x``, and ``measured`` and ``fitted`` with a column for
            each curve. Those of counts have the ``cuts`` between their bands.
        laws: The rows of rates.csv, for each run and law, and whether amounts are ``per_kg``.
        status: Of the fit.
    """
    runs = list(dict.fromkeys(each["group"] for each in series))
    colours = {name: COLOURS[i % len(COLOURS)] for i, name in enumerate(runs)}
    counts = [each for each in series if each["kind"] == "counts"]
    others = _grouped([each for each in series if each["kind"] != "counts"], "kind")
    rates = _grouped(laws, "shape", "law")[:_MOST_LAWS]
    total = len(counts[:_MOST_SERIES]) + len(others) + len(rates)
    columns = 2 if total == 4 else min(total, _COLUMNS)
    rows = -(-total // columns)
    figure = new_figure(max(4.4 * columns, 7), 0.5 + 3.4 * rows)
    places = (figure.add_subplot(rows, columns, i + 1) for i in range(total))
    for each in counts[:_MOST_SERIES]:
        _counts(next(places), each)
    for group in others:
        _others(next(places), group, colours)
    for group in rates:
        _law(next(places), group, colours)
    shown = f"; the first {_MOST_SERIES} of {len(counts)} runs" * (len(counts) > _MOST_SERIES)
    title = f"Measured (dots) and fitted (lines){shown}. Status: {literal(status)[:80]}"
    figure.suptitle(title, x=0.01, ha="left", color="black" if status == "ok" else COLOURS[1])
    return figure


def _grouped(panels: Sequence[Panel], *keys: str) -> list[list[Panel]]:
    groups: dict[tuple[str, ...], list[Panel]] = {}
    for panel in panels:
        groups.setdefault(tuple(panel[key] for key in keys), []).append(panel)
    return list(groups.values())


def _name(text: str) -> str:
    # A legend leaves out a label that starts with an underscore.
    return "\u200b" * text.startswith("_") + literal(text)[:24]


def _curves(ax: Axes, panel: Panel, column: int, colour: str, label: str) -> None:
    x, size = panel["x"], 2.5 if len(panel["x"]) > 30 else 4
    ax.plot(x, panel["measured"][:, column], "o", color=colour, ms=size, mew=0, alpha=0.55)
    ax.plot(
        x, panel["fitted"][:, column], "-" if len(x) > 1 else "+", color=colour, lw=1.1, label=label
    )


def _counts(ax: Axes, panel: Panel) -> None:
    cuts = [float(f"{cut:.3g}") for cut in panel["cuts"]]
    for band, colour in zip(range(len(cuts) - 1), COLOURS[2:], strict=False):
        _curves(ax, panel, band, colour, f"{cuts[band]:g} to {cuts[band + 1]:g} µm")
    ax.set_ylim(bottom=min(0, panel["measured"].min()))
    ax.legend(frameon=False, fontsize=8)
    axes.label(ax, f"Counts by band: {_name(panel['run'])}", _TIME, "counts")


def _others(ax: Axes, group: Sequence[Panel], colours: Mapping[str, str]) -> None:
    for panel in group:
        for column in range(panel["measured"].shape[1]):
            _curves(ax, panel, column, colours[panel["group"]], _name(panel["run"]) * (column == 0))
    if 1 < len(group) <= len(COLOURS):
        ax.legend(frameon=False, fontsize=8)
    if (kind := group[0]["kind"]) == "psd":
        axes.label(ax, "Measured PSD", "diameter of equal volume (µm)", "volume undersize")
    else:
        axes.label(ax, kind.capitalize(), _TIME, "kg/kg" if kind == "concentration" else "")


def _law(ax: Axes, group: Sequence[Panel], colours: Mapping[str, str]) -> None:
    timed = all(np.isfinite(law["time_s"]).all() for law in group)
    for law in group:
        x, colour = law["time_s" if timed else "supersaturation"], colours.get(law["run"], GREY)
        ax.fill_between(x, law["rate_lo"], law["rate_hi"], color=colour, alpha=0.25, lw=0)
        ax.plot(x, law["rate"], color=colour, lw=1.1, label=_name(law["run"]))
    # The band of a law that is not fixed would flatten the law itself.
    rates = np.nan_to_num(np.concatenate([law["rate"] for law in group]), posinf=0, neginf=0)
    ax.set_ylim(1.3 * min(rates.min(), 0), 1.3 * max(rates.max(), 0) or None)
    if 1 < len(group) <= len(COLOURS):
        ax.legend(frameon=False, fontsize=8)
    key = group[0]["law"]
    ending = next(ending for ending in _UNITS if key.endswith(ending))
    title = f"{key.removesuffix(ending).capitalize()} of {_name(group[0]['shape'])}"
    x_label = _TIME if timed else "supersaturation s"
    per_kg = " per kg of solvent" * (key == "nucleation_per_s" and group[0]["per_kg"])
    axes.label(ax, title, x_label, f"{_UNITS[ending]}{per_kg}, with 95% band")
