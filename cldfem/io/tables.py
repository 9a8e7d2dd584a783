"""Write CSV tables, and read back those that cldfem wrote."""

import csv
import os
import re
from collections.abc import Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cldfem.errors import InputError
from cldfem.io.text import StrPath

Columns = Mapping[str, Any]

_NUMBER = "%.12g"
_ROWS_AT_ONCE = 50_000
_TEXT_COLUMNS = frozenset({"sample", "shape", "status", "name", "run"})
_WHOLE_COLUMNS = frozenset({"frame", "sweep", "used"})
# A leading apostrophe stops a spreadsheet from evaluating a cell. Text that already has one
# before a formula gets another, so that reading can always take exactly one off.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NEEDS_QUOTES = re.compile(r'[",\r\n\t]|;\s*[=+\-@]|^\s|\s$')


def _text_cell(text: str) -> str:
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _plain_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _number_cells(values: NDArray[Any]) -> list[str]:
    pattern = (_NUMBER if values.dtype.kind == "f" else "%d") + ","
    return (pattern * len(values) % tuple(values.tolist())).replace("nan", "").split(",")[:-1]


def _any_cell(value: Any) -> str:
    if isinstance(value, str):
        return _text_cell(value)
    return "" if value is None else _number_cells(np.array([value]))[0]


def _cells(values: NDArray[Any]) -> list[str]:
    """Format a column, each distinct value once: frames, radii and edges repeat a lot."""
    if values.dtype.kind not in "biuf":
        items = values.tolist()
        return list(map({item: _any_cell(item) for item in set(items)}.__getitem__, items))
    sample = values[:4096]
    if 2 * len(np.unique(sample)) > len(sample):
        return _number_cells(values)
    distinct, where = np.unique(values, return_inverse=True)
    return np.array(_number_cells(distinct), dtype=object)[where].tolist()


def header(names: Iterable[str]) -> bytes:
    """Return the header row of a table."""
    return (",".join(map(_text_cell, names)) + "\n").encode()


def format_rows(columns: Columns) -> bytes:
    """Return the rows of a table as UTF-8 CSV, without the header.

    Columns are broadcast against each other and flattened. Numbers get 12 significant digits, NaN
    and None become empty cells, and text is escaped so that no spreadsheet evaluates it.
    """
    if not columns:
        return b""
    arrays = [np.ravel(array) for array in np.broadcast_arrays(*map(np.asarray, columns.values()))]
    pieces = []
    for start in range(0, arrays[0].size, _ROWS_AT_ONCE):
        cells = [_cells(array[start : start + _ROWS_AT_ONCE]) for array in arrays]
        lines = "\n".join(map(",".join, zip(*cells, strict=True))) + "\n"
        pieces.append(lines.encode(errors="replace"))
    return b"".join(pieces)


def write_cld(
    path: StrPath, edges: ArrayLike, counts: ArrayLike, times: ArrayLike | None = None
) -> None:
    """Write CLDs in the native layout. A file already there is replaced only by a whole new one.

    Args:
        path: The CSV file.
        edges: The m + 1 channel edges, in um.
        counts: One frame of m counts, or frames by m.
        times: Each frame's time in s; may be left out for one frame.
    """
    edges, counts = np.asarray(edges, dtype=float), np.atleast_2d(np.asarray(counts, dtype=float))
    if edges.ndim != 1 or counts.shape[1:] != (edges.size - 1,):
        raise InputError(f"counts of shape {counts.shape} do not fit {edges.size} channel edges")
    clock = np.zeros(1) if times is None else np.ravel(np.asarray(times, dtype=float))
    if len(clock) != len(counts):
        raise InputError(f"{len(counts)} frames need as many times")
    names = ["time_s", "lower_um", "upper_um", "counts"][times is None :]
    partial = Path(path).with_name(f".{Path(path).name}.{os.getpid()}.partial")
    step = _ROWS_AT_ONCE // edges.size + 1
    try:
        with partial.open("wb") as stream:
            stream.write(header(names))
            for k in range(0, len(counts), step):
                values = [clock[k : k + step, None], edges[:-1], edges[1:], counts[k : k + step]]
                stream.write(format_rows(dict(zip(names, values[-len(names) :], strict=True))))
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
    finally:
        partial.unlink(missing_ok=True)


def _column(name: str, cells: tuple[str, ...]) -> NDArray[Any]:
    if name not in _TEXT_COLUMNS:
        try:
            if name in _WHOLE_COLUMNS and "" not in cells:
                return np.array(list(map(int, cells)), dtype=int)
            return np.array([float(cell) if cell else np.nan for cell in cells])
        except ValueError:
            pass
    return np.array(list(map(_plain_text, cells)), dtype=str)


def read_table(path: Path) -> dict[str, NDArray[Any]]:
    """Read a table that cldfem wrote: empty numbers as NaN, text as it was before escaping."""
    with path.open(encoding="utf-8-sig", newline="") as stream:
        rows = csv.reader(stream)
        names = list(map(_plain_text, next(rows, [])))
        parts = [[_column(name, ())] for name in names]
        while block := list(islice(rows, _ROWS_AT_ONCE)):
            if any(len(row) != len(names) for row in block):
                raise InputError(f"{path}: a row does not have the header's {len(names)} cells")
            for part, name, cells in zip(parts, names, zip(*block, strict=True), strict=True):
                part.append(_column(name, cells))
    return {name: np.concatenate(part[1:] or part) for name, part in zip(names, parts, strict=True)}
