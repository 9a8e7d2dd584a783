"""From a file to its lines: text or a workbook, with its separator and its notation."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, compress, pairwise, repeat
from typing import Any, BinaryIO, TypeVar

import numpy as np

from cldfem.errors import InputError
from cldfem.io import limits
from cldfem.io.sheet.corner import without_corner
from cldfem.io.sheet.labels import SECONDS_PER, UM_PER
from cldfem.io.sheet.numerals import DECIMALS, Notation, find_notation, is_cut, is_numeral
from cldfem.io.sheet.stamps import ORDERS
from cldfem.io.sheet.table import Dialect, Table, at, split
from cldfem.io.sheet.weighting import POWERS
from cldfem.io.sheet.workbook import open_workbook
from cldfem.io.text import StrPath, open_input, text_blocks

CUT = " (cut short)"
_HEAD_ROWS = range(30, 1500)  # fewer if the rows are long
_HEAD_CHARACTERS = 200_000
_MOST_EMPTY_LINES = 2**21  # a spreadsheet may save its million rows
_SPACES = re.compile(r"(?<!^#)\s+(?![\sAaPp]\.?[Mm]\b)")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a locked workbook; save it as .xlsx or CSV",
    b"\x1f\x8b": "a compressed file; unpack it first",
    b"%PDF": "a PDF; export the distributions as CSV or .xlsx",
}
_CHOICES: dict[str, Iterable[str]] = {
    "weighting": POWERS,
    "decimal": DECIMALS,
    "date_order": ORDERS,
    "channels": ("across", "down"),
    "length_unit": UM_PER,
    "time_unit": SECONDS_PER,
}
Found = TypeVar("Found")


def _lines(block: str) -> list[str]:
    """Split text into lines. A quoted cell that spans lines joins the first; the rest are empty."""
    lines = block.removesuffix("\n").split("\n")
    if '"' in block:
        odd = [k for k, line in enumerate(lines) if line.count('"') % 2]
        for first, last in pairwise(odd):
            opens = re.search(r'(^|[,;\t|])"[^"]*$', lines[first].replace('""', ""))
            if opens and last - first < 6 and lines[first].count('"') % 2:
                joined = " ".join(lines[first : last + 1])
                lines[first : last + 1] = [joined] + [""] * (last - first)
    return lines


def _space_to_tab(line: str) -> str:
    line = line.strip()
    worded = "  " in line and not any(map(is_numeral, line.split()))
    return re.sub(r"\s{2,}", "\t", line) if worded else _SPACES.sub("\t", line)


def _unwrap(line: str) -> str:
    """Undo the quotes of a spreadsheet that took each whole line for one cell."""
    line = line.rstrip(",;\t")
    return line[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")*"', line) else line


def _find_separator(lines: Sequence[str]) -> str | None:
    """Return the separator under which most digits fall into rows of numbers."""
    sample = [line[:1000] for line in (*lines[:: len(lines) // 40 + 1], *lines[-10:])]
    digits = {}
    for separator in "\t;|, ":
        rows = (split(line, separator) for line in sample)
        numerals = ([c for c in row if is_numeral(c) and c[-1] != ","] for row in rows)
        digits[separator] = sum(len("".join(row)) for row in numerals if len(row) > 1)
    # Commas and spaces also occur inside the cells of files with another separator.
    rare = max("\t;|", key=digits.__getitem__)
    best = rare if 2 * digits[rare] >= max(digits.values()) else max(", ", key=digits.__getitem__)
    # With one number in a row, as in a log by the clock, it is the one that most lines have.
    for separator in "\t;|":
        rows = (split(line, separator) for line in sample if f",{separator}" not in line)
        if 2 * sum(len(row) > 1 and any(map(is_numeral, row)) for row in rows) > len(sample):
            return best if best in "\t;|" and digits[best] else separator
    return best if digits[best] else None


class Sheet:
    """Blocks of whole lines, which are read once, from top to bottom.

    Attributes:
        head: The first lines that are not empty.
        title: The name of a workbook's sheet.
        notes: Sentences for the user.
        stream: The open file, where ``open_sheet`` made the sheet.
    """

    stream: BinaryIO

    def __init__(self, text: Iterable[str], decimal: str | None = None, title: str = "") -> None:
        self.title = title
        self.notes: list[str] = []
        self._rest, self._latest = iter(text), deque[str](maxlen=3)
        self._start, filled = self._read_start()
        if not filled:
            raise InputError("the file is empty")
        raw = list(filled.values())
        self._mend: list[Callable[[str], str]] = []
        separator = _find_separator(raw)
        if not separator and (separator := _find_separator([_unwrap(x[:2000]) for x in raw])):
            self._mend.append(_unwrap)
        if separator == " ":
            self._mend.append(_space_to_tab)
        separator = separator or max(",;\t", key=raw[-1].count)
        notation = Notation.with_mark(DECIMALS[decimal]) if decimal else None
        self.dialect = Dialect(separator.replace(" ", "\t"), notation)
        raw = self._mended(raw)
        keep = [bool(line.strip(f' \t"{separator}')) for line in raw]
        lines = np.array(list(filled))[keep]
        self.head = Table(self.dialect, list(compress(raw, keep)), lines, _HEAD_ROWS.stop)
        rows = ((line, self.head.line(k)) for k, line in enumerate(lines.tolist()))
        self.dialect.notation = notation or find_notation(rows, self.dialect.separator)
        if header := without_corner(self.head, list(compress(filled.values(), keep))):
            whole = re.sub("^(# ?)?", rf"\g<0>{self.dialect.separator}", header)
            self._mend.append(lambda line: whole if line == header else line)
            raw = list(map(self._mend[-1], self.head.raw))
            self.head = Table(self.dialect, raw, lines, _HEAD_ROWS.stop)
            self.notes.append("The header is a cell short, so its labels start at column 2.")

    def _read_start(self) -> tuple[list[str], dict[int, str]]:
        start, filled, number, size = [], {}, 0, 0
        for block in self._rest:
            start.append(block)
            for line in _lines(block):
                number += 1
                if line.strip(' \t,;"'):
                    filled[number] = line
                    size += len(line)
                long = size > _HEAD_CHARACTERS
                if len(filled) >= (_HEAD_ROWS.start if long else _HEAD_ROWS.stop):
                    return start, filled
            if number > _MOST_EMPTY_LINES:
                raise InputError(f"the first {_MOST_EMPTY_LINES:,} lines are nearly all empty")
        return start, filled

    def _mended(self, lines: list[str]) -> list[str]:
        for mend in self._mend:
            lines = list(map(mend, lines))
        return lines

    @property
    def is_mended(self) -> bool:
        """Whether the lines of a table may differ from those of the text."""
        return bool(self._mend)

    def texts(self) -> Iterator[str]:
        """Yield the whole text, in blocks of lines."""
        for text in chain(self._start, self._rest):
            self._latest.append(text)
            yield text

    def table(self, text: str, begin: int, above: int) -> Table:
        """Return the rows in some of the latest text, which starts in the line ``begin``.

        The head's first lines are left out, as are repeats of them, empty lines and comments.
        """
        first = self.head.lines[above - 1] + 1 if above else 1
        raw = self._mended(_lines(text))[max(first - begin, 0) :]
        numbers = np.arange(len(raw)) + max(first, begin)
        if (keep := self._rows_among(raw, above)) is not None:
            raw, numbers = list(compress(raw, keep)), numbers[np.array(keep, dtype=bool)]
        if raw and not text.endswith("\n"):
            recent = self._mended(_lines("".join(self._latest))[-500:])
            recent = list(compress(recent, self._rows_among(recent, above) or repeat(True)))
            raw[-1] += CUT * self._ends_inside_a_number(recent[-50:])
        return Table(self.dialect, raw, numbers)

    def _rows_among(self, raw: list[str], above: int) -> list[bool] | None:
        """Return which lines are rows of the table; None if all are."""
        skip, blank = set(self.head.raw[:above]), f' \t"{self.dialect.separator}'
        if skip.isdisjoint(raw) and not re.search(f"\n[\n#{blank}]", "\n".join(["", *raw, ""])):
            return None
        return [x.lstrip(blank)[:2] not in ("", "#", "# ") and x not in skip for x in raw]

    def _ends_inside_a_number(self, recent: list[str]) -> bool:
        """Compare the last cell of a line that has no line end with the cells before it."""
        separator = self.dialect.separator
        last = split(recent[-1], separator)
        if not last or not recent[-1].endswith(last[-1]) or not is_numeral(last[-1]):
            return False
        if separator != "\t" and {line[-1] for line in recent[-4:-1]} == {separator}:
            return len(last) > 12 and recent[-1].count(separator) < recent[-2].count(separator)
        if len(last) <= len(recent):
            last = [at(split(line, separator), len(last) - 1) for line in recent]
        return is_cut(last[-50:], self.dialect.number)

    def whole(self, above: int) -> Table:
        """Return the head's first lines, and all the rows after them."""
        raw, lines, begin = self.head.raw[:above], [self.head.lines[:above]], 1
        for text in self.texts():
            block, begin = self.table(text, begin, above), begin + text.count("\n")
            raw += block.raw
            lines.append(block.lines)
            long = (x.count(self.dialect.separator) for x in block.raw[:: len(raw) // 9 + 1])
            limits.check_size(max([len(raw), *long]) - _HEAD_ROWS.stop, 0)
        return Table(self.dialect, raw, np.concatenate(lines))


def check_options(options: Mapping[str, Any], **more: Iterable[str]) -> None:
    """Refuse a reader's keyword that is none of its choices."""
    for name, choices in (_CHOICES | more).items():
        if options.get(name) not in (None, *choices):
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {options[name]!r}")
    if (interval := options.get("frame_interval")) is not None and not 0 < interval < np.inf:
        raise InputError(f"frame_interval must be positive, not {interval}")


def is_workbook(stream: BinaryIO) -> bool:
    """Return whether a file is a workbook rather than text, and refuse what is neither."""
    stream.seek(0)
    start = stream.read(4)
    for signature, what in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"this is {what}")
    return start == b"PK\x03\x04"


@contextmanager
def open_sheet(
    path: StrPath, recognise: Callable[[Table], Found], options: Mapping[str, Any]
) -> Iterator[tuple[Sheet, Found]]:
    """Yield the one sheet whose head ``recognise`` does not refuse, and what that returned.

    Of the options, ``decimal``, ``encoding`` and ``sheet`` are used.
    """
    with open_input(path, limits.FILE_BYTES) as stream, ExitStack() as stack:
        if is_workbook(stream):
            texts = stack.enter_context(open_workbook(stream, options.get("sheet")))
        else:
            texts = {"": text_blocks(stream, options.get("encoding"))}
        found, errors = {}, {}
        for title, text in texts.items():
            try:
                sheet = Sheet(text, options.get("decimal"), title)
                found[title] = sheet, recognise(sheet.head)
            except InputError as error:
                errors[title] = str(error)
        if len(found) > 1:
            titles = ", ".join(map(repr, found))
            raise InputError(f"several sheets hold a table; choose with --sheet from {titles}")
        if not found:
            named = [f"sheet {title!r}: {error}" for title, error in errors.items()]
            raise InputError("; ".join(named[:3] if len(errors) > 1 else errors.values()))
        ((sheet, result),) = found.values()
        sheet.stream = stream
        sheet.notes += [f"Read the sheet {sheet.title!r}."] * bool(errors)
        yield sheet, result
