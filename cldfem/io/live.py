"""A result folder that is kept current, at a cost that does not grow with its tables."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cldfem.io import publishing, swap
from cldfem.io.publishing import Mark, Spools, Writers
from cldfem.io.results import read_record
from cldfem.io.text import StrPath


class LiveFolder:
    """Publishes a folder once, and then only appends rows to it.

    run.json is replaced last, and says how many bytes of each table are whole. If anything else has
    touched the files, the folder is published anew, which shelves those that were edited.
    """

    def __init__(self) -> None:
        self._tables: Spools = {}
        self._marks: dict[str, Mark] = {}
        self._state: list[Any] | None = None

    def publish(
        self, out: StrPath, tables: Spools, files: Writers, record: Mapping[str, Any]
    ) -> Path | None:
        """Do as ``publishing.publish``, but keep the files that are not written this time."""
        folder, record, shelf = Path(out), publishing.plain(record), None
        known, self._state = self._state, None
        with suppress(OSError):
            names = {*files, *(f"{stem}.csv" for stem in tables)}
            foreign = any(os.path.lexists(folder / name) for name in names - self._marks.keys())
            if known == self._look(folder) and self._tables.keys() <= tables.keys() and not foreign:
                self._extend(folder, tables, files, record)
                self._state = self._look(folder)
        if self._state is None:
            shelf = publishing.publish(folder, tables, files, record)
            self._marks = read_record(folder)["written"]
            del self._marks[swap.RECORD]
            self._state = self._look(folder)
        self._tables = tables
        return shelf

    def _look(self, folder: Path) -> list[Any]:
        files = ((folder / name).lstat() for name in (swap.RECORD, *sorted(self._marks)))
        return [(file.st_dev, file.st_ino, file.st_size, file.st_mtime_ns) for file in files]

    def _extend(self, folder: Path, tables: Spools, files: Writers, record: Any) -> None:
        with swap.workspace(folder) as work:
            for stem, (spool, count) in tables.items():
                name, (earlier, done) = f"{stem}.csv", self._tables.get(stem, (None, 0))
                if earlier is spool and done <= count:
                    rows = spool.pieces(done, count)
                    self._marks[name] = publishing.append(folder / name, rows, self._marks[name])
                else:
                    self._marks[name] = publishing.append(work / "new" / name, spool.whole(count))
            for name, write in files.items():
                write(work / "new" / name)
                self._marks[name] = publishing.mark_file(work / "new" / name)
            text = publishing.record_text(record, self._marks)
            (work / "new" / swap.RECORD).write_text(text, encoding="utf-8")
            for name in sorted(os.listdir(work / "new"), key=lambda name: name == swap.RECORD):
                os.replace(work / "new" / name, folder / name)
