"""Matrices on the places as arrays of their entries, and extremes over neighbouring places."""

from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from cldfem._petsc import Owner, Scope
from cldfem._types import Floats

_CACHED = 6000  # values whose neighbours are looked at together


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
        ranges = work.getOwnershipRanges()
        owners = ranges.searchsorted(ghosts, side="right") - 1
        remote = np.column_stack([owners, ghosts - ranges[owners]]).astype(PETSc.IntType)
        self._halo, self._ghosts = self._own(PETSc.SF().create(work.getComm())), len(ghosts)
        self._halo.setGraph(self._count, None, remote.ravel())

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

    def highest(self, *arrays: Floats) -> Floats:
        """Return, for arrays with a column for each place, the most at it and at its neighbours."""
        count, rows = self._count, len(arrays[0])
        # With all values of a place side by side, it takes one message and one look-up.
        padded = np.empty((count + self._ghosts, len(arrays), rows))
        for k, values in enumerate(arrays):
            padded[:count, k] = values.T
        if self._halo.getComm().size > 1:
            unit = MPI.DOUBLE.Create_contiguous(len(arrays) * rows).Commit()
            self._halo.bcastBegin(unit, padded[:count], padded[count:], MPI.REPLACE)
            self._halo.bcastEnd(unit, padded[:count], padded[count:], MPI.REPLACE)
            unit.Free()
        found = np.empty((len(arrays), rows, count))
        for first in range(0, count, step := 1 + _CACHED // (len(arrays) * rows)):
            around = padded.take(self._neighbours[:, first : first + step], axis=0)
            found[..., first : first + step] = around.max(axis=0).transpose(1, 2, 0)
        return found
