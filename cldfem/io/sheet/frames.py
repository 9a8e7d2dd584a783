"""What the readers of wide and of stacked tables hand on, and what they share."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cldfem._types import Floats
from cldfem.io.sheet import labels
from cldfem.io.sheet.axes import MOST_COLUMNS, axis_in, is_ordered
from cldfem.io.sheet.clock import Tag
from cldfem.io.sheet.grids import Place
from cldfem.io.sheet.labels import AXIS_ROLES, Span, quoted
from cldfem.io.sheet.layout import Layout
from cldfem.io.sheet.lines import CUT, Sheet
from cldfem.io.sheet.numerals import is_numeral
from cldfem.io.sheet.table import Table
from cldfem.io.sheet.weighting import Caption, weighting_in

# Of rows with these labels, which may show one frame in several ways, returns those to read.
# It is also told whether they are the file's columns.
Pick = Callable[[list[str], bool], list[int]]
OVERLONG = "{} has more numbers than the header has columns; is a comma out of place?"
# What follows a unit in brackets, unless it is a value; and an amount, such as 50 mm.
_NOT_A_UNIT = re.compile(r"(?<=m[)\]])\W+[^\W\d].*|\d\s*\S?m\b")


@dataclass
class Frames:
    """The content of a sheet, in the file's own order, units and weighting.

    Attributes:
        layout: The name of the layout.
        axes: The lengths, with their label, by role.
        length_place: Says where a length is in the file.
        values: Frames by lengths.
        problems: Why a frame cannot be used, by its index.
        tags: What the file says about each frame.
        place: Says where a frame is in the file.
        captions: The titles, and the labels of the values.
        notes: Sentences for the user.
        lines: The line where each frame starts, if frames can be appended to the file.
    """

    layout: str
    axes: dict[str, tuple[str, list[Span]]]
    length_place: Place
    values: Floats
    problems: dict[int, str]
    tags: list[Tag]
    place: Place
    captions: list[Caption]
    notes: list[str]
    lines: list[int]

    def lengths(self, unit: str | None) -> tuple[dict[str, Floats], bool]:
        """Return each role's lower and upper ends in um, and whether their unit is stated.

        The user's ``unit`` stands above a label's, and that above a caption's. A caption may be
        about something else, so its unit counts only if it gives sizes that crystals have.
        """
        axes = {role: np.array(spans).T for role, (_, spans) in self.axes.items()}
        own = {role: labels.length_unit(label) for role, (label, _) in self.axes.items()}
        end = max(np.nan_to_num(ends[0], posinf=0).max() for ends in axes.values())
        said = (labels.length_unit(_NOT_A_UNIT.sub("", c.text)) for c in self.captions)
        plausible = (u for u in said if u and 10 <= u * end <= 2e4)
        shared = next(filter(None, own.values()), None) or next(plausible, None)
        scales = {r: labels.UM_PER.get(unit or "") or own[r] or shared or 1.0 for r in axes}
        stated = bool(unit or shared) or any(ends[2].any() for ends in axes.values())
        return {r: ends[:2] * np.where(ends[2], 1, scales[r]) for r, ends in axes.items()}, stated


def fault(table: Table, i: int, j: int, value: float, what: str = "a count") -> str:
    """Say what is wrong with a cell."""
    cell, (k, column) = table.cell(i, j), (j, i) if table.turned else (i, j)
    if column >= len(table.line(k)):
        return f"line {table.lines[k]} ends before column {column + 1}"
    if cell.endswith(CUT):
        return f"line {table.lines[k]} seems cut inside a number; if it is whole, add a line end"
    if value < 0 and math.isfinite(value):
        return f"{table.place(i, j)}: {value:g} is negative, which only --noise gaussian allows"
    return table.place(i, j) + (f": {quoted(cell)} is not {what}" if cell else " is empty")


def titles(sheet: Sheet, lines: Sequence[int]) -> list[Caption]:
    """Return the sheet's name, and the text of lines that are no part of the table."""
    head = sheet.head
    found = [Caption(head.place(k), head.raw[k][:500].strip(' ",;|\t'), False) for k in lines]
    return [Caption("the sheet's name", sheet.title, False), *found]


def stated(label: str, cells: Sequence[str], place: str) -> list[Caption]:
    """Return what a row or column of words says: the unit of length, or the weighting."""
    if cells and labels.is_unit(cells[-1]) and labels.length_unit(cells[-1]):
        return [Caption(place, cells[-1], False)]
    if labels.words(label) not in ("weight", "weighting"):
        return []
    worded = (c for c in dict.fromkeys(cells[:1000]) if c and not is_numeral(c))
    return [
        Caption(place, c if weighting_in(c, header=False) else f"{c} weight", True) for c in worded
    ]


def value_columns(layout: Layout) -> tuple[list[int], list[Caption]]:
    """Return those of a file's first columns that hold no lengths, words or numbering."""
    head, main, found, captions = layout.head, layout.main, [], []
    taken = {*layout.keys, *(axis.row for axis in layout.axes.values())}
    free = [i for i in range(min(head.height, MOST_COLUMNS)) if i not in taken]
    cells = {i: head.row(i)[main.start : main.start + len(main.spans)] for i in free}
    filled = [i for i in free if any(map(is_numeral, cells[i]))]
    for i in free:
        label = layout.label(i)
        role = labels.role(label)
        captions += stated(label, cells[i], head.line_of(i, main.start))
        aside = i < main.row and (i not in filled or (max(filled) > main.row and role != "counts"))
        if aside and i not in filled:  # a title that was turned with its table
            captions += [Caption(head.place(i), c, False) for c in head.row(i)[:50] if c]
        lengths = role in AXIS_ROLES and len(filled) > 1 and is_ordered(axis_in(head, i).values)
        found += [i] * (not aside and not lengths and (i in filled or not layout.keys))
    return found, captions
