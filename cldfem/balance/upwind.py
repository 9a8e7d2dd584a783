"""The upwind DG discretisation of d(psi)/dt + d(G psi)/dr = 0.

For a test function v on a cell,

    d/dt (psi, v) = (G psi, v') - [F v],

where [.] is the value at the cell's upper end minus that at its lower end. The flux F through a
vertex is what the cells on either side send out through it, max(G n, 0) psi n, and at r_min also
the nucleation rate. On an interval [f] is the integral of f', so with F held in P1 every term is a
cell integral. Unlike ``dS``, that needs no ghost cells, which a user's mesh may lack.
"""

import numpy as np
import scipy.sparse
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from cldfem import _compat
from cldfem._petsc import Owner
from cldfem._types import Floats
from cldfem.balance.rates import Nodes
from cldfem.balance.state import State, shared_space
from cldfem.errors import InputError
from cldfem.psd import spaces

# After its degrees of freedom, each rank's part of the vector counts the crystals that were born,
# dissolved and escaped. The integrator then sums the fluxes with the weights that it gives psi.
BORN, DISSOLVED, ESCAPED = range(3)
TALLIES = 3


class Upwind(Owner):
    """The right-hand side of the semi-discrete balance, and its Jacobian. All of it is collective.

    Attributes:
        vector: A vector of the unknowns.
    """

    def __init__(self, state: State, nodes: Nodes) -> None:
        self._comm, self._nodes = state.space.mesh.comm, nodes
        self._size = len(state.values)
        vertices = self._vertices = shared_space(state.space.mesh, ("Lagrange", 1))
        self._growth, self._leaving = fem.Function(nodes.space), fem.Function(nodes.space)
        psi, v = ufl.TrialFunction(state.space), ufl.TestFunction(state.space)
        F, w = ufl.TrialFunction(vertices), ufl.TestFunction(vertices)

        transport = self._growth * psi * v.dx(0) * ufl.dx
        flux = (self._leaving * psi * w).dx(0) * ufl.dx
        exchange = -(F * v).dx(0) * ufl.dx

        if spaces.degree_of(state.space) == 0:
            # v' vanishes, and UFL would drop the form together with its arguments.
            transport = fem.Constant(state.space.mesh, 0.0) * psi * v * ufl.dx
        self._forms = [_compat.jit_form(transport), _compat.jit_form(flux)]
        self._transport, self._flux = (self._own(fem_petsc.create_matrix(a)) for a in self._forms)
        self._inverse = self._own(self._invert_mass(state))
        self._psi, self._fluxes = map(self._own, self._flux.createVecs())
        self._load, self.vector = map(self._own, self._inverse.createVecs())
        self._set_up_ends(_compat.assemble_matrix(exchange))
        self._profile: float | Floats | None = None
        self._speed = 0.0
        self.set_growth(0.0)

    def set_growth(self, growth: float | Floats) -> None:
        """Use G, a number or its values at the nodes; an array must be new whenever G is."""
        if isinstance(growth, float):
            # The matrices are in proportion to |G|, so a number needs them once for each sign.
            self._speed, growth = abs(growth), 1.0 if growth >= 0 else -1.0
            unchanged = isinstance(self._profile, float) and growth == self._profile
        else:
            self._speed, unchanged = 1.0, growth is self._profile
        if unchanged:
            return
        self._profile, count = growth, len(self._nodes.radius)
        self._growth.x.array[:count] = growth
        self._leaving.x.array[:count] = np.maximum(growth * self._nodes.side, 0)
        for matrix, form in zip((self._transport, self._flux), self._forms, strict=True):
            matrix.zeroEntries()
            fem_petsc.assemble_matrix(matrix, form)
            matrix.assemble()

    def apply(self, unknowns: PETSc.Vec, nucleation: float, rates: PETSc.Vec) -> None:
        """Write the time derivative of ``unknowns`` into ``rates``."""
        self._psi.array_w[:] = unknowns.array_r[: self._size]
        self._transport.mult(self._psi, self._load)
        self._flux.mult(self._psi, self._fluxes)
        self._inverse.mult(self._load, rates)
        self._exchange.multAdd(self._fluxes, rates, rates)
        rates.axpby(nucleation, self._speed, self._birth)

    def jacobian(self) -> PETSc.Mat:
        """Return a new matrix of the derivative of ``apply``; its pattern has the diagonal."""
        within, across = self._inverse.matMult(self._transport), self._exchange.matMult(self._flux)
        within.axpy(1.0, across)
        extended = self._size + TALLIES
        select = self._local_matrix(scipy.sparse.eye(self._size, extended))
        identity = self._local_matrix(scipy.sparse.eye(extended))
        product = within.matMult(select)
        identity.zeroEntries()
        identity.axpy(1.0, product)
        identity.scale(self._speed)  # only now: adding 0 times a matrix would not add its pattern
        for matrix in (within, across, select, product):
            matrix.destroy()
        return identity

    def _invert_mass(self, state: State) -> PETSc.Mat:
        """Return M^-1, cell by cell, with empty rows for the tallies."""
        ends, dofs = spaces.owned_cells(state.space)
        blocks = state.reference_inverse / np.abs(np.diff(ends))[:, :, None]
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        entries = (blocks.ravel(), (rows.ravel(), columns.ravel()))
        shape = (self._size + TALLIES, self._size)
        return self._local_matrix(scipy.sparse.coo_matrix(entries, shape=shape))

    def _set_up_ends(self, exchange: PETSc.Mat) -> None:
        """Build the map from the fluxes to the rates, and the rates that one nucleus gives."""
        self._exchange = self._own(self._inverse.matMult(exchange))
        exchange.destroy()
        vertices = self._vertices
        cells = vertices.mesh.topology.index_map(1).size_global
        if vertices.dofmap.index_map.size_global != cells + 1:
            raise InputError("the radius mesh must be one interval, without gaps")
        radius = spaces.dof_radii(vertices)
        first = radius == self._comm.allreduce(radius.min(initial=np.inf), MPI.MIN)
        last = radius == self._comm.allreduce(radius.max(initial=0.0), MPI.MAX)
        self._birth = self._own(self.vector.duplicate())
        self._fluxes.array[:] = first
        self._exchange.mult(self._fluxes, self._birth)
        self._birth.array[self._size + BORN] = first.sum()
        tally = scipy.sparse.lil_matrix((self._size + TALLIES, len(radius)))
        for row, end, sign in ((DISSOLVED, first, -1.0), (ESCAPED, last, 1.0)):
            for column in np.flatnonzero(end):
                tally[self._size + row, column] = sign
        tallies = self._local_matrix(tally)
        self._exchange.axpy(1.0, tallies)
        tallies.destroy()

    def _local_matrix(self, block: scipy.sparse.spmatrix) -> PETSc.Mat:
        """Return the matrix that has each rank's ``block`` on its diagonal."""
        local = block.tocsr()
        rows, columns = local.shape
        offset = self._comm.scan(columns) - columns
        index = PETSc.IntType
        csr = (local.indptr.astype(index), local.indices.astype(index) + offset, local.data)
        return PETSc.Mat().createAIJ(((rows, None), (columns, None)), csr=csr, comm=self._comm)
