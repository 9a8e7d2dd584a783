"""Tables that grow piece by piece, and leave the memory for a temporary file when they are long."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from cldfem.errors import InputError
from cldfem.io.tables import read_table

Rows = bytes | memoryview
_IN_MEMORY = 8 * 2**20  # bytes of one table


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
    """

    def __init__(self, head: bytes = b"", folder: str | None = None) -> None:
        self.head, self._folder, self._size = head, folder, 0
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._pieces: list[Piece] = []
        self._loose: list[Piece] = []

    def add(self, rows: Rows, at: float = 0) -> None:
        """Add a piece. Those added since the last ``seal`` will stand in the order of ``at``."""
        try:
            self._file.seek(self._size)
            self._file.write(rows)
        except OSError as error:
            place = self._folder or f"{tempfile.gettempdir()} (see TMPDIR)"
            raise InputError(f"cannot keep the tables in {place}: {error.strerror}") from None
        self._loose.append(Piece(at, self._size, len(rows)))
        self._size += len(rows)

    def seal(self) -> int:
        """Put the new pieces in order behind the earlier ones, and return how many there are."""
        self._pieces += sorted(self._loose)
        self._loose.clear()
        return len(self._pieces)

    def pieces(self, start: int, stop: int) -> Iterator[bytes]:
        """Yield some of the sealed pieces."""
        for piece in self._pieces[start:stop]:
            self._file.seek(piece.offset)
            yield self._file.read(piece.size)

    def whole(self, stop: int) -> Iterator[bytes]:
        """Yield the head and the first pieces."""
        return chain([self.head], self.pieces(0, stop))


def parse(blocks: Iterable[bytes]) -> dict[str, NDArray[Any]]:
    """Return the bytes of a table as the columns that ``read_results`` gives."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as stream:
        stream.writelines(blocks)
        stream.flush()
        return read_table(Path(stream.name))
