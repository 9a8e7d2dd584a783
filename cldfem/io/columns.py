"""Tables of labelled columns, such as logs and lists of points."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io.sheet import labels
from cldfem.io.sheet.frames import OVERLONG, fault
from cldfem.io.sheet.lines import check_options, open_sheet
from cldfem.io.sheet.table import Table
from cldfem.io.text import StrPath

# Given a row's labels, returns the columns to read; none if that row is not the header.
Choice = Callable[[list[str]], list[int]]


@contextmanager
def open_columns(
    path: StrPath, choose: Choice, wanted: str, options: Mapping[str, Any]
) -> Iterator[tuple[Table, list[int], dict[int, str]]]:
    """Yield a table, its rows of data, and the chosen columns with their labels and units."""

    def find(head: Table) -> tuple[bool, int, list[str]]:
        for table in (head, head.turn()):
            for i in range(min(table.height, 3 if table.turned else 200)):
                names = table.row(i)[:200]
                units = [table.cell(i + 1, j) for j in range(len(names))]
                if joined := any(set(units) - {"1"}) and all(map(labels.is_unit, units)):
                    names = [
                        f"{n} ({u.strip('()[]')})" if u.strip("-") else n
                        for n, u in zip(names, units, strict=True)
                    ]
                if choose(names):
                    return table.turned, i + joined, names
        raise InputError(f"it needs {wanted}")

    check_options(options)
    with open_sheet(path, find, options) as (sheet, (turned, header, names)):
        table = sheet.whole(0).turn() if turned else sheet.whole(header + 1)
        columns, rows = choose(names), range(header + 1, table.height)
        cells = table.read(rows, columns, text=True).tolist()
        # Words are a note, unless they stand beside numbers in the midst of the table.
        worded = re.compile(r"\s*($|[^\W\d](?!.*\d:\d\d:|.*\d{4}.*\d:\d\d))").match
        last = max((k for k, row in enumerate(cells) if not worded(row[0])), default=-1)
        kept = [rows[k] for k in range(last + 1) if not all(map(worded, cells[k]))]
        if not kept:
            raise InputError("the table has no rows")
        if not turned and (i := table.overlong(table.raw[header], len(names)).argmax()) > header:
            raise InputError(OVERLONG.format(table.place(int(i))))
        yield table, kept, {j: names[j] for j in columns}


def numbers_in(table: Table, rows: list[int], column: int) -> Floats:
    """Return a column's numbers, and refuse a cell that holds none."""
    values = table.read(rows, [column])[:, 0]
    for k in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(fault(table, rows[k], column, 0, "a number"))
    return values


def read_columns(path: StrPath, key: str, others: Sequence[str]) -> dict[str, Floats]:
    """Return the column ``key`` and those of ``others`` that the file has, whatever their units."""

    def name(label: str) -> str:
        return re.sub(r" \w?m$", "", labels.words(label))

    def choose(row: list[str]) -> list[int]:
        names = list(map(name, row))
        for twice in (n for n in (key, *others) if names.count(n) > 1):
            raise InputError(f"two columns are called {twice}")
        return [names.index(n) for n in (key, *others) if n in names and key in names]

    with open_columns(path, choose, f"a column {key}", {}) as (table, rows, columns):
        return {name(label): numbers_in(table, rows, j) for j, label in columns.items()}
