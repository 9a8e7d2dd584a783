"""Write a result folder, all or nothing, and lose nothing that cldfem cannot make again."""

import json
import math
import os
import re
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cldfem.errors import InputError
from cldfem.io import swap
from cldfem.io.results import FORMAT_VERSION, read_record
from cldfem.io.spool import Rows, Spool
from cldfem.io.swap import RECORD
from cldfem.io.text import StrPath

Spools = Mapping[str, tuple[Spool, int]]  # each table, and the number of its pieces
Writers = Mapping[str, Callable[[Path], object]]
Mark = dict[str, int]
# What `forward`, `simulate` and `calibrate` make for other commands to read or be compared with.
_DATA = re.compile(r"cld\.csv|probe\.toml|true_(psd|summary|nucleation|solution)\.(csv|vtr)")


class StagedFolder:
    """Where a run's files gather until all of them are written."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.marks: dict[str, Mark] = {}  # of the files that need not be read again
        self.record: dict[str, Any] = {}
        self.shelf: Path | None = None

    def path(self, name: str) -> Path:
        """Return where to write the file that will be published under this name."""
        return self._folder / name

    def write(self, name: str, blocks: Iterable[Rows]) -> None:
        """Write a file through to the disk."""
        self.marks[name] = append(self.path(name), blocks)
        swap.flush(self.path(name))

    def write_run(self, record: Mapping[str, Any]) -> None:
        """Set the content of run.json. The format version and the list of files are added."""
        self.record = plain(record)


def plain(value: Any) -> Any:
    """Reduce a value to what strict JSON holds, which has no NaN or infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _cannot_write(out: StrPath, error: OSError) -> InputError:
    return InputError(f"cannot write results to {out}: {error.strerror or error} (see --out)")


def nearest_folder(out: StrPath) -> Path:
    """Return the folder itself or, if it is still to be made, the nearest one above it."""
    return next(p for p in (Path(out), *Path(out).absolute().parents) if os.path.lexists(p))


def check_writable(out: StrPath) -> None:
    """Refuse a folder that results could not be written to. Creates nothing that lasts."""
    try:
        nearest = nearest_folder(out)
        if not nearest.is_dir():
            raise NotADirectoryError(f"{nearest} is not a folder")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise _cannot_write(out, error) from None


@contextmanager
def staged_results(out: StrPath) -> Iterator[StagedFolder]:
    """Gather a run's files, and publish them together in ``out`` if the block ends cleanly.

    They take the place of an earlier run's files. Those of the same command are dropped if they are
    as it wrote them. All others, and foreign files whose names are needed, move to a folder
    ``earlier-N``. A file that the record names as an input stays. Call it on one rank only.
    """
    folder = Path(out)
    created = [p for p in (folder, *folder.parents) if not os.path.lexists(p)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with swap.workspace(folder) as work:
            staged = StagedFolder(work / "new")
            yield staged
            staged.shelf = _exchange(work, staged.record, staged.marks)
    except OSError as error:
        raise _cannot_write(out, error) from None
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()  # Succeeds only if nothing was published.


def publish(out: StrPath, tables: Spools, files: Writers, record: Mapping[str, Any]) -> Path | None:
    """Write a whole result folder, and return its new ``earlier-N`` if one was needed."""
    with staged_results(out) as folder:
        for stem, (spool, count) in tables.items():
            folder.write(f"{stem}.csv", spool.whole(count))
        for name, write in files.items():
            write(folder.path(name))
        folder.write_run(record)
    return folder.shelf


def mark(blocks: Iterable[Rows], before: Mark | None = None) -> Mark:
    """Return the size and checksum of some bytes, which may continue those marked ``before``."""
    size, crc = (before["bytes"], before["crc32"]) if before else (0, 0)
    for block in blocks:
        size, crc = size + len(block), zlib.crc32(block, crc)
    return {"bytes": size, "crc32": crc}


def append(path: Path, blocks: Iterable[Rows], before: Mark | None = None) -> Mark:
    """Add bytes to a file, which is new unless it was marked ``before``, and return its mark."""
    with path.open("ab" if before else "wb") as stream:
        return mark((block for block in blocks if stream.write(block)), before)


def mark_file(path: Path) -> Mark:
    """Return the size and checksum of a file."""
    with path.open("rb") as stream:
        return mark(iter(lambda: stream.read(2**20), b""))


def record_text(record: Mapping[str, Any], marks: Mapping[str, Mark]) -> str:
    """Return run.json. Its own mark is that of the text without it."""
    content = {"format_version": FORMAT_VERSION, **record, "files": sorted(marks)}
    content["written"] = dict(sorted(marks.items()))
    content["written"][RECORD] = mark([json.dumps(content).encode()])
    return json.dumps(content, indent=2) + "\n"


def _is_as_written(path: Path, record: Mapping[str, Any]) -> bool:
    """Without a mark to prove it, as in a folder of version 0.1.0, no file is."""
    try:
        marks = dict(record["written"])
        expected = marks.pop(path.name)
        if path.is_symlink() or not path.is_file():
            return False
        if path.name == RECORD:
            return path.read_text(encoding="utf-8") == record_text(record, marks)
        return bool(path.stat().st_size == expected["bytes"] and mark_file(path) == expected)
    except (OSError, KeyError, TypeError, ValueError):
        return False


def _exchange(work: Path, record: dict[str, Any], known: Mapping[str, Mark]) -> Path | None:
    folder = work.parent
    marks = {
        path.name: known.get(path.name) or mark_file(path) for path in (work / "new").iterdir()
    }
    (work / "new" / RECORD).write_text(record_text(record, marks), encoding="utf-8")
    inputs = set(_files_named_in(record, folder))
    earlier: dict[str, Any] = {}

    def leaving() -> set[str]:
        with suppress(InputError):
            earlier.update(read_record(folder))
        stale, data = (
            set(earlier.get("files", ())),
            set(filter(_DATA.fullmatch, os.listdir(folder))),
        )
        return (stale | data if "cld.csv" in marks else stale - data) - inputs

    def spent(path: Path) -> bool:
        rerun = earlier.get("command") == record.get("command")
        return rerun and path.name not in inputs and _is_as_written(path, earlier)

    return swap.exchange(work, leaving, spent)


def _files_named_in(value: Any, folder: Path) -> Iterator[str]:
    """Yield the names of the folder's files that a record's settings point to."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _files_named_in(item, folder)
    elif isinstance(value, str) and os.path.isfile(value):
        path = Path(value).resolve()
        if path.parent.samefile(folder):
            yield path.name
