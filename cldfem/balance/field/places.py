"""The user's mesh as the field sees it: its vertices, their volumes, and values at them."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

# isort: split
import dolfinx
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type

from cldfem import _compat
from cldfem._types import Floats
from cldfem.balance.rates import of_constants
from cldfem.errors import InputError
from cldfem.parallel import collective, sum_over

_OUTSIDE = 1e-8  # how far a point may lie beyond a cell, in units of the cell


def meshes_of(expression: Any) -> set[Any]:
    """Return the UFL domains of an expression's functions and coordinates."""
    geometry = extract_type(expression, ufl.classes.GeometricQuantity)
    return {
        d for part in (*extract_coefficients(expression), *geometry) for d in part.ufl_domains()
    }


class Places:
    """The continuous piecewise linear functions on a mesh. Everything is collective.

    Integrals over cells need no neighbour, so it does not matter whether there are ghost cells.

    Attributes:
        Q: Their space. Arrays by place have the degrees of freedom that this rank owns.
        count: The number of those.
        x: Their coordinates, with three rows.
        volume: The integral of each basis function.
        weight: What every integral is weighted by: 1, or the circumference round the axis.
        facets: This rank's facets on the boundary.
        extent: The diagonal of the mesh's bounding box.
    """

    def __init__(self, mesh: Any, axisymmetric: str | None) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise InputError("a population field needs the vessel's dolfinx mesh, and then V")
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.geometry.dim
        nodes = mesh.geometry.x
        with collective(self.comm):
            if mesh.topology.dim != self.dim:
                raise InputError("the vessel's cells must fill its space: this mesh is a manifold")
            if nodes.dtype != np.float64:
                raise InputError("cldfem needs real double precision, in PETSc and in the mesh")
            if axisymmetric and (axisymmetric not in ("x", "y") or self.dim != 2):
                raise InputError("axisymmetric names the axis of a 2D mesh: 'x' or 'y'")
        low = -self.largest(-nodes.min(axis=0, initial=np.inf))
        self.extent = float(np.linalg.norm(self.largest(nodes.max(axis=0, initial=-np.inf)) - low))
        self.weight: Any = 1.0
        if axisymmetric:
            radial = "yx".index(axisymmetric)
            if low[radial] < -1e-12 * self.extent:
                raise InputError(f"the mesh crosses its axis: {'xy'[radial]} must not be negative")
            self.weight = 2 * np.pi * ufl.SpatialCoordinate(mesh)[radial]
        self.Q = _compat.functionspace(mesh, ("Lagrange", 1))
        self.count = int(self.Q.dofmap.index_map.size_local)
        self.total = int(self.Q.dofmap.index_map.size_global)
        self.x = np.array(self.Q.tabulate_dof_coordinates()[: self.count].T)
        self._cells = mesh.topology.index_map(self.dim).size_local
        self._dofs = _compat.cell_dofs(self.Q)[: self._cells]
        self._scratch = fem.Function(self.Q)
        self.facets = self._boundary().astype(np.int32)
        # The same functions, cell by cell, tell each cell's share of a vertex.
        family = "DG" if self._dofs.shape[1] == self.dim + 1 else "DQ"
        self._broken = fem.Function(_compat.functionspace(mesh, (family, 1)))
        broken = self._broken.function_space
        self._corners = _compat.cell_dofs(broken)[: self._cells]
        form = _compat.jit_form(ufl.TestFunction(broken) * self.weight * ufl.dx)
        self._shares = fem.assemble_vector(form).array[self._corners]
        self.volume = self._sum(self._dofs, self._shares)
        with collective(self.comm):
            if not (self.volume > 0).all():
                raise InputError(f"the mesh has no volume at {self.where(~(self.volume > 0))}")

    def largest(self, local: ArrayLike) -> Floats:
        """Return the largest of each entry on any rank."""
        values = np.array(local, dtype=float, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        return values

    def integral(self, values: Floats) -> Floats:
        """Return the integral over the vessel of what has the places on its last axis."""
        return sum_over(self.comm, values @ self.volume)

    def centres(self) -> Floats:
        """Return the places, drawn towards their cells so that the sides of a slit differ."""
        cells = self.Q.tabulate_dof_coordinates()[self._dofs].mean(axis=1)
        middle = [self._sum(self._dofs, x[:, None] * self._shares) / self.volume for x in cells.T]
        return (self.x + np.array(middle)) / 2

    def where(self, marked: np.ndarray) -> str:
        """Name the first marked place. Not collective."""
        return _text(self.x[: self.dim, marked.argmax()])

    def function(self, values: Floats, name: str, out: fem.Function | None) -> fem.Function:
        """Return a function with these values: a new one, or ``out``."""
        if out is None:
            out = fem.Function(self.Q, name=name)
        elif not isinstance(out, fem.Function) or not self._holds(out):
            raise InputError("out must be a Lagrange function of degree 1 on the vessel's mesh")
        out.x.array[: self.count] = values
        out.x.scatter_forward()
        return out

    def vector(self, form: Any) -> Floats:
        """Assemble a compiled linear form on ``Q``."""
        vector = fem.assemble_vector(form)
        _compat.add_ghosts_to_owners(vector)
        return np.array(vector.array[: self.count])

    def expression(self, law: Any, name: str, shape: tuple[int, ...] = ()) -> Any:
        """Return numbers or UFL as UFL of this shape on the mesh, or refuse them."""
        with collective(self.comm):
            return self._expression(law, name, shape)

    def _expression(self, law: Any, name: str, shape: tuple[int, ...]) -> Any:
        if isinstance(law, list | tuple) and any(isinstance(v, ufl.core.expr.Expr) for v in law):
            law = ufl.as_vector(law)
        kind = f"a vector of {shape[0]} components" if shape else "a scalar"
        refusal = InputError(f"{name} must be {kind}: numbers, or UFL on the vessel's mesh")
        if not isinstance(law, ufl.core.expr.Expr):
            try:
                value = np.array(law, dtype=PETSc.ScalarType)
            except (TypeError, ValueError):
                raise refusal from None
            law = fem.Constant(self.mesh, value)
        if shape == (1,) and not law.ufl_shape:
            law = ufl.as_vector([law])
        if law.ufl_shape != shape or ufl.algorithms.extract_arguments(law):
            raise refusal
        constants = extract_constants(law)
        meshes = meshes_of(law).union(*(constant.ufl_domains() for constant in constants))
        if meshes - {self.mesh.ufl_domain()}:
            raise InputError(
                f"{name} holds a function or constant of a mesh other than the vessel's"
            )
        return law

    def reader(self, law: Any, name: str, *, signed: bool = False) -> Callable[[], Floats]:
        """Return what reads a scalar at the places; where it jumps, as the mean of the cells."""
        law, source = self.expression(law, name), None
        if isinstance(law, fem.Function):
            source = law
        elif meshes_of(law):
            points = np.array(self._broken.function_space.element.basix_element.points)
            source = fem.Expression(law, points)

        def read() -> Floats:
            refresh_ghosts(law)
            if source is None:
                values = np.full(self.count, float(of_constants(law, extract_constants(law))))
            elif isinstance(law, fem.Function) and self._holds(law):
                values = law.x.array[: self.count].copy()
            else:
                self._broken.interpolate(source)
                shares = self._broken.x.array[self._corners] * self._shares
                values = self._sum(self._dofs, shares) / self.volume
            return self.checked(values, name, signed=signed)

        return read

    def checked(self, values: Floats, name: str, *, signed: bool = True) -> Floats:
        """Return values by place, or say on every rank where one is bad. Round-off is forgiven."""
        with collective(self.comm):
            if not (finite := np.isfinite(values)).all():
                raise InputError(f"{name} is not finite at {self.where(~finite)}")
        if signed:
            return values
        negative = values < -1e-10 * self.largest(values.max(initial=0))
        with collective(self.comm):
            if negative.any():
                raise InputError(f"{name} is negative at {self.where(negative)}")
        return np.maximum(values, 0)

    def locate(self, point: ArrayLike) -> tuple[np.ndarray, Floats]:
        """Return this rank's places that make up the value at a point, and their weights."""
        x = self._agreed(point)
        low, high = self._boxes
        unit, margin, best = self._scratch, -np.inf, (np.empty(0, dtype=int), np.empty(0))
        for cell in np.flatnonzero(((low <= x) & (x <= high)).all(axis=1)):
            dofs, weights = self._dofs[cell], []
            try:
                for values in np.eye(len(dofs)):
                    unit.x.array[dofs] = values
                    weights.append(unit.eval(x[None], np.array([cell], dtype=np.int32)).item())
            except RuntimeError:  # the map of a distorted cell has no inverse far outside it
                continue
            if min(weights) > margin:
                margin, best = min(weights), (dofs, np.maximum(weights, 0))
        margins = self.comm.allgather(margin)
        if max(margins) < -_OUTSIDE:
            raise InputError(f"the point {_text(x[: self.dim])} is outside the vessel's mesh")
        mine = self.comm.rank == np.argmax(margins)
        owned = self._sum(best[0], mine * best[1] / (best[1].sum() or 1.0))
        return np.flatnonzero(owned), owned[owned != 0]

    def _boundary(self) -> np.ndarray:
        topology = self.mesh.topology
        topology.create_entities(self.dim - 1)
        topology.create_connectivity(self.dim - 1, self.dim)
        if self.dim > 1:
            return np.asarray(dolfinx.mesh.exterior_facet_indices(topology))
        # Without ghost cells, DOLFINx takes the ends of a rank's part of an interval for boundary.
        cells = self.function(self._sum(self._dofs, np.ones(self._dofs.shape)), "cells", None)
        ends = topology.connectivity(1, 0).array.reshape(-1, 2)[: self._cells]
        return np.sort(ends[cells.x.array[self._dofs] == 1])

    def _agreed(self, point: ArrayLike) -> Floats:
        with collective(self.comm):
            try:
                x = np.atleast_1d(np.array(point, dtype=float))
            except (TypeError, ValueError):
                x = np.empty(0)
            if (
                x.shape not in ((self.dim,), (3,))
                or not np.isfinite(x).all()
                or x[self.dim :].any()
            ):
                raise InputError(f"a point of this vessel is {self.dim} number(s), not {point!r}")
        x = np.append(x, np.zeros(3 - len(x)))
        if np.ptp(self.comm.allgather(x), axis=0).max() > 1e-12 * self.extent:
            raise InputError("the ranks ask for different points; give all the same one")
        return x

    @cached_property
    def _boxes(self) -> tuple[Floats, Floats]:
        """Round each cell, with room for a curved side."""
        corners = self.Q.tabulate_dof_coordinates()[self._dofs]
        low, high = corners.min(axis=1), corners.max(axis=1)
        return low - (high - low) / 4, high + (high - low) / 4

    def _holds(self, function: fem.Function) -> bool:
        space = function.function_space
        return bool(
            space.ufl_domain() == self.mesh.ufl_domain()
            and space.ufl_element() == self.Q.ufl_element()
            and not len(space.component())
        )

    def _sum(self, dofs: np.ndarray, values: Floats) -> Floats:
        sums = self._scratch.x
        sums.array[:] = np.bincount(dofs.ravel(), values.ravel(), len(sums.array))
        _compat.add_ghosts_to_owners(sums)
        return np.array(sums.array[: self.count])


def refresh_ghosts(law: Any) -> None:
    """Update the ghost values of an expression's functions, which users forget. Collective."""
    for function in extract_coefficients(law):
        function.x.scatter_forward()


def fingerprint(law: Any) -> bytes:
    """Return a digest of the values of an expression's functions and constants on this rank."""
    digest = hashlib.sha256()
    for function in extract_coefficients(law):
        digest.update(function.x.array)
    for constant in extract_constants(law):
        digest.update(constant.value.tobytes())
    return digest.digest()


def _text(x: Floats) -> str:
    return f"({', '.join(f'{value:.4g}' for value in x)})"
