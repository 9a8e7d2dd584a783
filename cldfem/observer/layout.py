"""The observers' state as finite element functions, spread over the ranks."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

# isort: split
from dolfinx import fem
from petsc4py import PETSc

from cldfem._types import Floats
from cldfem.parallel import gather_rows
from cldfem.psd import spaces


def bounds_of(V: fem.FunctionSpace) -> tuple[float, float]:
    """Return the smallest and the largest radius of a space's mesh. Collective."""
    spaces.check_space(V)
    radius = gather_rows(V.mesh.comm, spaces.owned_cells(V)[0])
    return float(radius.min()), float(radius.max())


class Layout:
    """One P1 space for each shape; a rank's part of the state is its dofs in all of them.

    Attributes:
        owned: For each entry that this rank owns, its place in the whole state, in which the
            shapes follow each other and nodes ascend.
        order: The ranks' ``owned``, joined: the numbering of PETSc's vectors.
    """

    def __init__(self, comm: MPI.Comm, nodes: Sequence[Floats]) -> None:
        self.comm = comm
        self.spaces = [spaces.space_on(comm, x) for x in nodes]
        starts = np.cumsum([0, *map(len, nodes)])
        places = [
            start + np.searchsorted((x[1:] + x[:-1]) / 2, spaces.dof_radii(V))
            for V, x, start in zip(self.spaces, nodes, starts, strict=False)
        ]
        self.owned = np.concatenate(places)
        self.order = gather_rows(comm, self.owned)
        self.sizes = len(self.owned), len(self.order)

    def vector(self, state: Floats | None = None) -> PETSc.Vec:
        """Create a distributed vector, from a whole state or of zeros. Collective."""
        vector = PETSc.Vec().createMPI(self.sizes, comm=self.comm)
        vector.array[:] = 0.0 if state is None else state[self.owned]
        return vector

    def matrix(self, whole: Floats) -> PETSc.Mat:
        """Create a distributed dense matrix that acts on the state. Collective."""
        matrix = PETSc.Mat().createDense((self.sizes, self.sizes), comm=self.comm)
        matrix.setUp()
        if len(self.owned):
            matrix.getDenseArray()[:] = whole[self.owned][:, self.order]
        matrix.assemble()
        return matrix

    def gather(self, vector: PETSc.Vec) -> Floats:
        """Return the whole state on every rank. Collective."""
        state = np.empty(len(self.order))
        state[self.order] = gather_rows(self.comm, vector.array_r)
        return state

    def lumped_mass(self) -> Floats:
        """Return the row sums of the mass matrix, for the whole state. Collective."""
        sums = [spaces.basis_integrals(V) for V in self.spaces]
        whole = np.empty(len(self.order))
        whole[self.order] = gather_rows(self.comm, np.concatenate(sums))
        return whole
