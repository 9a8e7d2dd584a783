"""The discontinuous state of a population balance, and the user's view of it."""

from collections.abc import Callable
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from mpi4py import MPI
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

# isort: split
import ufl
from dolfinx import fem
from petsc4py import PETSc

from cldfem import _compat
from cldfem._petsc import Owner, check_converged
from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.parallel import collective, sum_over
from cldfem.psd import spaces

Seeds: TypeAlias = fem.Function | Callable[[Floats], ArrayLike]

_SPACES: WeakValueDictionary[tuple[int, tuple[str, int]], Any] = WeakValueDictionary()


def shared_space(mesh: Any, element: tuple[str, int]) -> fem.FunctionSpace:
    """Return a space that the living balances on this mesh have in common. Collective.

    Every space holds communicators, which would run out at a balance for each cell of a vessel.
    """
    space = _SPACES.get((id(mesh), element))
    # The ranks collect their garbage at different times.
    if mesh.comm.allreduce(space is None, MPI.LOR):
        space = _SPACES[id(mesh), element] = _compat.functionspace(mesh, element)
    return space


class State(Owner):
    """A PSD in the DG space of the degree of ``V``, and its L2 projection ``psd`` onto ``V``.

    If ``V`` is discontinuous, the two are one function. Every method is collective.

    Attributes:
        space: The DG space.
        values: Its degrees of freedom that this rank owns.
        psd: The function in ``V``. If the user changes it, it replaces the state.
        reference_inverse: The inverse of the mass matrix of a cell of width 1.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._comm = V.mesh.comm
        self.psd = self._function = fem.Function(V, name="psd")
        self._shown: Floats = np.zeros(spaces.owned_size(V))
        degree = spaces.degree_of(V)
        if not V.element.basix_element.discontinuous:
            self._function = fem.Function(shared_space(V.mesh, ("DG", degree)))
            self._set_up_projection()
        self.space = self._function.function_space
        self.values = self._function.x.array[: spaces.owned_size(self.space)]
        self._ends, self._dofs = spaces.owned_cells(self.space)
        x, weights = leggauss(degree + 6)
        self._points = (x + 1) / 2
        basis = spaces.basis_at(self.space, self._points)
        self._tested = basis * weights[:, None] / 2
        self.reference_inverse = np.linalg.inv(basis.T @ self._tested)
        self._radius = spaces.sample(self._function, self._points)[0]
        self._moment_weights: dict[float, Floats] = {}

    def seed(self, seeds: Seeds) -> None:
        """Set the state to the L2 projection of a function on this mesh, or of a function of r."""
        if isinstance(seeds, fem.Function):
            spaces.check_space(seeds.function_space)
        with collective(self._comm):
            self._project_cells(self._at_points(seeds))
            if not np.isfinite(self.values).all():
                raise InputError("the seeds' density is not finite on the radius mesh")
        self.publish()

    def accept_edits(self) -> None:
        """Take over what the user has written into ``psd``."""
        if self.psd is self._function:
            return
        edited = not np.array_equal(self.psd.x.array[: len(self._shown)], self._shown)
        if self._comm.allreduce(edited, MPI.LOR):
            self.psd.x.scatter_forward()
            self._project_cells(spaces.sample(self.psd, self._points)[1])
            self._shown = self.psd.x.array[: len(self._shown)].copy()

    def publish(self) -> None:
        """Bring ``psd`` up to date with ``values``."""
        if self.psd is not self._function:
            self._source.array[:] = self.values
            self._mixed.mult(self._source, self._load)
            self._ksp.solve(self._load, self._projected)
            check_converged(self._ksp, "the projection of the PSD")
            self._shown = self._projected.array_r.copy()
            self.psd.x.array[: len(self._shown)] = self._shown
        self.psd.x.scatter_forward()

    def moment(self, k: float) -> float:
        """Return the integral of r^k times the state."""
        # A coupled model asks at every step, so this keeps what statistics.moment recomputes.
        if k not in self._moment_weights:
            weights = np.zeros_like(self.values)
            weights[self._dofs] = np.abs(np.diff(self._ends)) * (self._radius**k @ self._tested)
            self._moment_weights[k] = weights
        return float(sum_over(self._comm, self._moment_weights[k] @ self.values))

    def _at_points(self, seeds: Seeds) -> Floats:
        if isinstance(seeds, fem.Function):
            radius, density = spaces.sample(seeds, self._points)
            if not np.array_equal(radius, self._radius):
                raise InputError("the seeds are not on the mesh of the population balance")
            return density
        if not callable(seeds) or isinstance(seeds, ufl.core.expr.Expr):
            raise InputError("seeds must be a fem.Function or a Python function of the radii")
        if not self._radius.size:
            return self._radius
        density = np.asarray(seeds(self._radius.flatten()), dtype=float)
        if density.shape != (self._radius.size,):
            raise InputError("seeds(r) gets a flat array of radii and must return one value each")
        return density.reshape(self._radius.shape)

    def _project_cells(self, at_points: Floats) -> None:
        self.values[self._dofs] = at_points @ self._tested @ self.reference_inverse

    def _set_up_projection(self) -> None:
        V = self.psd.function_space
        mixed = ufl.TrialFunction(self._function.function_space) * ufl.TestFunction(V) * ufl.dx
        self._mixed = self._own(_compat.assemble_matrix(mixed))
        self._source, self._load = map(self._own, self._mixed.createVecs())
        self._projected = self._own(self._load.duplicate())
        self._ksp = self._own(PETSc.KSP().create(self._comm))
        self._ksp.setOptionsPrefix("cldfem_balance_projection_")
        self._ksp.setOperators(self._own(spaces.mass_matrix(V)))
        self._ksp.setType("cg")
        self._ksp.getPC().setType("jacobi")
        self._ksp.setTolerances(rtol=1e-14, atol=1e-300)
