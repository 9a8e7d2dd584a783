"""Settle which way the lengths of a sheet run, from its first rows."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cldfem._types import Flags
from cldfem.errors import InputError
from cldfem.io.sheet import labels
from cldfem.io.sheet.axes import MOST_COLUMNS, Axis, find_axes, is_ordered
from cldfem.io.sheet.labels import LENGTH_ROLES
from cldfem.io.sheet.numerals import is_numeral
from cldfem.io.sheet.table import Table

FEWEST_BANDS = 10  # fewer ranges in a header are the bands of a trend table
TREND_TABLE = (
    "this is a trend table (counts per size band, or statistics, over time), not a "
    "distribution; export the distributions instead, with the unweighted counts of every channel"
)
_CLEAR_CONTRAST = 5


@dataclass
class Layout:
    """Where the lengths are.

    Attributes:
        head: The sheet's first lines, turned if the lengths run down.
        axes: Its rows that give the lengths, by role.
        keys: Its rows that tell frames apart, if these follow one another along the lengths.
    """

    head: Table
    axes: dict[str, Axis]
    keys: list[int] = field(default_factory=list)

    @property
    def main(self) -> Axis:
        """The first row of lengths."""
        return min((a for role, a in self.axes.items() if role != "index"), key=lambda a: a.row)

    @property
    def above(self) -> int:
        """The number of lines before the values."""
        return self.main.start if self.head.turned else 1 + max(a.row for a in self.axes.values())

    @property
    def labelled(self) -> bool:
        """Whether words say that these are lengths."""
        return self.main.role in LENGTH_ROLES

    @cached_property
    def header(self) -> list[int]:
        """The line that labels a turned table's columns, and any of units below it."""
        lines, first = list(map(self.head.line, range(self.above))), self.above - 1
        while first > 0 and all(map(labels.is_unit, lines[first][:50])):
            first -= 1
        return [k for k in range(max(first, 0), self.above) if len(lines[k]) > 1]

    def label(self, row: int) -> str:
        """Return the label of a turned table's row, with its unit."""
        return " ".join(self.head.cell(row, k) for k in self.header).strip()

    def overlong(self, table: Table) -> Flags:
        """Return which lines have a number beyond a turned table's header."""
        k = (self.header or [self.above])[0]
        if len(self.head.line(k)) <= 1 + max(axis.row for axis in self.axes.values()):
            k = self.above  # That line labels no values.
        return table.overlong(self.head.raw[k], max(len(self.head.line(k)), 2))


def recognise(head: Table, direction: str | None = None) -> Layout:
    """Return a sheet's layout; ``direction`` is the user's word on how the channels run."""
    if not any(is_numeral(cell) for k in range(head.height) for cell in head.line(k)[:40]):
        first = f": line {head.lines[0]} is {labels.quoted(head.raw[0])}" if head.raw else ""
        raise InputError(f"there is no table of counts{first}")
    across = None if direction == "down" else _across(head)
    if across and across.labelled and (len(across.axes) > 1 or "boundary" in across.axes):
        return across
    down = None if direction == "across" else _down(head.turn())
    if across and down and len(down.main.spans) == 1:
        return across
    if across and down and (down.keys or len(set(down.axes) - {"index"}) > 1):
        return across if not down.labelled and across.main.score == 3 else down
    if across:
        return _choose(across, down) if down else across
    named = down and labels.role(down.main.label) in LENGTH_ROLES
    if down and (direction or named or down.main.grid == 3):
        return down
    if _is_trend(head, down):
        raise InputError(TREND_TABLE)
    role = down.main.role if down and len(down.axes) == 1 and down.main.score < 2 else ""
    if not down or (role == "name" and np.all(down.main.values % 1 == 0)):
        raise InputError(
            "found no channels: give their midpoints in order along the first row or column, or "
            "use the columns time_s, lower_um, upper_um and counts"
        )
    if role == "time":
        raise InputError(
            f"if column {down.main.row + 1} holds times, as its label says, {TREND_TABLE}. "
            "If it holds the midpoints, pass --channels down"
        )
    return down


def _across(head: Table) -> Layout | None:
    layout = Layout(head, find_axes(head))
    if not layout.axes:
        return None
    main = layout.main
    if layout.labelled and len(layout.axes) > 1:
        return layout
    if main.role == "index" and not head.cell(main.row, main.start - 1):
        advice = "only numbers the channels; export their boundaries or midpoints"
        raise InputError(f"{head.place(main.row)} {advice}")
    few_bands = main.banded and len(main.values) < FEWEST_BANDS
    if not layout.labelled and (few_bands or layout.above == head.height):
        return None
    # Counts can be told from channels, also from damaged ones, by their lack of order.
    under_words = main.row > 0 and len(head.line(main.row - 1)) >= len(head.line(main.row))
    ordered = is_ordered(main.values, 0.75 if main.start else 1)
    plausible = ordered and (layout.labelled or not under_words)
    return layout if plausible or main.score > 1 else None


def _down(head: Table) -> Layout | None:
    layout = Layout(head, find_axes(head))
    if not layout.axes or len(layout.main.values) < (1 if layout.labelled else 2):
        return None
    main = layout.main
    first = head.row(0)[main.start :]
    vague = not layout.labelled and len(layout.axes) == 1 and main.row > 0 and main.grid < 2
    if vague and any(first) and not any(map(is_numeral, first)):
        return None  # a list of settings, or a log by the clock
    if max(len(head.line(k)) for k in range(main.start, len(head.raw))) > MOST_COLUMNS:
        return layout
    repeats = len(np.unique(main.values)) < 0.7 * len(main.values)
    if not repeats and sum(is_numeral(layout.label(main.row + i)) for i in (1, 2)) == 2:
        return layout  # Numbers over the values label frames that stand side by side.
    taken = {axis.row for axis in layout.axes.values()}
    for i in sorted(set(range(min(head.height, MOST_COLUMNS))) - taken):
        label, cells = layout.label(i), head.row(i)[main.start :]
        role, steady = labels.role(label), len(set(cells)) <= max(len(cells) / 3, 2 * repeats)
        if i < main.row:
            steady = steady and role != "counts"
            is_key = role == "time" or (steady and (repeats or role == "name" or not layout.above))
        else:
            named = role == "name" and steady and repeats
            is_key = named or (role == "time" and not labels.has_digit(label))
        layout.keys += [i] * (is_key and any(cells[: len(main.spans)]))
    return layout


def _is_trend(head: Table, down: Layout | None) -> bool:
    """Return whether a header has bands, statistics or words where the channels belong."""
    if down and len(down.axes) > 1 and down.main.grid + len(down.keys) > 1:
        return False
    for k in range(down.above)[-3:] if down else range(head.height)[:50]:
        first, *cells = head.line(k)[:200] or [""]
        cells = cells[:-1] if len(cells) > 2 and labels.is_total(cells[-1]) else cells
        spans = [labels.span(cell, head.dialect.number) for cell in cells]
        bands = sum(bool(span and span.is_band) for span in spans)
        roles = {labels.role(cell) for cell in (first, *cells[:1])}
        summary = bands or sum(map(labels.is_statistic, cells))
        unlike = not down or roles & {"time", "name"} or (summary > 1 and down.main.grid < 2)
        if 1 < bands < FEWEST_BANDS or (summary and unlike):
            return True
        worded = sum(not (c[:1].isdigit() or c[:1] in "-t") for c in cells) > len(cells) / 4
        if labels.role(first) == "time" and worded and not (down and down.keys):
            return True
    return False


def _choose(across: Layout, down: Layout) -> Layout:
    """Settle which way the channels run in a table with numbers along its top and its side."""
    head, top, side = across.head, across.main, down.main
    if side.start <= top.row:  # The corner is no part of the side.
        side = side._replace(start=top.row + 1, spans=side.spans[top.row + 1 - side.start :])
    layouts = {"across": across, "down": down}
    scores = {"across": across.main.score, "down": side.score}
    worst, best = sorted(scores, key=scores.__getitem__)
    if across.labelled and not head.cell(top.row, top.start - 1) and scores["down"] < 2:
        return across  # A gap sets the label apart from the column below it.
    if scores[best] == 3 > scores[worst]:
        return layouts[best]

    # The corner usually labels the column below it, but not in a table that was merely turned.
    corner = labels.role(head.cell(top.row, side.row)) if side.row < top.start else ""
    named = "across" if corner in ("time", "name") else "down" if corner in LENGTH_ROLES else ""
    if not scores[best]:
        return layouts[named or "across"]
    needed: dict[str, float] = {}
    if not scores[worst]:
        needed[best] = 0 if named in ("", best) else 1
    elif scores[best] > scores[worst]:
        needed = {best: _CLEAR_CONTRAST} | {named or best: 1}
    else:
        needed = {named: 1} if named else dict.fromkeys(scores, _CLEAR_CONTRAST)
    # Channels differ more from each other than frames do.
    columns = range(top.start, top.start + len(top.spans), len(top.spans) // 200 + 1)
    values = np.clip(np.nan_to_num(head.read(range(across.above, head.height), columns)), 0, 1e100)
    spread = [values.mean(axis=axis).std() + 1e-100 for axis in (0, 1)] if values.size else [1, 1]
    for direction, least in needed.items():
        if (spread[0] / spread[1]) ** (1 if direction == "across" else -1) >= least:
            return layouts[direction]
    row, column = (", ".join(f"{x:g}" for x in axis.values[:3]) for axis in (top, side))
    raise InputError(
        f"{head.place(top.row)} ({row}, ...) and column {side.row + 1} ({column}, ...) "
        "could each be the channels; choose with --channels across or --channels down"
    )
