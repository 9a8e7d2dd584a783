"""The matrices of div((u + w) psi - D grad psi), assembled from UFL.

For a test function v, with u . n deciding what is an inlet and what an outlet,

    (d(psi)/dt, v) = ((u + w) psi - D grad psi, grad v) + <|u . n| feed, v>_in
                     - <max((u + w) . n, 0) psi, v>_out.

Nothing passes elsewhere. The test functions add up to 1, so that crystals are conserved whatever
the velocity is. The settling velocity w is a sum of directions, each with a speed for each size.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before DOLFINx)

# isort: split
import dolfinx
import ufl
from dolfinx import fem
from petsc4py import PETSc

from cldfem import _compat
from cldfem._types import Floats
from cldfem.balance.field.pattern import Pattern
from cldfem.balance.field.places import Places, fingerprint, refresh_ghosts
from cldfem.errors import CldfemWarning, InputError
from cldfem.parallel import collective, sum_over

_QUADRATURE = {"quadrature_degree": 4}  # exact for a quadratic velocity, also round an axis
_STILL = 1e-8  # of the largest speed: a slower flow through the boundary is round-off
_DIVERGENCE = 0.25  # the relative change of the density along the vessel that is worth a warning


class Flow:
    """The user's coefficients, as entries on one ``pattern``. Everything is collective.

    Args:
        places: The vessel.
        velocity: u, or None.
        diffusivity: D, or None.
        directions: Those of the settling velocity.
        inlet: The feed's factor by place.
        walls: Boundary facets that are closed whatever u is, or a function that marks them.

    Attributes:
        mass: The entries of the mass matrix.
        curvature: Those of a value less the mean of its neighbours, which is 0 for a plane.
        entering: By place, the volume that enters in unit time, times the feed's factor.
        inlet: The places where liquid enters.
        feed_factor: The mean of that factor at each of them.
        leaving: By place, the volume that leaves.
        open: Whether any does, on any rank.
        stiffness: The highest rate at which diffusion evens out neighbouring places.
        version: How often they have changed.
    """

    def __init__(
        self,
        places: Places,
        velocity: Any,
        diffusivity: Any,
        directions: Sequence[Any],
        inlet: Any,
        walls: Any,
    ) -> None:
        self._places, self._warned, self.version = places, False, 0
        self._values: list[bytes] | None = None
        mesh, vector = places.mesh, (places.dim,)
        psi, v = ufl.TrialFunction(places.Q), ufl.TestFunction(places.Q) * places.weight
        slope = ufl.grad(ufl.TestFunction(places.Q)) * places.weight
        dx = ufl.dx(domain=mesh, metadata=_QUADRATURE)
        ds = _open_boundary(places, walls)
        # A switch lets one compiled form give several integrals.
        self._switch = switch = fem.Constant(mesh, np.zeros(3, dtype=PETSc.ScalarType))
        self._still = still = fem.Constant(mesh, PETSc.ScalarType(0))
        spread = ufl.inner(ufl.grad(psi), slope)
        along = fem.Constant(mesh, np.zeros(places.dim, dtype=PETSc.ScalarType))
        plain = switch[0] * psi + ufl.dot(along, ufl.grad(psi))
        basic = _compat.jit_form((plain * v + switch[1] * spread) * dx)
        switch.value = (1, 0, 0)
        self.pattern = Pattern(basic)
        self.mass = self.pattern.assemble(basic)
        switch.value = (0, 1, 0)
        self._laplace = self.pattern.assemble(basic)
        # Neighbours count by their shared volume, whatever the distance, so that a ripple along
        # stretched cells is seen. Where they are not centred, the slope's part is taken out.
        beside, switch.value = -self.mass, 0
        beside[self.pattern.diagonal] += places.volume
        beside *= self.pattern.by_row(1 / beside[self.pattern.diagonal])
        self.curvature = beside.copy()
        for x, unit in zip(places.x, np.eye(places.dim), strict=False):
            along.value = unit
            offset = self.pattern.by_row(self.pattern.times(beside, x) / places.volume)
            self.curvature -= offset * self.pattern.assemble(basic)

        self._laws = [places.expression(inlet, "feed")]
        self._diffusivity = self._diffusion = self._boundary = None
        if diffusivity is not None:
            D = places.expression(diffusivity, "diffusivity")
            self._laws.append(D)
            self._diffusivity = places.reader(D, "diffusivity")
            if not isinstance(D, fem.Constant):
                self._diffusion = _compat.jit_form(ufl.max_value(D, 0) * spread * dx)

        def carried(w: Any) -> Any:
            self._laws.append(w)
            if isinstance(w, ufl.classes.Zero):
                return None
            return _compat.jit_form(-psi * ufl.dot(w, slope) * dx)

        u = None if velocity is None else places.expression(velocity, "velocity", vector)
        self._advection = None if u is None else carried(u)
        directions = [places.expression(w, "settling", vector) for w in directions]
        self._settling, self._outlets = [carried(w) for w in directions], []
        if self._advection is not None:
            n = ufl.FacetNormal(mesh)
            through = ufl.dot(u, n)
            out, into = (ufl.conditional(s * through > still, s * through, 0) for s in (1, -1))
            parts = switch[0] * out + into * (switch[1] + switch[2] * self._laws[0])
            self._boundary = _compat.jit_form(parts * v * ds)
            self._outlet = _compat.jit_form(out * psi * v * ds)
            self._outlets = [
                w_form and _compat.jit_form(ufl.conditional(out > 0, ufl.dot(w, n), 0) * v * ds)
                for w, w_form in zip(directions, self._settling, strict=True)
            ]

    def refresh(self) -> None:
        """Assemble with the present values of the coefficients, if any has changed."""
        places, pattern = self._places, self.pattern
        for law in self._laws:
            refresh_ghosts(law)
        values = [fingerprint(law) for law in self._laws]
        if not places.largest(values != self._values):
            return
        self._values = None
        self._flow = self._both_ways(self._advection, "velocity")
        self._drifts = [self._both_ways(form, "settling") for form in self._settling]
        self._spreading: Floats | float = 0.0
        if self._diffusivity is not None:
            D = float(places.largest(self._diffusivity().max(initial=0)))
            self._spreading = D * self._laplace
            if self._diffusion is not None:
                self._spreading = self._entries(self._diffusion, "diffusivity")
        diagonal = (self._spreading + 0 * self.mass)[pattern.diagonal]
        self.stiffness = 2 * float(places.largest((diagonal / places.volume).max(initial=0)))
        inflow: Floats = np.zeros(places.count)
        self.leaving = self.entering = inflow
        self._passing = [inflow] * len(self._drifts)
        if self._boundary is not None:
            passing, width = pattern.sums(np.abs(self._flow[0])), self._laplace[pattern.diagonal]
            speeds = passing / np.sqrt(width * places.volume)
            self._still.value = _STILL * places.largest(speeds.max(initial=0))
            self.leaving, inflow, self.entering = (self._side(k) for k in range(3))
            self._passing = [places.vector(f) if f else 0 * inflow for f in self._outlets]
            self._check_divergence(pattern.sums(self._flow[0]) + self.leaving - inflow, speeds)
        self.inlet = np.flatnonzero(inflow)
        self.feed_factor = self.entering[self.inlet] / inflow[self.inlet]
        self.open = bool(places.largest(self.leaving.max(initial=0)))
        if self.open:
            self._unlumped = pattern.assemble(self._outlet)
            self._unlumped[pattern.diagonal] -= self.leaving
        self._values, self.version = values, self.version + 1

    def operator(self, speeds: Floats) -> tuple[Floats, Floats]:
        """Return the entries of the operator and its transpose at these speeds, and the outflow."""
        entries, leaving = self._flow + self._spreading, self.outflow(speeds)
        for speed, drift in zip(speeds, self._drifts, strict=True):
            entries += speed * drift
        entries[:, self.pattern.diagonal] += leaving
        if self.open:
            # A lumped outlet reflects waves upstream, but only it can close to what settles back.
            outlet = self.leaving > 0
            held_back = (1 - leaving[outlet] / self.leaving[outlet]).max(initial=0)
            entries += (1 - self._places.largest(held_back)) * self._unlumped
        return entries, leaving

    def outflow(self, speeds: Floats) -> Floats:
        """Return, by place, the volume whose crystals leave in unit time. Not collective."""
        settled = sum(s * passing for s, passing in zip(speeds, self._passing, strict=True))
        return np.maximum(self.leaving + settled, 0)

    def crossings(self, speeds: Floats) -> Floats:
        """Return, by place, how many cells the crystals cross in unit time. Not collective."""
        moving = np.abs(self._flow[0])
        for speed, drift in zip(np.abs(speeds), self._drifts, strict=True):
            moving += speed * np.abs(drift[0])
        moving[self.pattern.diagonal] = 0
        return self.pattern.sums(moving) / self._places.volume

    def _both_ways(self, form: Any, name: str) -> Floats:
        if form is None:
            return np.zeros((2, len(self.mass)))
        entries = self._entries(form, name)
        return np.array([entries, self.pattern.transposed(entries)])

    def _entries(self, form: Any, name: str) -> Floats:
        entries = self.pattern.assemble(form)
        self._places.checked(self.pattern.sums(np.abs(entries)), name)
        return entries

    def _side(self, k: int) -> Floats:
        self._switch.value = np.eye(3)[k]
        name = "velocity or feed" if k < 2 else "feed"
        return self._places.checked(self._places.vector(self._boundary), name, signed=False)

    def _check_divergence(self, sources: Floats, speeds: Floats) -> None:
        """Compare the integral of |div u| with that of |u| over the vessel's length."""
        places = self._places
        made, moved = sum_over(places.comm, [np.abs(sources).sum(), speeds @ places.volume])
        if self._warned or made * places.extent <= _DIVERGENCE * moved:
            return
        self._warned, rates = True, np.abs(sources) / places.volume
        worst = (rates.max(), places.where(rates == rates.max())) if places.count else (0, "")
        rate, where = max(places.comm.allgather(worst))
        warnings.warn(
            f"the velocity is far from divergence-free, or runs into a wall: |div u| reaches "
            f"{rate:.3g} at {where}. Crystals are conserved, but gather and thin out with it",
            CldfemWarning,
            stacklevel=5,
        )


def _open_boundary(places: Places, walls: Any) -> Any:
    """The measure of the boundary without the walls."""
    mesh, dim = places.mesh, places.dim - 1
    index = mesh.topology.index_map(dim)

    def marked(x: Floats) -> np.ndarray:
        return np.broadcast_to(walls(x), x.shape[1:]).astype(bool)

    with collective(places.comm):
        if callable(walls):
            walls = dolfinx.mesh.locate_entities_boundary(mesh, dim, marked)
        walls = np.asarray([] if walls is None else walls)
        if walls.ndim != 1 or (walls.size and walls.dtype.kind not in "iu"):
            raise InputError("walls must be facet indices, or a function of x that marks facets")
        if ((walls < 0) | (walls >= index.size_local + index.num_ghosts)).any():
            raise InputError("walls has an index that is no facet of this rank's part of the mesh")
    facets = np.setdiff1d(places.facets, walls).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dim, facets, np.ones_like(facets))
    return ufl.Measure("ds", domain=mesh, subdomain_data=tags, metadata=_QUADRATURE)(1)
