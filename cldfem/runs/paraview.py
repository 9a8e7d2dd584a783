"""PSDs from a user's time loop, as a time series that ParaView opens."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from mpi4py import MPI

# isort: split
from dolfinx import fem

from cldfem._petsc import Owner
from cldfem.errors import InputError
from cldfem.io.vtk import TimeSeries
from cldfem.parallel import collective
from cldfem.psd import spaces


class HistoryWriter(Owner):
    """Write PSDs as a ``.pvd`` file, with one small file for each time in a folder beside it.

    The series can be opened after every ``write``, so a run that is killed keeps its history, and
    it is the same for any number of ranks. Construction and ``write`` are collective.

    Args:
        comm: The ranks that share the PSDs; the first of them writes.
        path: A file name that ends in ``.pvd``. An earlier series of that name is replaced.
    """

    def __init__(self, comm: MPI.Comm, path: str | Path) -> None:
        self._comm, self._time = comm, -math.inf
        with collective(comm):
            self._series = TimeSeries(Path(path)) if comm.rank == 0 else None

    def write(self, time: float, psds: fem.Function | Mapping[str, fem.Function]) -> None:
        """Add one time, later than the last.

        Args:
            time: The time of these PSDs.
            psds: A function, or several by name, which must share a function space.
        """
        if not self._time < time < math.inf:
            raise InputError(f"the times of a history must be finite and increase, got {time:g}")
        named = psds if isinstance(psds, Mapping) else {psds.name: psds}
        tables = {name: spaces.tabulate(psd) for name, psd in named.items()}
        radii = [radius for radius, _ in tables.values()]
        if not radii or not all(np.array_equal(radius, radii[0]) for radius in radii):
            raise InputError("write takes one or more PSDs in one function space")
        fields = {name: values for name, (_, values) in tables.items()}
        with collective(self._comm):
            if self._series is not None:
                self._series.append(time, radii[0], fields)
        self._time = time
