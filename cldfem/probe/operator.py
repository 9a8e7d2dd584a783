"""The chord operator, which maps a PSD to counts in chord channels, and its adjoint."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import ArrayLike

# isort: split
from dolfinx import fem
from petsc4py import PETSc

from cldfem._petsc import Owner, Scope, check_alive, check_converged, event
from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.kernels import Kernel, Optics
from cldfem.parallel import collective, share
from cldfem.probe.products import Products, local_rows
from cldfem.probe.quadrature import cell_moments
from cldfem.psd import spaces

# Cells are assembled in batches of about this many entries, which bounds the work space.
_BATCH = 200_000


def check_edges(edges: ArrayLike) -> Floats:
    """Return channel edges as a read-only array, or refuse them."""
    edges = np.array(edges, dtype=float)
    if edges.ndim != 1 or len(edges) < 2:
        raise InputError("channel edges must be a list of at least two chord lengths")
    if not np.isfinite(edges).all() or edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise InputError("channel edges must be finite, not negative, and strictly ascending")
    edges.flags.writeable = False
    return edges


def trapezoid_weights(edges: Floats) -> Floats:
    """Return the weights that integrate a cumulative CLD from its values at the upper edges."""
    width = np.diff(edges)
    return (width + np.append(width[1:], 0)) / 2


class ChordOperator(Owner):
    """The map from a PSD in ``V`` to the expected counts in each channel.

    A[j, i] is the integral of phi_i(r) w(r) [k(edge j+1, r) - k(edge j, r)] dr. Construction is
    collective on the mesh's communicator, and each rank assembles only its own cells.

    Args:
        V: A Lagrange or DG space on a 1D mesh of radii.
        kernel: The particles' shape.
        edges: The m + 1 ascending edges of the channels, in the mesh's unit.
        cumulative: Row j counts every chord from the first edge to edge j + 1. With a first edge
            of 0 this is the paper's K.
        optics: What the probe makes of the chords, with its lengths in the mesh's unit. It becomes
            part of every matrix. None is an ideal probe.

    Attributes:
        transpose: A^T, the dense ``PETSc.Mat`` that the assembly fills and the solvers use.
        channel_weights: The diagonal of M_l, the L2 inner product over chord length: 1 / width
            for counts, and the trapezoid rule's weights for the cumulative form.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        kernel: Kernel,
        edges: ArrayLike,
        *,
        cumulative: bool = False,
        optics: Optics | None = None,
    ) -> None:
        spaces.check_space(V)
        self.comm: MPI.Comm = V.mesh.comm
        with collective(self.comm):
            self.edges = check_edges(edges)
            if not isinstance(kernel, Kernel):
                raise InputError("a kernel needs cdf, weight, breaks and volume_factor")
            if not isinstance(optics, Optics | None):
                raise InputError("optics must be an Optics, such as read_probe gives, or None")
        self.V, self.kernel, self.cumulative, self.optics = V, kernel, cumulative, optics
        width = np.diff(self.edges)
        self.channel_weights = trapezoid_weights(self.edges) if cumulative else 1 / width
        with event("CLDAssemble"):
            self.transpose: PETSc.Mat = self._own(self._assemble())
        self._products = self._own(Products(self.transpose))

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """A, a dense m x n matrix with columns laid out like ``V``. Collective on first use."""
        check_alive(self)
        return self._own(self.transpose.transpose(PETSc.Mat()))

    @cached_property
    def mass(self) -> PETSc.Mat:
        """M_r, the mass matrix of ``V``. Collective on first use."""
        return self._own(spaces.mass_matrix(self.V))

    @cached_property
    def adjoint(self) -> PETSc.Mat:
        """M_r^-1 A^T M_l, the L2 adjoint, a dense n x m matrix. Collective on first use."""
        check_alive(self)
        adjoint = self._own(self.transpose.copy())
        rows = local_rows(adjoint)
        with Scope() as scope:
            column, solution = (scope.own(vec) for vec in self.mass.createVecs())
            # Scaled by its diagonal, a mass matrix has a small condition number on any mesh.
            ksp = scope.own(PETSc.KSP().create(self.comm))
            ksp.setOperators(self.mass)
            ksp.setType("cg")
            ksp.getPC().setType("jacobi")
            ksp.setTolerances(rtol=1e-15, atol=1e-300, max_it=500)
            for channel, weight in enumerate(self.channel_weights):
                column.setArray(weight * rows[:, channel])
                ksp.solve(column, solution)
                check_converged(ksp, "the adjoint's mass solve")
                rows[:, channel] = solution.array_r
        adjoint.assemble()
        return adjoint

    def on(self, V: fem.FunctionSpace) -> "ChordOperator":
        """Return the same kernel, channels and optics on another space, for counts. Collective."""
        return ChordOperator(V, self.kernel, self.edges, optics=self.optics)

    def apply(self, psd: fem.Function) -> Floats:
        """Return the expected counts of a PSD in ``V``, on every rank. Collective."""
        check_alive(self)
        V = psd.function_space
        if V.mesh.geometry is not self.V.mesh.geometry and V.mesh is not self.V.mesh:
            raise InputError("the PSD is not on the operator's mesh")
        if V.ufl_element() != self.V.ufl_element():
            raise InputError("the PSD is not in the operator's function space")
        return self._products.forward(psd.x.array[: spaces.owned_size(self.V)])

    def _assemble(self) -> PETSc.Mat:
        index_map = self.V.dofmap.index_map
        owned, channels = index_map.size_local, len(self.edges) - 1
        columns = share(channels, self.comm)
        sizes = ((owned, index_map.size_global), (columns.stop - columns.start, channels))
        matrix = PETSc.Mat().createDense(sizes, comm=self.comm)
        matrix.setUp()
        ghost_rows = np.zeros((index_map.num_ghosts, channels))
        with collective(self.comm):
            self._add_cells(local_rows(matrix), ghost_rows)
        if len(ghost_rows):
            matrix.setValues(
                np.array(index_map.ghosts, dtype=PETSc.IntType),
                np.arange(channels, dtype=PETSc.IntType),
                ghost_rows,
                addv=PETSc.InsertMode.ADD_VALUES,
            )
        matrix.assemble()
        return matrix

    def _add_cells(self, owned_rows: Floats, ghost_rows: Floats) -> None:
        """Add the entries of this rank's cells to the rows of their degrees of freedom."""
        degree = spaces.degree_of(self.V)
        x, _ = leggauss(degree + 1)
        in_legendre = np.linalg.solve(legvander(x, degree), spaces.basis_at(self.V, (1 + x) / 2)).T
        all_ends, all_dofs = spaces.owned_cells(self.V)
        step = max(1, _BATCH // len(self.edges))
        for start in range(0, len(all_ends), step):
            ends, dofs = all_ends[start : start + step], all_dofs[start : start + step]
            moments = cell_moments(
                self.kernel, ends.min(1), ends.max(1), self.edges, degree, self.optics
            )
            if not np.isfinite(moments).all():
                raise InputError("the kernel's cdf or weight is not finite on the radius mesh")
            moments[ends[:, 0] > ends[:, 1], 1::2] *= -1
            below = in_legendre @ moments
            entries = below[..., 1:] - (below[..., :1] if self.cumulative else below[..., :-1])
            _scatter_add(owned_rows, dofs, entries)
            _scatter_add(ghost_rows, dofs - len(owned_rows), entries)


def _scatter_add(rows: Floats, dofs: np.ndarray, entries: Floats) -> None:
    """Add ``entries[cell, i]`` to ``rows[dofs[cell, i]]``, for the indices that are in range."""
    mine = (dofs >= 0) & (dofs < len(rows))
    targets, values = dofs[mine], entries[mine]
    while len(targets):
        unique, first = np.unique(targets, return_index=True)
        rows[unique] += values[first]
        targets, values = np.delete(targets, first), np.delete(values, first, axis=0)
