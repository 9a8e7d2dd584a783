"""A population balance at every place of a vessel."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

# isort: split
from dolfinx import fem

from cldfem._petsc import Owner, check_alive
from cldfem._types import Floats
from cldfem.balance import grid as counter
from cldfem.balance.breakage import Daughters
from cldfem.balance.field import views
from cldfem.balance.field.places import Places
from cldfem.balance.field.splitting import Splitting
from cldfem.balance.state import Cells
from cldfem.balance.system import Population
from cldfem.errors import InputError
from cldfem.kernels import Kernel
from cldfem.parallel import collective


class PopulationField(Owner):
    """d(psi)/dt + div((u + w) psi - D grad psi) + d(G psi)/dr = the other terms.

    psi(t, x, r) is continuous and linear in x, and DG of the degree of ``V`` in r. Construction and
    all methods are collective on the vessel's ranks.

    UFL expressions, functions and constants are read anew at each call of ``step`` or ``advance``,
    and held during it. A rate is such a scalar on ``mesh``; or a law in time and size, as for
    ``PopulationBalance``; or a pair of the two, for their product.

    Args:
        mesh: The vessel, in one to three dimensions.
        V: A Lagrange or DG space on a 1D mesh of radii on ``MPI.COMM_SELF``.
        velocity: u, of the liquid. The boundary is an inlet where it enters and an outlet where it
            leaves. Elsewhere nothing passes.
        diffusivity: D >= 0.
        settling: w, the crystals' velocity through the liquid: a vector; a function that gives its
            components at an array of radii; or a pair of a vector and a function of the radii.
        growth: G = dr/dt, of either sign.
        nucleation: The crystals that are born at r_min in unit time.
        agglomeration: The kernel beta.
        breakage: The share of the crystals that break in unit time.
        daughters: As for ``PopulationBalance``.
        feed: The density in the liquid that enters, given as a rate is. By default it is clear.
        seeds: The density at the start; see ``set_density``.
        walls: Boundary facets that are closed whatever u is, or a function of x that marks them.
        axisymmetric: ``"x"`` or ``"y"``, the axis that a 2D mesh revolves round.
        order: In space, 1 or 2.
        time: The time at the start.
        time_step: The longest step of the splitting, in place of the automatic one.
        petsc_options: For the KSP of the transport and the TS of the step in size, without their
            prefix ``cldfem_field_``.

    Attributes:
        Q: The space of the functions that it returns: Lagrange of degree 1 on ``mesh``.
        time: The present time.
        splitting: What advances it, and holds the solvers.
    """

    def __init__(
        self,
        mesh: Any,
        V: fem.FunctionSpace,
        *,
        velocity: Any = None,
        diffusivity: Any = None,
        settling: Any = None,
        growth: Any = None,
        nucleation: Any = None,
        agglomeration: Any = None,
        breakage: Any = None,
        daughters: Daughters = None,
        feed: Any = None,
        seeds: Any = None,
        walls: Any = None,
        axisymmetric: str | None = None,
        order: int = 2,
        time: float = 0.0,
        time_step: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._places = places = Places(mesh, axisymmetric)
        self.mesh, self.V, self.Q, self.time = mesh, V, places.Q, float(time)
        self.comm: MPI.Comm = mesh.comm
        with collective(self.comm):
            if not hasattr(V, "dofmap") or V.mesh.comm.size > 1:
                raise InputError(
                    "every rank holds all sizes of its places: make V with "
                    "radius_space(MPI.COMM_SELF, ...)"
                )
            self._cells = cells = Cells(V)
        if len(set(self.comm.allgather(hash((*cells.grid.edges, cells.grid.degree))))) > 1:
            raise InputError("the ranks have different radius spaces V")
        if len(set(self.comm.allgather(repr((self.time, time_step, order))))) > 1:
            raise InputError("time, time_step and order must be the same on all ranks")
        laws = {"growth": growth, "nucleation": nucleation}
        laws |= {"agglomeration": agglomeration, "breakage": breakage}
        self.splitting = self._own(Splitting(places, cells, petsc_options, time_step))
        try:
            self.splitting.add_size_step(laws, daughters)
            self.splitting.add_transport(velocity, diffusivity, settling, feed, walls, order)
            self.set_density(seeds)
        except Exception:
            self.destroy()
            raise
        self._judge = Population(cells, {}, label="over the vessel, ")
        self._counters: Floats = np.zeros(counter.COUNTERS)
        self._sink: Floats = np.zeros(places.count)

    def set_density(self, density: Any) -> None:
        """Replace psi; it is projected, and must not be negative.

        Args:
            density: A function of an array of radii, or a function on the radius mesh; a pair of
                a scalar on the vessel and one of those; a function ``(x, r)``, where ``x[0]`` to
                ``x[2]`` are columns and ``r`` is a row; or None, for no crystals.
        """
        self._psi = views.project(density, self._places, self._cells)
        self.splitting.since = self.time

    def step(self, dt: float) -> None:
        """Advance by ``dt``, however long."""
        self.advance(self.time + dt)

    def advance(self, time: float) -> None:
        """Advance to ``time``, in sub-steps. After an error, nothing has changed.

        Warns:
            CldfemWarning: Once each, for a velocity that is far from divergence-free, crystals that
                leave through r_max, and a radius mesh that is too coarse.
        """
        check_alive(self)
        with collective(self.comm):
            stop = float(time)
        stops = self.comm.allgather(stop)
        if not self.time <= (stop := stops[0]) < math.inf:
            raise InputError(f"the field cannot go from time {self.time:g} to {stop:g}")
        if not all(math.isclose(other, stop, rel_tol=1e-12) for other in stops):
            raise InputError("the ranks ask the field for different times")
        if stop == self.time:
            return
        psi = self._psi.copy()
        counted, grown = self.splitting.advance(psi, self.time, stop)
        self._psi, self._sink, self.time = psi, grown / (stop - self.time), stop
        self._counters += counted
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            self._judge.account(np.append(self._places.integral(psi), counted), stop)
        for doubt in doubts:
            warnings.warn(doubt.message, stacklevel=2)

    def moment(self, k: float, *, out: fem.Function | None = None) -> fem.Function:
        """Return the integral of r^k psi dr as a new function in ``Q``, or in ``out``."""
        values = self._cells.grid.moment_weights(k) @ self._psi
        return self._places.function(values, f"m{k:g}", out)

    def size(
        self, kernel: Kernel, name: str = "dv50", *, out: fem.Function | None = None
    ) -> fem.Function:
        """Return one of the diameters of ``cldfem.sizes``; it is 0 where there are no crystals."""
        values = views.size(self._psi, self._cells.grid, kernel, name)
        return self._places.function(values, name, out)

    def sink(self, *, out: fem.Function | None = None) -> fem.Function:
        """Return the sum of r^3 that the crystals took from the solution in unit time.

        It is the mean over the last call of ``advance``, and negative where they dissolved. Times
        their density and ``kernel.volume_factor``, it closes a balance of the solute exactly.
        """
        return self._places.function(self._sink, "sink", out)

    def psd_at(self, point: ArrayLike) -> fem.Function:
        """Return the PSD at a point, as a new function in ``V`` on every rank."""
        index, weights = self._places.locate(point)
        return self._psd(self._psi[:, index] @ weights)

    def mean_psd(self, *, outflow: bool = False) -> fem.Function:
        """Return the mean PSD of the vessel, or of the liquid that leaves it, on every rank."""
        check_alive(self)
        if not outflow:
            volume = self._places.volume
            return self._psd(self._psi @ volume / self.comm.allreduce(volume.sum()))
        return self._psd(self.splitting.product(self._psi))

    def totals(self, k: int = 0) -> dict[str, float]:
        """Return the vessel's balance of the number (k = 0) or of the sum of r^3 (k = 3).

        What is ``held`` now; and what has so far been ``fed``, ``withdrawn`` through outlets, and
        has ``escaped`` through r_max. By number also ``born`` and ``dissolved``, and by r^3 what
        has ``grown`` from the solution.
        """
        if k not in (0, 3):
            raise InputError(f"totals are kept for the moments 0 and 3, not {k}")
        names = dict(zip(counter.COUNTED, range(counter.COUNTERS), strict=False))
        if k:
            names = {"fed": counter.FED_R3, "withdrawn": counter.WITHDRAWN_R3}
            names |= {"escaped": counter.ESCAPED_R3, "grown": counter.GROWN_R3}
        held = self._cells.grid.moment_weights(k) @ self._places.integral(self._psi)
        return {"held": float(held)} | {name: float(self._counters[i]) for name, i in names.items()}

    def snapshot(self) -> dict[str, Floats]:
        """Return this rank's state, for ``restore``. ``density`` is no copy: do not change it.

        ``density`` holds psi by ``radius`` and by the degrees of freedom of ``Q`` that it owns.
        """
        clock = [self.time, self.splitting.since]
        return {
            "radius": self._cells.grid.radius.copy(),
            "density": self._psi,
            "sink": self._sink,
            "totals": np.concatenate([clock, self._counters, self._judge.most]),
        }

    def restore(self, snapshot: Mapping[str, Floats]) -> None:
        """Go to a ``snapshot`` of a field with the same meshes, on the same ranks."""
        with collective(self.comm):
            radius, own = snapshot["radius"], self._cells.grid.radius
            if radius.shape != own.shape or not np.allclose(radius, own, rtol=1e-9, atol=0):
                raise InputError("the saved field has another radius space")
            if snapshot["density"].shape != self._psi.shape:
                raise InputError("the saved field has another mesh")
        self._places.checked(snapshot["density"].sum(axis=0), "the saved density")
        self._psi, self._sink = np.ascontiguousarray(snapshot["density"]), snapshot["sink"]
        clock, self._counters, most = np.split(snapshot["totals"].copy(), [2, -2])
        self.time, self.splitting.since = clock.tolist()
        self._judge.counters[:], self._judge.most[:] = self._counters, most

    def _psd(self, share: Floats) -> fem.Function:
        psd = fem.Function(self.V, name="psd")
        psi = np.sum(self.comm.allgather(share), axis=0)
        self._cells.write(psi, psd, nonnegative=True, mass=True)
        return psd
