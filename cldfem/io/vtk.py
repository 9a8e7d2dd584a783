"""PSD histories in VTK's XML formats, which ParaView opens."""

import base64
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from numpy.typing import ArrayLike

from cldfem.errors import InputError

Values = ArrayLike | Iterator[ArrayLike]
_SERIES_HEAD = b"""<?xml version="1.0" encoding="utf-8"?>
<!-- cldfem format version 1 -->
<VTKFile type="Collection" version="0.1">
<Collection>
"""
_SERIES_TAIL = b"</Collection>\n</VTKFile>\n"


def write_history(
    path: str | Path, times: ArrayLike, radius: ArrayLike, fields: Mapping[str, Values]
) -> None:
    """Write PSDs through time as one rectilinear grid, with the radius on x and the time on y.

    Args:
        path: A file name that ends in ``.vtr``.
        times: The time of each frame. Unless they increase, y is the frame's number instead.
        radius: The nodes, ascending; one that is repeated carries a jump.
        fields: For each name, values of shape (frames, nodes); NaN where there are none. An
            iterator gives them a few frames at a time, so that they need not fit in memory.
    """
    if Path(path).suffix != ".vtr":
        raise InputError(f"{path}: ParaView knows this format by the ending .vtr")
    x, y = np.asarray(radius, dtype=float), np.asarray(times, dtype=float)
    if not (np.isfinite(y).all() and (np.diff(y) > 0).all()):
        y = np.arange(len(y), dtype=float)
    extent = f"0 {len(x) - 1} 0 {len(y) - 1} 0 0"
    root = Element(
        "VTKFile",
        type="RectilinearGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    grid = SubElement(root, "RectilinearGrid", WholeExtent=extent)
    arrays: list[tuple[str, int, Iterable[ArrayLike]]] = []

    def add(parent: Element, name: str, size: int, chunks: Iterable[ArrayLike]) -> str:
        name = "".join(c if c.isprintable() else " " for c in name)  # XML forbids the others
        words = {"type": "Float64", "Name": name, "NumberOfTuples": str(size), "format": "binary"}
        SubElement(parent, "DataArray", words).text = "\0"  # where the values will stand
        arrays.append((name, size, chunks))
        return name

    add(SubElement(grid, "FieldData"), "cldfem_format_version", 1, [1])
    piece = SubElement(grid, "Piece", Extent=extent)
    points = SubElement(piece, "PointData")
    for name, values in fields.items():
        if not isinstance(values, Iterator) and np.shape(values) != (len(y), len(x)):
            raise InputError(f"{name!r} has shape {np.shape(values)}, not {(len(y), len(x))}")
        chunks = values if isinstance(values, Iterator) else [values]
        points.attrib.setdefault("Scalars", add(points, name, len(x) * len(y), chunks))
    axes = SubElement(piece, "Coordinates")
    for name, nodes in (("radius", x), ("time", y), ("z", np.zeros(1))):
        add(axes, name, len(nodes), [nodes])
    *texts, end = tostring(root, encoding="utf-8", xml_declaration=True).split(b"\0")
    with open(path, "wb") as stream:
        for text, array in zip(texts, arrays, strict=True):
            stream.write(text)
            stream.writelines(_encoded(*array))
        stream.write(end)


class TimeSeries:
    """A ``.pvd`` file that lists one ``.vtr`` file for each time, and is whole after each."""

    def __init__(self, path: Path) -> None:
        if path.suffix != ".pvd":
            raise InputError(f"{path}: ParaView knows a time series by the ending .pvd")
        self._path, self._count = path.absolute(), 0
        self._folder = self._path.with_name(f"{path.stem}_frames")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._path.write_bytes(_SERIES_HEAD + _SERIES_TAIL)
            for old in self._folder.iterdir():
                if re.fullmatch(r"\d{6,}\.vtr", old.name):
                    old.unlink()
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror})") from None

    def append(self, time: float, radius: ArrayLike, fields: Mapping[str, ArrayLike]) -> None:
        """Add the values of each field at the radii."""
        frame = self._folder / f"{self._count:06d}.vtr"
        entry = Element(
            "DataSet", timestep=repr(float(time)), file=f"{self._folder.name}/{frame.name}"
        )
        # A line chart takes its x axis from an array.
        rows = {**fields, "radius": fields.get("radius", radius)}
        try:
            write_history(frame, [0], radius, {name: np.atleast_2d(v) for name, v in rows.items()})
            with self._path.open("r+b") as stream:
                stream.seek(-len(_SERIES_TAIL), os.SEEK_END)
                stream.write(tostring(entry) + b"\n" + _SERIES_TAIL)
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written ({error.strerror})") from None
        self._count += 1


def _encoded(name: str, size: int, chunks: Iterable[ArrayLike]) -> Iterator[bytes]:
    """Yield an array's length in bytes and its values as one run of base64, piece by piece."""
    rest, count = (8 * size).to_bytes(8, "little"), 0
    for chunk in chunks:
        values = np.asarray(chunk, dtype="<f8")
        rest, count = rest + values.tobytes(), count + values.size
        whole = len(rest) - len(rest) % 3
        yield base64.b64encode(rest[:whole])
        rest = rest[whole:]
    if count != size:
        raise InputError(f"{name!r} has {count} values, not {size}")
    yield base64.b64encode(rest)
