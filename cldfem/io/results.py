"""Read a result folder back. Reading moves and deletes nothing."""

import csv
import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from cldfem.errors import InputError
from cldfem.io.spool import parse
from cldfem.io.swap import RECORD, displaced
from cldfem.io.tables import read_table
from cldfem.io.text import StrPath

FORMAT_VERSION = 1


def read_record(folder: Path) -> dict[str, Any]:
    """Return what a folder's run.json holds."""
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
    for _ in range(3):  # A writer may exchange the files meanwhile.
        places = displaced(Path(folder))
        try:
            results = _read(places)
            if results.run.get("following") or results.run == read_record(places[0]):
                return results
        except InputError:
            pass
    return _read(displaced(Path(folder)))


def _read(places: list[Path]) -> Results:
    record, tables = read_record(places[0]), {}
    for name in (name for name in record["files"] if name.endswith(".csv")):
        path = next((p / name for p in places if (p / name).exists()), places[0] / name)
        try:
            rows = _whole_rows(path, record) if record.get("following") else None
            tables[path.stem] = read_table(path) if rows is None else parse([rows])
        except FileNotFoundError:
            continue  # Users delete the large tables that they do not need.
        except (OSError, UnicodeError, csv.Error) as error:
            raise InputError(f"{path}: cannot be read ({error})") from None
    return Results(record, tables)


def _whole_rows(path: Path, record: dict[str, Any]) -> bytes | None:
    """Return as much of a growing table as the record vouches for; None if it has been edited."""
    mark = record["written"][path.name]
    with path.open("rb") as stream:
        rows = stream.read(mark["bytes"])
    return rows if zlib.crc32(rows) == mark["crc32"] else None
