"""Find a header that has no cell over the rows' names, as R and pandas write it."""

from itertools import takewhile
from statistics import median_high

import numpy as np

from cldfem.io.sheet.axes import is_ordered
from cldfem.io.sheet.numerals import is_numeral
from cldfem.io.sheet.table import Table, at


def without_corner(head: Table, written: list[str]) -> str | None:
    """Return such a header, given also the head's lines as they are written in the file.

    Rows may as well have a cell too many at their end, so a shorter header is not proof enough.
    """
    separator = head.dialect.separator
    widths = [line.count(separator) for line in head.raw[:50]]
    k = next((k for k, n in enumerate(widths) if n >= median_high(widths[-9:]) - 1), 0)
    header, rows = head.line(k), list(map(head.line, range(k + 1, len(widths))))
    if not rows or len({at(row, 0) for row in rows}) < len(rows):
        return None
    (top, first), name = written[k : k + 2], at(rows[0], 0)
    # Between single spaces, an empty corner shows only as an indent.
    indented = top[0] == " " != first[0] and "  " not in top and separator not in top
    if indented and separator == "\t" and top.count(" ") == first.count(" "):
        return head.raw[k]
    if max(map(len, rows)) != len(header) + 1:
        return None
    # R quotes the rows' names even if they are numbers.
    quoted = first[0] == '"' and separator not in name and first.count('"') < 2 * len(rows[0])
    if quoted and is_numeral(name):
        return head.raw[k]
    # A series of numbers cannot label the names, but it may be a first row that lost a cell.
    series = np.array(list(map(head.dialect.number, takewhile(is_numeral, header))))
    if not (is_ordered(series) and is_numeral(at(rows[0], len(series)))):
        return None
    names = np.array([head.dialect.number(at(row, 0)) for row in rows])
    steps = np.diff([series[0], *names])
    apart = len(rows) > 2 and is_ordered(names) and not 0.8 * steps[1] < steps[0] < 1.2 * steps[1]
    return head.raw[k] if apart or np.isnan(names).all() else None
