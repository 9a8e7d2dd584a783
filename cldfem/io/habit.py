"""A habit's words, as in ``--habit`` and case files, and the files that hold a solid."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cldfem._types import Floats
from cldfem.errors import CldfemWarning, InputError
from cldfem.io.columns import read_columns
from cldfem.io.text import StrPath, open_input, text_blocks
from cldfem.kernels import Box, Cylinder, Polyhedron, Spheroid
from cldfem.kernels.habit import Habit

MESH_BYTES = 128 * 2**20
FORMS = "spheroid ETA, box A B C, cylinder ETA or hull FILE"
_NUMBERS = {"spheroid": (Spheroid, 1), "box": (Box, 3), "cylinder": (Cylinder, 1)}
_DENT = 0.02  # of the thickness


def read_habit(words: str | Sequence[str], *, sampling: str, folder: StrPath = "") -> Habit:
    """Return the kernel of ``spheroid ETA``, ``box A B C``, ``cylinder ETA`` or ``hull FILE``.

    Args:
        words: One text, or its words.
        sampling: As for ``Spheroid``.
        folder: Where a relative FILE is. It is STL, OBJ, or a table with the columns x, y and z.
    """
    text = words if isinstance(words, str) else " ".join(map(str, words))
    name, rest = [*text.strip().split(maxsplit=1), "", ""][:2]
    name = name.lower()
    if name == "hull" and rest:
        return _read_hull(Path(folder, re.sub(r"""^(["'])(.*)\1$""", r"\2", rest)), sampling)
    try:
        kind, count = _NUMBERS[name]
        numbers = [float(word) for word in rest.split()]
    except (KeyError, ValueError):
        count, numbers = -1, []
    if len(numbers) != count:
        hint = ", with a point for decimals" if "," in rest else ""
        raise InputError(f"a habit is {FORMS}{hint}; not {text[:80]!r}")
    return kind(*numbers, sampling=sampling)


def _read_hull(path: Path, sampling: str) -> Polyhedron:
    if path.suffix.lower() in (".stl", ".obj"):
        points, surface = _read_mesh(path)
    else:
        columns = read_columns(path, "x", ("y", "z"))
        if len(columns) < 3:
            raise InputError(f"{path}: a table of points needs the columns x, y and z")
        points = surface = np.column_stack([columns[name] for name in "xyz"])
    try:
        kernel = Polyhedron(points, sampling=sampling)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    kernel.label = f"hull {path.name}"
    if (dent := kernel.depth(surface)) > _DENT:
        message = (
            f"{path}: the solid is concave, with points up to {dent:.0%} of its thickness inside "
            "its convex hull. The hull is used, which has more volume and splits no chords"
        )
        warnings.warn(message, CldfemWarning, stacklevel=3)
    return kernel


def _read_mesh(path: Path) -> tuple[Floats, Floats]:
    """Return a mesh's vertices, and the middle of each face."""
    from trimesh.exchange import obj, stl  # slow to import, and seldom needed

    kind = path.suffix[1:].upper()
    with open_input(path, MESH_BYTES) as stream:
        data = stream.read()
        # A binary STL file is 84 bytes, and 50 for each triangle that its header counts.
        if kind == "OBJ" or len(data) != 84 + 50 * int.from_bytes(data[80:84], "little"):
            try:
                data = "".join(text_blocks(stream)).encode()
            except InputError:
                raise InputError(f"this {kind} file is cut short, or of another format") from None
        try:
            with np.errstate(all="ignore"):
                if kind == "STL":
                    loaded = stl.load_stl(io.BytesIO(data))
                else:
                    loaded = obj.load_obj(io.BytesIO(data), skip_materials=True)
                parts = list(loaded["geometry"].values()) if "geometry" in loaded else [loaded]
                points = [np.asarray(part["vertices"], dtype=float) for part in parts]
                middles = [
                    corners[np.asarray(part["faces"])].mean(axis=1) if "faces" in part else corners
                    for part, corners in zip(parts, points, strict=True)
                ]
                return np.vstack(points), np.vstack(middles)
        except Exception:  # the parsers raise whatever a damaged file leads them to
            raise InputError(f"no solid can be read from this {kind} file") from None
