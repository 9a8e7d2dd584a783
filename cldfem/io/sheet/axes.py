"""Find the rows of a table that give lengths. Columns are the rows of the turned table."""

from itertools import groupby, islice, pairwise
from typing import NamedTuple

import numpy as np

from cldfem._types import Floats
from cldfem.io.sheet import labels
from cldfem.io.sheet.grids import FEWEST, likeness
from cldfem.io.sheet.labels import AXIS_ROLES, LENGTH_ROLES, Span
from cldfem.io.sheet.numerals import is_numeral
from cldfem.io.sheet.table import Table

MOST_COLUMNS = 12  # how far to the right the lengths and the times are looked for
_HEADER_LINES = 6


class Axis(NamedTuple):
    """A row's run of lengths from the column ``start`` on, with None for any other cell in it."""

    row: int
    start: int
    spans: list[Span | None]
    label: str
    role: str

    @property
    def values(self) -> Floats:
        """The middle of each label that has two ends."""
        return np.array([s.lower / 2 + s.upper / 2 for s in self.spans if s and s.closed])

    @property
    def banded(self) -> bool:
        """Whether the labels are ranges rather than single lengths."""
        return 2 * sum(bool(s and s.is_band) for s in self.spans) > len(self.spans)

    @property
    def score(self) -> int:
        """How much the cells look like channels, from 0 to 3."""
        marked = sum(bool(s and (s.is_band or s.has_unit)) for s in self.spans)
        return 3 if 2 * marked > len(self.spans) else likeness(self.values)

    @property
    def grid(self) -> int:
        """The same for the distinct numbers alone, since stacked frames repeat them."""
        return likeness(np.unique(self.values))


def is_numbering(values: Floats) -> bool:
    """Return whether numbers merely count from 0 or 1; a few may be missing."""
    steps = np.diff(values)
    return steps.size > 0 and values[0] in (0, 1) and bool(np.mean(steps == 1) > 0.9)


def is_ordered(values: Floats, share: float = 1.0) -> bool:
    """Return whether at least this share of the steps go one way."""
    steps = np.diff(values[np.isfinite(values)])
    return steps.size > 0 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= share)


def _below_titles(table: Table, cells: list[str], found: dict[int, float]) -> int:
    """Return the line where a column's numbers start, since titles hold numbers too."""
    groups = groupby(enumerate(found), lambda pair: pair[1] - pair[0])
    runs = [[k for _, k in group] for _, group in groups]
    enough = min(50, max(map(len, runs)))
    start = next(
        run[0]
        for run in runs
        if len(run) >= enough or (len(run) > 5 and is_ordered(np.array([found[k] for k in run])))
    )
    for k in reversed(range(min(found), start)):
        if k in found:
            start = k if len(table.line(k)) > 1 else start
        elif labels.role(cells[k]) or not any(map(is_numeral, table.line(k))):
            break
    steps = np.diff([found.get(k, np.nan) for k in range(start, start + 3)])
    lone = start < max(found) and len(table.line(start)) == 1 and not 0 < steps[0] < 3 * steps[1]
    return start + lone


def _label(table: Table, cells: list[str], start: int) -> tuple[str, str]:
    """Return what stands before a run, with its unit, and the role that this gives the run."""
    name = unit = ""
    for k in reversed(range(max(start - _HEADER_LINES, 0) if table.turned else 0, start)):
        cell, line = cells[k], table.line(k) if table.turned else []
        aligned = line and 0.6 <= len(line) / max(len(table.line(start)), 1) <= 2.5
        if table.turned and not (aligned and (sum(map(bool, line)) > 1 or labels.is_unit(cell))):
            continue  # a title
        if labels.is_unit(cell):
            unit = unit or cell
        elif labels.role(cell) in AXIS_ROLES:
            name = cell
            break
        else:
            name = name or cell
            if table.turned and len(line) <= 4 and not labels.role(cell):
                break
    role = labels.role(name) or ("size" if labels.length_unit(unit) else "")
    name = name if table.turned or role in AXIS_ROLES else ""  # It labels the column below it.
    return f"{name} {unit}".strip(), role


def axis_in(table: Table, row: int, start: int | None = None) -> Axis:
    """Return a row's run of lengths: from its first single length or range to its last."""
    cells = table.row(row)
    distinct = {cell: labels.span(cell, table.dialect.number) for cell in set(cells) if cell}
    spans = list(map(distinct.get, cells))
    if table.turned and row == 1 and len(table.line(len(cells) // 2)) > 2:
        # A name and its value, as in "Stirrer, 400", is no row of a wider table.
        pairs = (k for k, span in enumerate(spans) if span and len(table.line(k)) == 2)
        for k in pairs:
            spans[k] = spans[k] if is_numeral(table.line(k)[0]) else None
    kinds = (
        {k: s.lower for k, s in enumerate(spans) if s and s.closed and s.is_band == band}
        for band in (False, True)
    )
    found = max(kinds, key=len)
    while len(found) > 1 and not table.turned and (j := max(found)) - 1 not in found:
        if any(is_numeral(table.cell(i, j)) for i in range(row + 1, row + 6)):
            break
        del found[j]  # a number that was typed beside the header
    if not found:
        return Axis(row, 0, [], "", "")
    if start is None:
        start = _below_titles(table, cells, found) if table.turned else min(found)
        start -= start > 0 and (span := spans[start - 1]) is not None and span.is_open
    stop = max(found) + 1
    stop += stop < len(spans) and (span := spans[stop]) is not None and span.is_open
    return Axis(row, start, spans[start:stop], *_label(table, cells, start))


def _are_ends(lower: Axis, upper: Axis) -> bool:
    """Return whether each class of two rows starts where another ends."""
    pairs = [(a.lower, b.lower) for a, b in zip(lower.spans, upper.spans, strict=False) if a and b]
    if lower.start != upper.start or len(set(pairs)) < (2 if lower.label else FEWEST):
        return False
    a, b = np.array(list(set(pairs))).T
    if len(a) < FEWEST and upper.role != "upper":
        return False
    return bool(np.isin(b, a).sum() >= 0.75 * (len(a) - 1) and np.mean(a < b) > 0.9)


def _lie_between(outer: Floats, inner: Floats) -> bool:
    """Return whether one row has the midpoints of another's steps."""
    n = len(outer) - 1
    if n < 2 * FEWEST or len(inner) not in (n, n + 1):
        return False
    return bool(np.mean((inner[:n] - outer[:-1]) * (outer[1:] - inner[:n]) > 0) > 0.95)


def _is_named(axis: Axis, first: bool, turned: bool) -> bool:
    """Return whether a label is to be believed; samples too are called "start", "max" or "D"."""
    if axis.role not in LENGTH_ROLES or not (turned or is_ordered(axis.values, 0.75)):
        return False
    if labels.is_plainly_length(axis.label) or axis.role == "boundary":
        return True
    return axis.role not in ("lower", "upper") and (first or axis.grid > 1)


def find_axes(table: Table) -> dict[str, Axis]:
    """Return the rows that give the lengths, by role: by their labels, else by their numbers.

    The role "index" is that of a row which numbers them. Without a plausible row, the first row
    of numbers is returned, so that what is wrong with it can be said.
    """
    rows = range(min(table.height, 3 * MOST_COLUMNS) if table.turned else table.height)
    widths = sorted(len(table.line(k)) for k in range(len(table.raw))[-9:])
    least = 1 if table.turned else max(FEWEST, min(widths[len(widths) * 3 // 4], 40) / 2)
    runs = (axis_in(table, i) for i in rows if table.turned or len(table.line(i)) >= least)
    most = MOST_COLUMNS if table.turned else 5
    found = list(islice((axis for axis in runs if len(axis.spans) >= least), most))
    longest = max((len(axis.values) for axis in found), default=0)
    found = [a for a in found if 2 * len(a.values) >= longest or (table.turned and a.role)]
    axes: dict[str, Axis] = {}
    for axis in found:
        first = all(is_numbering(other.values) for other in found[: found.index(axis)])
        # Row numbers under a header that is a cell short are not what it says.
        numbers = table.turned and axis.role == "size" and is_numbering(axis.values) and found[2:]
        if _is_named(axis, first, table.turned) and not numbers:
            axes.setdefault(axis.role, axis)
        elif not table.turned and axis.role != "index" and not is_numbering(axis.values):
            break
    if set(axes) <= {"size", "lower", "upper"} and not {"lower", "upper"} <= set(axes):
        for a, b in pairwise(found[: 6 if table.turned else 3]):
            if _are_ends(a, b) and (not axes or {a.row, b.row} & {x.row for x in axes.values()}):
                axes = {"lower": a, "upper": b}
                break
    if len(axes) > 1:
        axes.pop("size", None)
    if found and not axes:
        axes = _unlabelled(table, found)
    if found and is_numbering(found[0].values) and found[0].row < min(a.row for a in axes.values()):
        axes["index"] = found[0]
    return axes


def _unlabelled(table: Table, found: list[Axis]) -> dict[str, Axis]:
    """Take the first row, but look past one that holds numbers, times or the counts."""
    first, *rest = found
    values = first.values
    numbered = is_numbering(values) and len(rest) > 1
    skippable = numbered or (table.turned and not is_ordered(values))
    if rest and skippable and rest[0].grid >= (2 if table.turned else 3) and first.score < 2:
        first, *rest = rest
    if rest and _lie_between(first.values, rest[0].values):
        closed = len(first.values) > len(rest[0].values)
        return {"boundary" if closed else "lower": first, "midpoint": rest[0]}
    # A leading zero that starts no even series only fills the table's corner.
    values, cornered = first.values, table.turned or first.start == 0
    if cornered and len(values) > 3 and values[0] == 0 and not np.isclose(2 * values[1], values[2]):
        first = first._replace(start=first.start + 1, spans=first.spans[1:])
    return {"size": first}
