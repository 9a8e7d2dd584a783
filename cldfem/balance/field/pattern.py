"""Matrices on the places as arrays of their entries, and extremes over neighbouring places."""

from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before DOLFINx)

# isort: split
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from cldfem._petsc import Owner, Scope
from cldfem._types import Floats


class Pattern(Owner):
    """The sparsity that all integrals over the cells share. Most methods are collective.

    Attributes:
        diagonal: Where each of this rank's rows has its diagonal among the entries.
    """

    def __init__(self, form: Any) -> None:
        self._work = work = self._own(assemble_matrix(form))
        work.assemble()
        self._starts, self._columns, _ = work.getValuesCSR()
        first, last = work.getOwnershipRange()
        lengths, self._count = np.diff(self._starts), last - first
        rows = np.repeat(np.arange(first, last, dtype=PETSc.IntType), lengths)
        self.diagonal = np.flatnonzero(rows == self._columns)
        foreign = (self._columns < first) | (self._columns >= last)
        ghosts = np.unique(self._columns[foreign])
        local = self._columns - first
        local[foreign] = self._count + ghosts.searchsorted(self._columns[foreign])
        # Row k has every place's k-th neighbour, or its last once more.
        slots = np.minimum(np.arange(lengths.max(initial=1))[:, None], lengths - 1)
        self._neighbours = local[self._starts[:-1] + slots].astype(np.intp)
        self._padded = self._own(
            PETSc.Vec().createGhost(ghosts, (self._count, None), comm=work.getComm())
        )
        self._ghosts = len(ghosts)

    def assemble(self, form: Any) -> Floats:
        """Return the entries of a compiled bilinear form."""
        self._work.zeroEntries()
        assemble_matrix(self._work, form)
        self._work.assemble()
        return self._work.getValuesCSR()[2]  # type: ignore[no-any-return]

    def matrix(self) -> PETSc.Mat:
        """Return a new matrix, for ``fill``."""
        return self._own(self._work.duplicate())

    def fill(self, matrix: PETSc.Mat, entries: Floats) -> None:
        """Set the entries of a matrix."""
        matrix.setValuesCSR(self._starts, self._columns, entries)
        matrix.assemble()

    def transposed(self, entries: Floats) -> Floats:
        """Return the entries of the transpose."""
        self.fill(self._work, entries)
        with Scope() as scope:
            return scope.own(self._work.transpose(PETSc.Mat())).getValuesCSR()[2]  # type: ignore[no-any-return]

    def times(self, entries: Floats, values: Floats) -> Floats:
        """Return the product of a matrix with values by place."""
        self.fill(self._work, entries)
        with Scope() as scope:
            x, product = (scope.own(vector) for vector in self._work.createVecs())
            x.setArray(values)
            self._work.mult(x, product)
            return product.array_r.copy()  # type: ignore[no-any-return]

    def by_row(self, values: Floats) -> Floats:
        """Return each row's value at all of its entries."""
        return np.repeat(values, np.diff(self._starts))

    def sums(self, entries: Floats) -> Floats:
        """Return the sum of each row."""
        return np.add.reduceat(entries, self._starts[:-1]) if self._count else np.zeros(0)

    def extreme(self, pick: np.ufunc, values: Floats) -> Floats:
        """Return ``np.minimum`` or ``np.maximum`` over each place and its neighbours, by row."""
        if self._padded.getComm().size > 1:
            padded = np.empty((len(values), self._count + self._ghosts))
            for row, whole in zip(values, padded, strict=True):
                self._padded.setArray(row)
                self._padded.ghostUpdate()
                with self._padded.localForm() as local:
                    whole[:] = local.array_r
            values = padded
        found, other = (np.empty((len(values), self._count)) for _ in range(2))
        values.take(self._neighbours[0], axis=1, out=found, mode="wrap")
        for neighbour in self._neighbours[1:]:
            pick(found, values.take(neighbour, axis=1, out=other, mode="wrap"), out=found)
        return found
