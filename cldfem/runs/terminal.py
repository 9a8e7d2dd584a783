"""Lines, tables and progress on the terminal, from the first rank alone."""

import contextlib
import math
import numbers
import os
import re
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

_QUIET_START = 3.0  # seconds before any progress is shown
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class Terminal:
    """Every rank may call every method; only rank 0 prints."""

    def __init__(self, rank: int = 0) -> None:
        self._speaks = rank == 0
        self.warnings: list[str] = []
        self._next_progress = time.monotonic() + _QUIET_START
        self._unfinished: set[str] = set()
        self._line_open = False

    def say(self, text: str) -> None:
        """Print a line on standard output."""
        self._write(sys.stdout, text)

    def warn(self, text: str) -> None:
        """Print a warning on standard error, unless the same one has been given."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._write(sys.stderr, f"cldfem: warning: {text}")

    def progress(self, done: int, total: int, what: str) -> None:
        """Show how far a long run has come; a short run shows nothing."""
        now = time.monotonic()
        finished = done >= total
        if not (what in self._unfinished if finished else now >= self._next_progress):
            return
        (self._unfinished.discard if finished else self._unfinished.add)(what)
        terminal = sys.stderr.isatty()
        self._next_progress = now + (0.2 if terminal else 5.0)
        line = f"{what}: {done} of {total} ({100 * done // max(total, 1)}%)"
        self._write(sys.stderr, line, passing=terminal)

    def clear_progress(self) -> None:
        """Wipe the progress line off a terminal."""
        if self._line_open:
            _emit(sys.stderr, "\r\x1b[K")
            self._line_open = False

    def _write(self, stream: TextIO, text: str, *, passing: bool = False) -> None:
        if self._speaks:
            self.clear_progress()
            # A sample's name must not be able to steer the terminal.
            _emit(stream, _CONTROL.sub("?", text) + ("" if passing else "\n"))
            self._line_open = passing


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Lay out a table: floats to four digits, columns of words to the left, others to the right."""
    body = [[_cell(value) for value in row] for row in rows]
    columns = []
    for column in zip(header, *body, strict=True):
        words = any(cell[:1].isalpha() for cell in column[1:])
        width = max(map(len, column))
        columns.append([cell.ljust(width) if words else cell.rjust(width) for cell in column])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _emit(stream: TextIO, text: str) -> None:
    try:
        stream.write(text)
        stream.flush()
    except BrokenPipeError:
        # The reader has left (`| head`), which is no reason to lose the results.
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _cell(value: Any) -> str:
    if isinstance(value, numbers.Integral) or not isinstance(value, numbers.Real):
        return "-" if value is None else str(value)
    number = float(value)
    if math.isnan(number):
        return "-"
    return f"{number:.0f}" if 1e3 <= abs(number) < 1e9 else f"{number:.4g}"
