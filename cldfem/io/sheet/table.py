"""Lines of text as a table of cells, which can be read either way round."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cldfem._types import Flags, Floats
from cldfem.io.sheet.numerals import Notation, find_notation, is_numeral

_MARKS_TO_POINT = {"": str.maketrans(".,", "??"), ",": str.maketrans(".,", "?.")}
_KEPT_LINES = 2000


def split(text: str, separator: str, most: int | None = None) -> list[str]:
    """Return a line's cells, stripped, without the empty ones at its end."""
    try:
        quoted = '"' in text and next(
            csv.reader([text], delimiter=separator, skipinitialspace=True)
        )
    except csv.Error:
        quoted = False
    cells = list(map(str.strip, (quoted or text.split(separator, most or -1))[:most]))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def at(cells: Sequence[str], k: int) -> str:
    """Return a cell, or "" outside the row."""
    return cells[k] if 0 <= k < len(cells) else ""


@dataclass
class Dialect:
    """How a sheet writes cells and numbers. The notation is unknown until a number has a mark."""

    separator: str
    notation: Notation | None

    def number(self, cell: str) -> float:
        """Return a cell's value, or NaN."""
        return (self.notation or Notation(".", "")).number(cell) if cell else math.nan

    def plain(self, raw: list[str], columns: list[int]) -> Floats | None:
        """Return some columns' numbers, if NumPy's parser takes them all."""
        if (mark := self.notation.decimal if self.notation else "") != ".":
            marks = {k: v for k, v in _MARKS_TO_POINT[mark].items() if k != ord(self.separator)}
            raw = "\n".join(raw).translate(marks).split("\n")
        return self._load(raw, columns, float)

    def numbers(self, raw: list[str], lines: NDArray[Any], columns: list[int]) -> Floats:
        """Halve what is not plain until few rows are left to do by cell."""
        if (values := self.plain(raw, columns)) is not None:
            return values
        rows = map(split, raw, repeat(self.separator))
        if self.notation is None:
            self.notation = find_notation(zip(lines.tolist(), rows, strict=True), self.separator)
        if len(raw) > 1 and len(raw) * len(columns) > 2000:
            halves = (slice(len(raw) // 2), slice(len(raw) // 2, None))
            return np.vstack([self.numbers(raw[h], lines[h], columns) for h in halves])
        rows = map(split, raw, repeat(self.separator))
        return np.array([[self.number(at(row, k)) for k in columns] for row in rows])

    def texts(self, raw: list[str], columns: list[int]) -> NDArray[Any]:
        """Return some columns' cells, which may have spaces round them."""
        if len(raw) > 20 and (texts := self._load(raw, columns, object)) is not None:
            return texts
        rows = (split(line, self.separator, max(columns) + 1) for line in raw)
        return np.array([[at(row, k) for k in columns] for row in rows], dtype=object)

    def _load(self, raw: list[str], columns: list[int], kind: type) -> NDArray[Any] | None:
        options: dict[str, Any] = {"delimiter": self.separator, "comments": None, "quotechar": '"'}
        try:
            found = np.loadtxt(raw, kind, usecols=columns, ndmin=2, **options)
        except ValueError:
            return None
        return found if len(found) == len(raw) else None  # An open quote joins rows.


@dataclass(frozen=True)
class Table:
    """Some lines of a sheet. If ``turned``, the table's rows are the file's columns.

    Attributes:
        raw: Each line's text.
        lines: Each line's number in the file.
        most: How many cells of a line are looked at.
    """

    dialect: Dialect
    raw: list[str]
    lines: NDArray[np.int64]
    most: int | None = None
    turned: bool = False
    _cells: dict[int, list[str]] = field(default_factory=dict)

    def turn(self) -> "Table":
        """Return the table the other way round."""
        return replace(self, turned=not self.turned)

    @property
    def height(self) -> int:
        """The number of rows."""
        separator = self.dialect.separator
        if not self.turned:
            return len(self.raw)
        return 1 + max(line.rstrip(f' "{separator}').count(separator) for line in self.raw)

    def line(self, k: int) -> list[str]:
        """Return the cells of a line, without the mark of a header that is written as a comment."""
        if k not in self._cells and 0 <= k < len(self.raw):
            if len(self._cells) > _KEPT_LINES:
                self._cells.clear()
            text = self.raw[k].removeprefix("# ") if k else self.raw[k].lstrip("#")
            self._cells[k] = split(text, self.dialect.separator, self.most)
        return self._cells.get(k, [])

    def row(self, i: int) -> list[str]:
        """Return the cells of a row."""
        if not self.turned:
            return self.line(i)
        if self.most:
            return [at(self.line(k), i) for k in range(len(self.raw))]
        return list(map(str.strip, self.dialect.texts(self.raw, [i])[:, 0]))

    def cell(self, i: int, j: int) -> str:
        """Return a cell, or "" outside the table."""
        return at(self.line(j), i) if self.turned else at(self.line(i), j)

    def read(self, rows: Sequence[int], columns: Sequence[int], *, text: bool = False) -> Any:
        """Return a block of numbers, NaN where a cell holds none; or a block of texts."""
        lines, fields = map(list, (columns, rows) if self.turned else (rows, columns))
        raw = [self.raw[k] for k in lines]
        if not (lines and fields):
            return np.empty((len(rows), len(columns)), dtype=object if text else float)
        if text:
            block = self.dialect.texts(raw, fields)
        else:
            block = self.dialect.numbers(raw, self.lines[lines], fields)
        return block.T if self.turned else block

    def place(self, i: int | None = None, j: int | None = None) -> str:
        """Say where a row, a column or a cell is in the file."""
        k, column = (j, i) if self.turned else (i, j)
        parts = [] if k is None else [f"line {self.lines[k]}"]
        return ", ".join(parts if column is None else [*parts, f"column {column + 1}"])

    def line_of(self, i: int, j: int) -> str:
        """Say in which line of the file a cell is."""
        return f"line {self.lines[j if self.turned else i]}"

    def overlong(self, header: str, width: int) -> Flags:
        """Return which lines run on past ``width`` cells with a number, and past the header.

        A spreadsheet pads all lines alike, so a number that was typed beside a table is not found.
        """
        separator = self.dialect.separator
        counts = np.fromiter(map(str.count, self.raw, repeat(separator)), int, len(self.raw))
        found = counts > max(width - 1, min(header.count(separator), np.median(counts)))
        for k in np.flatnonzero(found).tolist():
            spare = self.raw[k].rstrip(separator).count(separator) >= width
            found[k] = spare and is_numeral(at(self.line(k), width))
        return found
