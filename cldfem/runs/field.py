"""A field's checkpoint: one file, which any number of ranks can read.

The file is a line of JSON, padded to a multiple of 8 bytes, and then little-endian doubles with a
row for each vertex: three coordinates that identify it, the sink, and the density at each radius.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.spatial import cKDTree

from cldfem._types import Floats
from cldfem.balance.field.population import PopulationField
from cldfem.errors import InputError
from cldfem.parallel import collective, on_root, sum_over

_FORMAT, _VERSION = "cldfem field", 1
_BLOCK = 500_000  # values at a time
_LONGEST_HEADER = 10_000_000


def save_field(path: str | os.PathLike[str], field: PopulationField) -> None:
    """Write a field's density, time and totals; a file is replaced only when whole. Collective."""
    _check(field)
    comm, state, places = field.comm, field.snapshot(), field.splitting.places
    path = Path(comm.bcast(path))
    partial, keys = path.with_name(f".{path.name}.partial"), places.centres()
    header = {"format": _FORMAT, "version": _VERSION, "vertices": places.total}
    header |= {name: state[name].tolist() for name in ("radius", "totals")}
    header["sums"] = sum_over(comm, state["density"].sum(axis=1)).tolist()
    line = comm.bcast(json.dumps(header).encode())
    line += b" " * (-(len(line) + 1) % 8) + b"\n"
    width, before = 4 + len(state["radius"]), sum(comm.allgather(places.count)[: comm.rank])
    try:
        on_root(comm, lambda: partial.write_bytes(line))
        file = MPI.File.Open(comm, str(partial), MPI.MODE_WRONLY)  # type: ignore[arg-type]
        try:
            with collective(comm):
                for first in range(0, places.count, step := 1 + _BLOCK // width):
                    parts = (keys, state["sink"][None], state["density"])
                    rows = np.vstack([part[:, first : first + step] for part in parts]).T
                    data = np.ascontiguousarray(rows, dtype="<f8")
                    file.Write_at(len(line) + 8 * width * (before + first), data.view(np.uint8))
            file.Sync()
        finally:
            file.Close()
        comm.barrier()
        on_root(comm, lambda: _publish(partial, path, len(line) + 8 * width * places.total))
    except (OSError, MPI.Exception) as error:
        on_root(comm, lambda: partial.unlink() if partial.is_file() else None)
        raise InputError(
            f"cannot write {path}: {getattr(error, 'strerror', None) or error}"
        ) from None


def _publish(partial: Path, path: Path, size: int) -> None:
    if partial.stat().st_size != size:
        raise OSError("the disk took only a part of it")
    partial.replace(path)


def load_field(path: str | os.PathLike[str], field: PopulationField) -> None:
    """Put what ``save_field`` wrote into a field on the same meshes, on any ranks. Collective.

    Vertices are matched by position, so it does not matter how the mesh was numbered or shared.
    """
    _check(field)
    comm, places, state = field.comm, field.splitting.places, field.snapshot()
    keys = places.centres()
    with collective(comm):
        header, table = _open(Path(path))
        if header["vertices"] != places.total:
            raise InputError(
                f"{path} is of a mesh with {header['vertices']:,} vertices, not {places.total:,}"
            )
        values, found = np.empty((table.shape[1] - 4, places.count)), np.zeros(places.count, bool)
        sink, tree = np.empty(places.count), cKDTree(keys.T)
        for first in range(0, len(table) if places.count else 0, step := 1 + _BLOCK // len(values)):
            rows = table[first : first + step]
            near = tree.query(np.nan_to_num(rows[:, :3]), distance_upper_bound=1e-9 * places.extent)
            mine = near[1] < places.count
            index = near[1][mine]
            sink[index], values[:, index], found[index] = rows[mine, 3], rows[mine, 4:].T, True
        if not found.all():
            raise InputError(f"{path} is of another mesh: it lacks {places.where(~found)}")
    sums = sum_over(comm, values.sum(axis=1))
    if not np.allclose(sums, header["sums"], rtol=1e-9, atol=0) or (
        header["totals"].shape != state["totals"].shape
    ):
        raise InputError(f"{path} is damaged: its densities do not have the sums that it records")
    field.restore(header | {"density": values, "sink": sink})


def _check(field: object) -> None:
    if not isinstance(field, PopulationField):
        raise InputError("give the checkpoint's path, and then the PopulationField")


def _open(path: Path) -> tuple[dict[str, Any], Floats]:
    try:
        with path.open("rb") as file:
            line = file.readline(_LONGEST_HEADER)
        header = json.loads(line)
        if header["format"] != _FORMAT:
            raise ValueError
        if header["version"] == _VERSION:
            header |= {k: np.array(header[k], dtype=float) for k in ("radius", "totals", "sums")}
            shape = (header["vertices"], 4 + len(header["sums"]))
            return header, np.memmap(path, "<f8", "r", len(line), shape)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is not a whole checkpoint of a field") from None
    raise InputError(f"{path} has format version {header['version']}, and needs a newer cldfem")
