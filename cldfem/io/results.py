"""The result folder: written all or nothing, and read back."""

import csv
import json
import math
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cldfem.errors import InputError
from cldfem.io import swap
from cldfem.io.swap import RECORD
from cldfem.io.tables import Columns, format_rows, header, read_table
from cldfem.io.text import StrPath

FORMAT_VERSION = 1
# What `forward` and `simulate` make for other commands to read or be compared with.
_DATA = re.compile(r"cld\.csv|true_(psd|summary|nucleation)\.(csv|vtr)")


class StagedFolder:
    """Where a run's files gather until all of them are written."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.record: dict[str, Any] = {}

    def path(self, name: str) -> Path:
        """Return where to write the file that will be published under this name."""
        return self._folder / name

    def write_table(self, name: str, columns: Columns) -> None:
        """Write a CSV table; see ``tables.format_rows``."""
        with self.path(name).open("wb") as stream:
            stream.writelines([header(columns), format_rows(columns)])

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
        if Path(out).is_dir():
            with swap.locked(Path(out)):
                swap.recover(Path(out))
    except OSError as error:
        raise _cannot_write(out, error) from None


@contextmanager
def staged_results(out: StrPath) -> Iterator[StagedFolder]:
    """Gather a run's files, and publish them together in ``out`` if the block ends cleanly.

    They take the place of an earlier run's files. Those of the same command are dropped. Those of
    another command, and foreign files whose names are needed, move to a folder ``earlier-N``.
    A file that the record names as an input stays. Call it on one rank only.
    """
    folder = Path(out)
    created = [p for p in (folder, *folder.parents) if not os.path.lexists(p)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with swap.workspace(folder) as work:
            staged = StagedFolder(work / "new")
            yield staged
            with swap.locked(folder):
                _publish(work, staged.record)
    except OSError as error:
        raise _cannot_write(out, error) from None
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()  # Succeeds only if nothing was published.


def _publish(work: Path, record: dict[str, Any]) -> None:
    folder = work.parent
    swap.recover(folder)
    files = sorted(set(os.listdir(work / "new")) - {RECORD})
    inputs = set(_files_named_in(record, folder))
    content = {"format_version": FORMAT_VERSION} | record | {"files": files}
    (work / "new" / RECORD).write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
    try:
        earlier = _read_record(folder)
    except InputError:
        earlier = {"files": []}
    rerun = "format_version" in earlier and earlier.get("command") == record.get("command")
    stale = set(earlier["files"]) - inputs
    spent = {RECORD, *stale} if rerun else set()
    data = set(filter(_DATA.fullmatch, os.listdir(folder))) - inputs
    swap.exchange(work, leaving=stale | data if "cld.csv" in files else stale - data, spent=spent)


def _files_named_in(value: Any, folder: Path) -> Iterator[str]:
    """Yield the names of the folder's files that a record's settings point to."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _files_named_in(item, folder)
    elif isinstance(value, str) and os.path.isfile(value):
        path = Path(value).resolve()
        if path.parent.samefile(folder):
            yield path.name


def _read_record(folder: Path) -> dict[str, Any]:
    path = folder / RECORD
    try:
        record = json.loads(path.read_text(encoding="utf-8-sig"))
        version, files = record["format_version"], record.get("files", [])
        # A name with a path in it could make a later run move files outside the folder.
        record["files"] = [name for name in files if name.strip(".") and "/" not in name]
    except OSError as error:
        raise InputError(f"{folder} is not a result folder: {RECORD}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or was not written by cldfem") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this cldfem reads version "
            f"{FORMAT_VERSION}; upgrade cldfem"
        )
    return dict(record)


@dataclass(frozen=True, eq=False)
class Results:
    """The content of a result folder.

    Attributes:
        run: What run.json holds.
        tables: Each CSV file by its stem, as a mapping from column name to array. ``results[stem]``
            is short for ``results.tables[stem]``.
    """

    run: dict[str, Any]
    tables: dict[str, dict[str, NDArray[Any]]]

    def __getitem__(self, stem: str) -> dict[str, NDArray[Any]]:
        """Return one table."""
        return self.tables[stem]


def read_results(folder: StrPath) -> Results:
    """Read a result folder back. Empty numbers are NaN; names are as the user wrote them."""
    folder = Path(folder)
    if not (folder / RECORD).exists():
        with suppress(OSError), swap.locked(folder):
            swap.recover(folder)
    record = _read_record(folder)
    tables = {}
    for path in (folder / name for name in record["files"] if name.endswith(".csv")):
        try:
            tables[path.stem] = read_table(path)
        except FileNotFoundError:
            continue  # Users delete the large tables that they do not need.
        except (OSError, UnicodeError, csv.Error) as error:
            raise InputError(f"{path}: cannot be read ({error})") from None
    return Results(record, tables)
