"""Small dense Hessians as PETSc matrices, with their rows shared out over the ranks."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.linalg import lapack

from cldfem._petsc import Owner
from cldfem._types import Floats
from cldfem.errors import SolverError
from cldfem.parallel import gather_rows, share

# isort: split
from petsc4py import PETSc


class DenseSystem(Owner):
    """A symmetric matrix and two vectors for a solver, filled from arrays that all ranks know."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.comm, self.rows = comm, share(size, comm)
        layout = (self.rows.stop - self.rows.start, size)
        self.matrix: PETSc.Mat = self._own(PETSc.Mat().createDense((layout, layout), comm=comm))
        self.matrix.setUp()
        self.matrix.assemble()
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.solution, self.residual = (self._own(vec) for vec in self.matrix.createVecs())

    def direct_options(self) -> dict[str, Any]:
        """Return the KSP options for a Cholesky solve, which each rank repeats in parallel."""
        if self.comm.size == 1:
            return {"ksp_type": "preonly", "pc_type": "cholesky"}
        return {
            "ksp_type": "preonly",
            "pc_type": "redundant",
            "redundant_pc_type": "cholesky",
            "redundant_pc_factor_mat_solver_type": "petsc",
        }

    def fill(self, matrix: Floats) -> None:
        """Set the matrix. Collective."""
        if self.rows.stop > self.rows.start:
            self.matrix.getDenseArray()[:] = matrix.T[self.rows]
        self.matrix.assemble()

    def read(self, vector: PETSc.Vec) -> Floats:
        """Return a whole vector on every rank. Collective."""
        return gather_rows(self.comm, vector.array_r)

    def write(self, vector: PETSc.Vec, values: Floats) -> None:
        """Set this rank's part of a vector."""
        vector.array[:] = values[self.rows]


def cholesky(matrix: Floats) -> Floats | None:
    """Return the lower Cholesky factor of a symmetric matrix, or None if it is not definite."""
    factor, info = lapack.dpotrf(matrix.T, lower=True)
    return None if info else factor


def posterior_factor(hessian: Floats) -> tuple[Floats, float]:
    """Return the lower Cholesky factor and the log determinant, for evidence and intervals."""
    factor = cholesky(hessian)
    if factor is None or not math.isfinite(log_det := 2 * np.log(factor.diagonal()).sum()):
        raise SolverError("the Hessian of the fit is not positive definite")
    return factor, float(log_det)


def inverse_root(factor: Floats) -> Floats:
    """Return S with S S' the inverse of the matrix that has this lower Cholesky factor."""
    return np.asarray(lapack.dtrtri(factor, lower=1)[0].T)
