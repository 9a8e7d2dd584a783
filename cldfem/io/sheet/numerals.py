"""Numbers as people write them: either decimal mark, thousands marks, a per cent sign."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from cldfem.errors import InputError

DECIMALS = {"point": ".", "comma": ","}
_NUMERAL = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?")
# By thousands mark. With one mark and nothing after its three digits, it may be a decimal mark.
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_MARK = re.compile("[.,]")
_OTHER = {".": ",", ",": "."}


def _bare(cell: str) -> str:
    if cell.isascii() and _NUMERAL.fullmatch(cell):
        return cell
    cell = unicodedata.normalize("NFKC", cell)  # full-width digits, no-break spaces
    cell = cell.strip().removeprefix("'").removesuffix("%").rstrip().replace("\u2212", "-")
    if cell.startswith('="'):  # how some programs stop a spreadsheet from reformatting a value
        cell = cell[1:].strip('"')
    return re.sub(r"[^-\d.,]", "", cell) if _SPACED.fullmatch(cell) else cell


def is_numeral(cell: str) -> bool:
    """Return whether a cell is a number under some convention."""
    if _NUMERAL.fullmatch(cell):
        return True
    cell = _bare(cell)
    return any(pattern.fullmatch(cell) for pattern in (_NUMERAL, *_GROUPED.values()))


def is_cut(cells: Sequence[str], number: Callable[[str], float]) -> bool:
    """Return whether the last of a long series of numbers has lost its end, by all appearances."""
    *others, last = [cell for cell in cells if is_numeral(cell)][-17:]
    if len(others) < 12 or len(last) >= min(map(len, others[-2:])):
        return False
    if all(re.search(r"[eE][-+]\d\d$", cell) for cell in others[-3:]):
        return number(last) != 0 and not re.search(r"[eE][-+]\d\d$|^0[.,]000", last)
    *decimals, own = (len(re.sub(r"^[^.,]*", "", cell)) for cell in (*others, last))
    if len(set(decimals)) == 1 and any(re.search(r"[.,]\d*0$", cell) for cell in others):
        return own < decimals[0]  # All have fixed decimals.
    before, previous, value = map(number, (*others[-2:], last))
    expected = previous * min(previous / before, 1) if before > 0 else 0
    return (expected >= 10 and 0 < value < expected / 4) or last[-1] in ".,"


@dataclass(frozen=True)
class Notation:
    """A way to write numbers. ``thousands`` is empty where both marks are in decimal use."""

    decimal: str
    thousands: str

    @classmethod
    def with_mark(cls, decimal: str) -> "Notation":
        """Return the usual notation with this decimal mark."""
        return cls(decimal, _OTHER[decimal])

    def number(self, cell: str) -> float:
        """Return a cell's value, or NaN."""
        if cell.isdecimal():
            return float(cell)
        if _NUMERAL.fullmatch(cell) and not (self.thousands and self.thousands in cell):
            return float(cell.replace(",", "."))
        cell = _bare(cell)
        if self.thousands and _GROUPED[self.thousands].fullmatch(cell):
            cell = cell.replace(self.thousands, "")
        elif self.thousands and self.thousands in cell:
            return math.nan
        return float(cell.replace(",", ".")) if _NUMERAL.fullmatch(cell) else math.nan


def find_notation(rows: Iterable[tuple[int, Sequence[str]]], separator: str) -> Notation | None:
    """Return the notation of some numbered rows, or None if no number in them has a mark."""
    votes = {".": 0, ",": 0}
    grouped = False
    doubtful: dict[str, tuple[int, str]] = {}
    unmarked: dict[str, int] = {}  # the most digits of a whole number
    sure: set[str] = set()
    for line, cell, series in _numerals(rows):
        marks = _MARK.findall(cell)
        if len(marks) > 1:
            votes[_OTHER[marks[0]]] += 1
            grouped = True
        elif marks and _GROUPED[marks[0]].fullmatch(cell):
            doubtful |= {name: (line, cell) for name in series if name not in doubtful}
        elif marks:
            votes[marks[0]] += 1
            sure.update(series)
        else:
            unmarked |= {name: len(cell) for name in series if len(cell) >= unmarked.get(name, 0)}
    seen = {"." if "." in cell else "," for _, cell in doubtful.values()}
    if any(votes.values()):
        mark = max(votes, key=votes.__getitem__)
        mixed = all(votes.values()) and not grouped
        found = Notation(mark, "") if mixed else Notation.with_mark(mark)
        # Labels may have decimal points above counts such as 980 and 1.005.
        odd = [
            n
            for n, (_, c) in doubtful.items()
            if n not in sure and unmarked.get(n) == 3 and found.number(c) < 10
        ]
    else:
        found = Notation.with_mark("." if "." in seen else ",")
        # Thousands marks leave small numbers bare, whereas three fixed decimals mark every number.
        odd = [name for name in doubtful if name in unmarked or len(seen) > 1]
    for line, cell in (doubtful[name] for name in odd):
        if separator != "," or "." not in seen:
            raise InputError(
                f"line {line}: the mark in {cell!r} may set off decimals or thousands; "
                "name the decimal mark with --decimal point or --decimal comma"
            )
    return found if seen or any(votes.values()) else None


def _numerals(rows: Iterable[tuple[int, Sequence[str]]]) -> Iterator[tuple[int, str, list[str]]]:
    """Yield each number with its line, and the series in which all are likely formatted alike."""
    count = 0
    for line, cells in rows:
        found = [(k, _bare(cell)) for k, cell in enumerate(cells[:200]) if is_numeral(cell)]
        if len(found) < 2:
            continue  # a title
        count, long = count + 1, len(found) > 8
        header = count == 1 or (long and not is_numeral(cells[0]) and count <= 3)
        for k, cell in found:
            # The first columns may hold times or midpoints rather than counts.
            series = [f"line {line}" if long and k > 3 else f"cell {line} {k}"]
            yield line, cell, series if header else [*series, f"column {k}"]
