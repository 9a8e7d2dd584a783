"""Read a CLD file while the instrument writes it."""

from typing import Any, NamedTuple

import numpy as np

from cldfem.errors import InputError
from cldfem.io.cld.reader import read_cld
from cldfem.io.measurement import Measurement
from cldfem.io.text import StrPath


class News(NamedTuple):
    """New frames. If ``rewritten``, they are all that the file has, and replace the earlier."""

    frames: Measurement
    rewritten: bool


class Tail:
    """Follows a CLD file. The options are those of ``read_cld``.

    Attributes:
        waiting: Why the last poll could not read the file, or "".
        whole: After a final poll, what ``read_cld`` gives.
    """

    def __init__(self, path: StrPath, **options: Any) -> None:
        self._path, self._options = path, options
        self._given: Measurement | None = None
        self.whole: Measurement | None = None
        self.waiting = ""

    def poll(self, *, final: bool = False) -> News | None:
        """Return the frames that have been finished since the last poll, if there are any."""
        try:
            data = read_cld(self._path, **self._options)
        except InputError as error:
            if final:
                raise
            self.waiting = str(error)
            return None
        self.waiting, self.whole = "", data if final else None
        if not final and data.problems[-1]:
            data = data.part(slice(-1))
        old, self._given = self._given, data
        if old is None:
            return News(data, False)
        start = data.part(slice(len(old.times)))
        pairs = ((getattr(old, n), getattr(start, n)) for n in ("edges", "counts", "times"))
        if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            return News(data, True)
        new = data.part(slice(len(old.times), None))
        return News(new, False) if new.problems else None
