"""The radius mesh and the probe's blind range, as the runs take them from the channels."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.kernels import Kernel, Spheroid
from cldfem.kernels.habit import radius_range
from cldfem.parallel import on_root
from cldfem.psd import spaces

# isort: split
from dolfinx import fem

BLIND_BELOW_UM = 10.0  # probes that lose short chords lose them below this
_MAX_ENTRIES = 300_000_000


def blind_range(edges: Floats) -> float | None:
    """Return ``blind_below``; channels that do not span it may be in any unit, and get None."""
    return BLIND_BELOW_UM if edges[0] < BLIND_BELOW_UM < edges[-1] else None


def check_size(cells: int, channels: int) -> None:
    """Refuse an operator that would not fit in memory."""
    if cells * channels > _MAX_ENTRIES:
        raise InputError(
            f"{cells:,} cells times {channels:,} channels is over the limit of {_MAX_ENTRIES:,}"
        )


@dataclass(frozen=True)
class Setting:
    """A radius mesh."""

    radius: tuple[float, float]
    cells: int
    spacing: str

    def space(self, comm: MPI.Comm) -> fem.FunctionSpace:
        """Create the function space. Collective."""
        return spaces.radius_space(comm, *self.radius, cells=self.cells, spacing=self.spacing)

    def record(self) -> dict[str, Any]:
        """Return the mesh as it goes into run.json."""
        return {"radius_um": self.radius, "cells": self.cells, "spacing": self.spacing}


def choose(
    edges: Floats,
    comm: MPI.Comm,
    *,
    kernel: Kernel | None = None,
    radius: tuple[float, float] | None = None,
    cells: int | None = None,
    spacing: str = "log",
) -> Setting:
    """Fill in the defaults. Collective.

    The particles' widths run over the range of the channels. Without a kernel they are spheroids,
    whose width is 2r at any eta.
    """
    low, high = (
        radius_range(kernel or Spheroid(1, sampling="width"), edges) if radius is None else radius
    )
    if not 0 < low < high < math.inf:
        raise InputError(f"radius needs 0 < MIN < MAX, not {low:g} {high:g}")
    if cells is None:
        cells = max(100, round(100 * math.log10(high / low) / 3))
    if not isinstance(cells, numbers.Integral) or cells < 4:
        raise InputError(f"cells must be a whole number from 4 on, not {cells!r}")
    check_size(cells, len(edges) - 1)
    if comm.size > 1:
        # Older DOLFINx compiles each element; groups that did so at once would wait on a lock.
        on_root(comm, lambda: bool(spaces.radius_space(MPI.COMM_SELF, 1, 2, cells=1)))
    return Setting((float(low), float(high)), int(cells), spacing)
