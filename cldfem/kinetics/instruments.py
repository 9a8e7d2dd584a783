"""What a probe or a particle sizer would read from a model's PSDs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
from dolfinx import fem

from cldfem._types import Floats
from cldfem.kernels import Kernel, Optics
from cldfem.kinetics.series import Chords, Series, SizeClasses
from cldfem.probe.operator import ChordOperator
from cldfem.psd import spaces
from cldfem.psd.statistics import diameter_factor, table_moment, table_undersize


class Instruments:
    """Reads the PSDs of these shapes, on any space. Collective on the PSDs' communicator."""

    def __init__(self, kernels: Sequence[Kernel], optics: Optics | None) -> None:
        self.kernels, self._optics = kernels, optics
        self._operators: dict[tuple[Series, int], ChordOperator] = {}
        self._tabulated: dict[Any, tuple[Floats, fem.Function, np.ndarray]] = {}

    def read(self, series: Series, psds: Sequence[fem.Function]) -> Floats:
        """Return one row of a series, from a PSD of each shape."""
        if isinstance(series, Chords):
            return np.sum(
                [self._operator(series, i, p).apply(p) for i, p in enumerate(psds)], axis=0
            )
        assert isinstance(series, SizeClasses)
        below, total = np.zeros_like(series.cuts), 1e-300
        for kernel, psd in zip(self.kernels, psds, strict=True):
            radius, density = spaces.tabulate(psd)
            if volume := kernel.volume_factor * float(table_moment(radius, density, 3)):
                cuts = series.cuts / diameter_factor(kernel.volume_factor)
                below += volume * table_undersize(radius, density, 3, cuts)
                total += volume
        return below / total

    def function(self, key: Any, radius: Floats, density: Floats) -> fem.Function:
        """Return a table as a function, which is the same one for a ``key`` and these radii."""
        if key not in self._tabulated or not np.array_equal(self._tabulated[key][0], radius):
            V = spaces.space_on(MPI.COMM_SELF, radius)
            self._tabulated[key] = radius, fem.Function(V), spaces.dof_nodes(V, radius)
        _, function, nodes = self._tabulated[key]
        function.x.array[:] = density[nodes]
        return function

    def close(self) -> None:
        """Free the operators."""
        while self._operators:
            self._operators.popitem()[1].destroy()

    def _operator(self, series: Chords, shape: int, psd: fem.Function) -> ChordOperator:
        V, known = psd.function_space, self._operators.get((series, shape))
        if known is None or known.V is not V:
            if known is not None:
                self._operators.pop((series, shape)).destroy()
            known = ChordOperator(V, self.kernels[shape], series.edges, optics=self._optics)
            self._operators[series, shape] = known
        return known
