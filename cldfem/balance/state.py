"""Between a PSD on the size grid, which every rank has whole, and the user's distributed space."""

from collections.abc import Callable
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

# isort: split
import ufl
from dolfinx import fem

from cldfem import _compat
from cldfem._types import Floats
from cldfem.balance import limiter
from cldfem.balance.grid import SizeGrid, gauss
from cldfem.errors import InputError
from cldfem.parallel import collective, gather_rows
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


class Cells:
    """A space's cells, in whatever order and orientation, on a grid. All of it is collective.

    Attributes:
        grid: The cells in ascending order, at the degree of the space.
        index: For each cell that this rank owns, its place in the grid.
        dofs: Its degrees of freedom in the space.
        to_nodes: The matrix that takes those to its values at the grid's nodes.
        to_dofs: The inverse of that.
        rule: The quadrature rule by which functions are projected.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        spaces.check_space(V)
        self.V, self.comm = V, V.mesh.comm
        self.continuous = not V.element.basix_element.discontinuous
        self._ends, self.dofs = spaces.owned_cells(V)
        self._backwards = self._ends[:, 0] > self._ends[:, 1]
        everywhere = gather_rows(self.comm, np.sort(self._ends, axis=1))
        self._order = np.argsort(everywhere[:, 0])
        lower, upper = everywhere[self._order].T
        if (lower[1:] != upper[:-1]).any() and (lower < upper).all():
            raise InputError("the radius mesh must be one interval, without gaps")
        self.index = np.searchsorted(lower, self._ends.min(axis=1))
        owned = np.bincount(self.index, minlength=len(lower)) > 0
        self.grid = SizeGrid(np.append(lower, upper[-1]), spaces.degree_of(V), owned)
        basis = spaces.basis_at(V, self.grid.nodes)
        either = np.array([basis, basis[::-1]])
        self.to_nodes = either[self._backwards.astype(int)]
        self.to_dofs = np.linalg.inv(either)[self._backwards.astype(int)]
        self._nodal = np.allclose(basis.sum(axis=1), 1)
        self.rule = gauss(self.grid.degree + 6)

    def read(self, function: fem.Function, reference: Floats) -> Floats:
        """Return a function of this mesh at reference points of all the grid's cells, flat."""
        values = spaces.sample(function, np.append(reference, 1 - reference))[1]
        forwards, backwards = values[:, : len(reference)], values[:, len(reference) :]
        local = np.where(self._backwards[:, None], backwards, forwards)
        return gather_rows(self.comm, local)[self._order].ravel()

    def nodal(self, function: fem.Function) -> Floats:
        """Return a function of the space itself at the grid's nodes."""
        local = self.to_nodes @ function.x.array.take(self.dofs)[..., None]
        return gather_rows(self.comm, local).take(self._order, axis=0).ravel()

    def sample(self, density: Seeds, name: str) -> Floats:
        """Return a function of this mesh, or a function of r, at the points of ``rule``."""
        if isinstance(density, fem.Function):
            spaces.check_space(density.function_space)
            with collective(self.comm):
                if not np.array_equal(spaces.owned_cells(density.function_space)[0], self._ends):
                    raise InputError(f"the {name} are not on the mesh of the population balance")
            values = self.read(density, self.rule[0])
        else:
            with collective(self.comm):
                local = _call(density, self.grid.at(self.rule[0])[self.index], name)
            values = gather_rows(self.comm, local)[self._order].ravel()
        if not np.isfinite(values).all():
            raise InputError(f"the {name}' density is not finite on the radius mesh")
        return values

    def write(self, psi: Floats, function: fem.Function, *, nonnegative: bool, mass: bool) -> None:
        """Set a function in the space to a PSD, or to its projection if the space is continuous."""
        if self.continuous:
            psi = limiter.continuous(self.grid, psi, nonnegative=nonnegative, mass=mass)
        elif nonnegative:
            psi = limiter.limit(self.grid, psi.copy())
        values = self.to_dofs @ psi.reshape(self.grid.cells, -1, 1).take(self.index, axis=0)
        function.x.array.put(
            self.dofs, np.maximum(values, 0.0) if nonnegative and self._nodal else values
        )
        if self.comm.size > 1:
            function.x.scatter_forward()


def _call(density: Any, radius: Floats, name: str) -> Floats:
    if not callable(density) or isinstance(density, ufl.core.expr.Expr):
        raise InputError(f"{name} must be a fem.Function or a Python function of the radii")
    if not radius.size:
        return radius
    values = np.asarray(density(radius.flatten()), dtype=float)
    if values.shape != (radius.size,):
        raise InputError(f"{name}(r) gets a flat array of radii and must return one value each")
    return values.reshape(radius.shape)
