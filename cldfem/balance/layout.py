"""The distributed vector of a TS, and the whole state that the terms work on.

The whole state has, for each shape, the PSD at the grid's nodes and then its counters; scalars such
as the concentration come last. A rank's part of the vector has the same in the same order, but only
its own cells, in the basis of the user's space. The first rank alone fills counters and scalars.

A stiff solution that follows a programme needs the rates' derivative by time, which PETSc's
Rosenbrock methods lack. A last unknown of the vector, whose rate is 1, gives that a column.
"""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from cldfem._petsc import Owner
from cldfem._types import Floats
from cldfem.balance.grid import COUNTERS, ESCAPED
from cldfem.balance.state import Cells

IGNORED = 1e150  # the size of an unknown whose error is to have no bearing on the steps


class Layout(Owner):
    """The maps between the two. All methods are collective, apart from ``rows``.

    Args:
        cells: The mesh.
        shapes: The number of PSDs.
        scalars: The number of scalars.
        simple: Whether the vector has only the first three counters, and no clock.

    Attributes:
        vector: The unknowns.
    """

    def __init__(self, cells: Cells, shapes: int, scalars: int, simple: bool) -> None:
        counters, scalars = (ESCAPED + 1, scalars) if simple else (COUNTERS, scalars + 1)
        self._comm = comm = cells.comm
        grid, nodes = cells.grid, cells.grid.degree + 1
        dofs = np.arange(cells.dofs.size).reshape(-1, nodes) if cells.continuous else cells.dofs
        strides = np.array([dofs.size + counters, grid.size + COUNTERS])
        local, whole = (int(size) for size in shapes * strides + scalars)
        starts = np.arange(shapes)[:, None] * strides
        mine = starts[:, 0, None, None] + dofs
        theirs = starts[:, 1, None, None] + cells.index[:, None] * nodes + np.arange(nodes)
        others = [
            np.append(starts[:, k, None] + size + np.arange(counters), end + np.arange(-scalars, 0))
            for k, (size, end) in enumerate([(dofs.size, local), (grid.size, whole)])
        ]
        if comm.rank:
            others = [other[:0] for other in others]
        self._cell_of = np.full(local, -1)
        self._cell_of[mine] = theirs[..., :1]
        self._cell_of[others[0]] = others[1]
        offset = comm.scan(local) - local
        to_dofs = _entries(cells.to_dofs, mine, theirs, *others)
        to_nodes = _entries(cells.to_nodes, theirs, offset + mine, others[1], offset + others[0])
        to_nodes = [np.concatenate(part) for part in zip(*comm.allgather(to_nodes), strict=True)]
        self._sizes, self._parts = (local, whole), (_csr(to_dofs, local), _csr(to_nodes, whole))
        values, columns, rows = self._parts[0]
        # Each rank has a copy of the whole state, so that one product is the gather.
        self._collect = self._matrix((values, columns + comm.rank * whole, rows), local, whole)
        self._spread = self._matrix(self._parts[1], whole, local)
        self.vector = self._own(self._collect.createVecLeft())
        self._array = np.zeros(whole)
        self._state, self._clock = np.split(self._array, [whole - (not simple)])
        self._whole = self._own(PETSc.Vec().createWithArray(self._array, (whole, None), comm=comm))

    def gather(self, vector: PETSc.Vec) -> Floats:
        """Return the whole state that a vector holds, in an array that the next call reuses."""
        self._spread.mult(vector, self._whole)
        return self._state

    def scatter(self, whole: Floats | float, vector: PETSc.Vec) -> None:
        """Set a vector to a whole state or its rate, of which this rank's cells are read."""
        self._state[...] = whole
        if len(self._clock):
            self._clock[0] = 1.0
        self._collect.mult(self._whole, vector)

    def by_cell(self, whole: Floats) -> Floats:
        """For each of this rank's unknowns, return what ``whole`` has first in its cell."""
        return np.concatenate([whole, (IGNORED,)])[self._cell_of]

    def rows(self, jacobian: Any, by_time: Floats | None = None) -> sparse.csr_matrix:
        """Return this rank's rows of the vector's Jacobian, from the whole state's, or zeros."""
        (collect, spread), size = self._as_scipy, len(self._state)
        if jacobian is None:
            return 0 * collect @ spread
        rows = jacobian @ spread[:size]
        if by_time is not None and len(self._clock):
            rows += sparse.csr_matrix(by_time[:, None]) @ spread[size:]
        rows = collect[:, :size] @ rows
        rows.sort_indices()
        return rows

    def matrix(self, rows: sparse.csr_matrix | None = None) -> PETSc.Mat:
        """Return a new square matrix of these rows; by default the identity."""
        local = self._sizes[0]
        if rows is None:
            diagonal = np.arange(*self.vector.getOwnershipRange())
            return _aij((np.ones(local), diagonal, np.arange(local + 1)), local, local, self._comm)
        return _aij((rows.data, rows.indices, rows.indptr), local, local, self._comm)

    @cached_property
    def _as_scipy(self) -> list[sparse.csr_matrix]:
        local, whole = self._sizes
        shapes = [(local, whole), (whole, self.vector.getSize())]
        return [sparse.csr_matrix(p, shape=s) for p, s in zip(self._parts, shapes, strict=True)]

    def _matrix(self, parts: tuple[np.ndarray, ...], rows: int, columns: int) -> PETSc.Mat:
        return self._own(_aij(parts, rows, columns, self._comm))


def _aij(parts: tuple[np.ndarray, ...], rows: int, columns: int, comm: Any) -> PETSc.Mat:
    values, indices, starts = parts
    csr = (starts.astype(PETSc.IntType), indices.astype(PETSc.IntType), values)
    return PETSc.Mat().createAIJ(((rows, None), (columns, None)), csr=csr, comm=comm)


def _entries(blocks: Floats, *indices: np.ndarray) -> list[np.ndarray]:
    """Values, rows and columns: of blocks at the first two indices, and of ones at the others."""
    rows, columns, *ones = indices
    parts = np.broadcast_arrays(blocks, rows[..., None], columns[..., None, :])
    return [np.append(a, b) for a, b in zip(parts, [np.ones(len(ones[0])), *ones], strict=True)]


def _csr(entries: list[np.ndarray], count: int) -> tuple[np.ndarray, ...]:
    values, rows, columns = entries
    order = np.lexsort((columns, rows))
    return values[order], columns[order], rows[order].searchsorted(np.arange(count + 1))
