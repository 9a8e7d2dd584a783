"""Read stacked frames a whole one at a time, while they differ only in their keys and counts.

Most of a stacked file is the same lengths over and over. Matching these as text is several times
quicker than splitting the lines and reading every number.
"""

import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cldfem._types import Floats
from cldfem.io.sheet.table import Dialect


class Stretch(NamedTuple):
    """Frames that follow one another, between other lines of a text."""

    before: str
    keys: NDArray[Any]
    counts: Floats
    after: str


class Template:
    """The lines of one frame, with blanks for all cells but the lengths.

    Args:
        dialect: The sheet's.
        raw: The frame's lines, which have no quotes.
        keys: The columns that tell frames apart.
        columns: Those of the lengths, and last that of the counts.
    """

    def __init__(self, dialect: Dialect, raw: list[str], keys: list[int], columns: list[int]):
        separator = re.escape(dialect.separator)
        cell, lines = f'[^{separator}\\n"#]*', []
        for k, line in enumerate(raw):
            cells = [
                re.escape(text) if j in columns else cell
                for j, text in enumerate(line.split(dialect.separator))
            ]
            cells[columns[-1]] = f"({cell})"
            for j in keys:
                cells[j] = f"(?P=key{j})" if k else f"(?P<key{j}>{cell})"
            lines.append(separator.join(cells) + "\n")
        self._dialect, self._pattern = dialect, re.compile("(?m)^" + "".join(lines))
        self._keys = [self._pattern.groupindex[f"key{j}"] - 1 for j in keys]
        self._counts = [k for k in range(self._pattern.groups) if k not in self._keys]

    def find(self, text: str) -> Stretch | None:
        """Return the frames of a text, unless other lines part them or a count is not plain."""
        found = list(self._pattern.finditer(text))
        if not found or any(a.end() != b.start() for a, b in pairwise(found)):
            return None
        rows = [match.groups() for match in found]
        counts = self._dialect.plain(list(map(self._dialect.separator.join, rows)), self._counts)
        if counts is None:
            return None
        keys = np.array([[row[k] for k in self._keys] for row in rows], dtype=object)
        return Stretch(text[: found[0].start()], keys, counts, text[found[-1].end() :])
