"""Tables that grow piece by piece, and leave the memory for a temporary file when they are long."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from numpy.typing import NDArray

from cldfem.errors import InputError
from cldfem.io.tables import read_table

Rows = bytes | memoryview
_IN_MEMORY = 8 * 2**20  # bytes of one table, for each writer
_MOST_WRITERS = 32


class Piece(NamedTuple):
    """Some whole rows: their place in the table's order, and where the spool has them."""

    at: float
    offset: int
    size: int


class Spool:
    """The bytes of one table. The file has no name, so that nothing is left after a kill.

    Args:
        head: What precedes the pieces.
        folder: Where the file lies; by default among the system's temporary files.
        writers: How many send pieces at once. What comes at the end need never go to the file.
    """

    def __init__(self, head: bytes = b"", folder: str | None = None, writers: int = 1) -> None:
        self.head, self._folder, self._room = head, folder, _IN_MEMORY * min(writers, _MOST_WRITERS)
        self._file: BinaryIO | None = None
        self._held: dict[Piece, Rows] = {}  # what is not in the file yet
        self._size = self._filed = 0
        self._pieces: list[Piece] = []
        self._loose: list[Piece] = []

    def add(self, rows: Rows, at: float = 0) -> None:
        """Add a piece. Those added since the last ``seal`` will stand in the order of ``at``."""
        self._loose.append(piece := Piece(at, self._size, len(rows)))
        self._held[piece], self._size = rows, self._size + len(rows)
        if self._size - self._filed <= self._room:
            return
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, _close, self._file)
            self._file.seek(self._filed)
            self._file.writelines(self._held.values())
            self._file.flush()
        except OSError as error:
            place = self._folder or f"{tempfile.gettempdir()} (see TMPDIR)"
            raise InputError(f"cannot keep the tables in {place}: {error.strerror}") from None
        self._held, self._filed = {}, self._size

    def seal(self) -> int:
        """Put the new pieces in order behind the earlier ones, and return how many there are."""
        self._pieces += sorted(self._loose)
        self._loose.clear()
        return len(self._pieces)

    def pieces(self, start: int, stop: int) -> Iterator[Rows]:
        """Yield some of the sealed pieces."""
        for piece in self._pieces[start:stop]:
            if self._file is None or piece in self._held:
                yield self._held[piece]
            else:
                self._file.seek(piece.offset)
                yield self._file.read(piece.size)

    def whole(self, stop: int) -> Iterator[Rows]:
        """Yield the head and the first pieces."""
        return chain([self.head], self.pieces(0, stop))


def _close(file: BinaryIO) -> None:
    with suppress(OSError):  # A full disk has been reported already.
        file.close()


def parse(blocks: Iterable[Rows]) -> dict[str, NDArray[Any]]:
    """Return the bytes of a table as the columns that ``read_results`` gives."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as stream:
        stream.writelines(blocks)
        stream.flush()
        return read_table(Path(stream.name))
