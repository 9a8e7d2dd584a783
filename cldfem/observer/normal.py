"""The normal equations of a least-squares fit of the state, and their Cholesky factor."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from mpi4py import MPI
from scipy.linalg import lapack

# isort: split
from petsc4py import PETSc

from cldfem._petsc import Owner
from cldfem._types import Floats
from cldfem.errors import SolverError
from cldfem.observer.frames import Block
from cldfem.parallel import sum_over


@dataclass(eq=False)
class Normal:
    """The sum of squared residuals z' matrix z - 2 right' z + total."""

    matrix: Floats
    right: Floats
    total: float

    @classmethod
    def of(cls, comm: MPI.Comm, size: int, blocks: Iterable[Block]) -> "Normal":
        """Sum the blocks of all ranks. Collective."""
        local = cls(np.zeros((size, size)), np.zeros(size), 0.0)
        for block in blocks:
            local.add(block)
        tail = sum_over(comm, np.append(local.right, local.total))
        return cls(sum_over(comm, local.matrix), tail[:-1], float(tail[-1]))

    def add(self, block: Block) -> None:
        """Add one block's equations."""
        gram = block.matrix.T @ block.matrix
        ends = np.cumsum([run.stop - run.start for run in block.runs])
        places = [
            (run, slice(end - run.stop + run.start, end))
            for run, end in zip(block.runs, ends, strict=True)
        ]
        for (rows, from_rows), (columns, from_columns) in product(places, repeat=2):
            self.matrix[rows, columns] += gram[from_rows, from_columns]
        self.right[block.columns] += block.target @ block.matrix
        self.total += float(block.target @ block.target)

    def misfit(self, state: Floats) -> float:
        """Return the sum of squared residuals of a state."""
        return max(self.total - float(state @ (2 * self.right - self.matrix @ state)), 0.0)


class Factor(Owner):
    """P = C' C, factored by PETSc on one rank. ``matrix`` is overwritten.

    Attributes:
        log_det: The logarithm of the determinant of P.
    """

    def __init__(self, matrix: Floats) -> None:
        # P is symmetric, so PETSc's column order makes no difference until it holds C'.
        self._array = matrix
        mat = PETSc.Mat().createDense(matrix.shape, array=matrix.ravel(), comm=MPI.COMM_SELF)
        self._mat = self._own(mat)
        mat.assemble()
        mat.setOption(PETSc.Mat.Option.SPD, True)
        order = self._own(PETSc.IS().createStride(len(matrix), comm=MPI.COMM_SELF))
        try:
            mat.factorCholesky(order)
            definite = bool((np.diag(matrix) > 0).all())
        except PETSc.Error:
            definite = False
        if not definite:
            self.destroy()
            raise SolverError("the normal equations of the batch are singular")
        self.log_det = 2 * float(np.log(np.diag(matrix)).sum())

    def solve(self, right: Floats) -> Floats:
        """Return P^-1 right."""
        solution = np.empty_like(right)
        b, x = (PETSc.Vec().createWithArray(a, comm=MPI.COMM_SELF) for a in (right, solution))
        self._mat.solve(b, x)
        b.destroy()
        x.destroy()
        return solution

    @property
    def root(self) -> Floats:
        """C, which is upper triangular."""
        return np.triu(self._array)

    @cached_property
    def inverse_root(self) -> Floats:
        """C^-1: each row's sum of squares is a diagonal entry of P^-1."""
        return lapack.dtrtri(self.root.T, lower=1, overwrite_c=1)[0].T
