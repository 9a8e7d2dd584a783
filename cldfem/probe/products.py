"""Products with an assembled chord operator, for solvers that keep the channels on every rank."""

import numpy as np

from cldfem._petsc import Owner
from cldfem._types import Flags, Floats
from cldfem.parallel import gather_rows

# isort: split
from petsc4py import PETSc


class Products(Owner):
    """A x and A^T y, with x distributed like the degrees of freedom. Every method is collective.

    Args:
        transpose: A^T, a dense matrix such as ``ChordOperator.transpose``.

    Attributes:
        rows: A view of this rank's rows of A^T.
    """

    def __init__(self, transpose: PETSc.Mat) -> None:
        self._transpose, self._comm = transpose, transpose.getComm().tompi4py()
        self._counts, self._coefficients = (self._own(vec) for vec in transpose.createVecs())
        self._my_channels = slice(*self._counts.getOwnershipRange())
        self.rows = local_rows(transpose)

    def forward(self, owned: Floats) -> Floats:
        """Return A x on every rank, from this rank's part of x."""
        self._coefficients.setArray(owned)
        self._transpose.multTranspose(self._coefficients, self._counts)
        return gather_rows(self._comm, self._counts.array_r)

    def backward(self, values: Floats, window: slice | Flags = slice(None)) -> Floats:
        """Return this rank's part of A^T y, for y = ``values`` in ``window`` and 0 outside."""
        padded = np.zeros(self.rows.shape[1])
        padded[window] = values
        self._counts.setArray(padded[self._my_channels])
        self._transpose.mult(self._counts, self._coefficients)
        return np.array(self._coefficients.array_r)


def local_rows(matrix: PETSc.Mat) -> Floats:
    """Return a view of this rank's rows of a dense matrix; it may have none."""
    (rows, _), (_, columns) = matrix.getSizes()
    return matrix.getDenseArray() if rows else np.empty((0, columns))
