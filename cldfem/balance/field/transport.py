"""One step of transport in space, for every size, by PETSc's KSP.

Two solutions are found. Euler's step with the upwind matrix and the lumped mass is of first order
and keeps bounds; it is implicit if it is long. The trapezoid rule with Galerkin's matrices is of
second order and ripples. The second is clipped to the bounds that the first sets nearby, and what
that removes is put back where there is room, so that no size gains or loses a crystal.
"""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from cldfem._petsc import Owner, check_converged
from cldfem._types import Floats
from cldfem.balance.field.flow import Flow
from cldfem.balance.field.places import Places
from cldfem.parallel import sum_over

PREFIX = "cldfem_field_"
# With these, a solve on several ranks takes no more iterations than on one.
DEFAULTS = {"pc_gasm_overlap": 3, "sub_pc_factor_mat_ordering_type": "rcm"}
_BATCH = 60_000  # unknowns that are bounded at a time, in the cache
_EXPLICIT = 1.001  # of a place's crystals that leave it in a step, below which Euler's is explicit
_GAMMA = 1 - math.sqrt(0.5)  # of the L-stable two-stage method
_RINGING = 4.0  # step times stiffness, beyond which the trapezoid rule damps too little
_DAMPING = 0.06  # of the fourth difference, for each cell that is crossed
_LEEWAY = 0.25  # of the curvature, which is what a parabola's top may lie above the nearest vertex
_MULTIGRID = 2000.0  # the same, beyond which an incomplete factor takes too many iterations


class Transport(Owner):
    """Moves an array by size and place. Everything is collective.

    ``step`` reads the KSP's options, and must be called inside their block.

    Args:
        places: The vessel.
        flow: The coefficients.
        speeds: Of settling, by size and direction.
        order: 1 for the upwind matrix throughout, or 2.

    Attributes:
        solvers: The ``PETSc.KSP`` of the first-order step, and that of the second-order one.
    """

    def __init__(self, places: Places, flow: Flow, speeds: Floats, order: int) -> None:
        self._places, self._flow, self._speeds, self._order = places, flow, speeds, order
        self._pattern = pattern = flow.pattern
        self._low, self._high, self._change = (pattern.matrix() for _ in range(3))
        self._curvature, self._evening = (pattern.matrix() for _ in range(2))
        pattern.fill(self._curvature, flow.curvature)
        mirrored = pattern.transposed(flow.curvature)
        pattern.fill(self._evening, mirrored / pattern.by_row(places.volume))
        self._x, self._b = (self._own(vector) for vector in self._low.createVecs())
        self.solvers = [self._own(PETSc.KSP().create(places.comm)) for _ in range(2)]
        self._multigrid: bool | None = None
        for ksp, matrix in zip(self.solvers, (self._low, self._high), strict=True):
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(matrix)
            ksp.setTolerances(rtol=2e-9, atol=1e-300, max_it=1000)  # of a step's change
        self._set_for: tuple[Any, ...] = ()
        self._dt = 0.0

    def step(
        self, psi: Floats, sizes: np.ndarray, feed: Floats, slack: Floats, dt: float, signed: bool
    ) -> Floats:
        """Advance some rows of ``psi`` in place, and return how much of each row has left.

        Args:
            psi: The density by size and place.
            sizes: The rows to move.
            feed: The feed's density, by size.
            slack: By size and place of the inlet, how far psi may pass the feed.
            dt: The step. A negative one is the adjoint's: the flow is reversed, but not diffusion,
                nothing enters, and there are no bounds.
            signed: Whether psi may be negative.
        """
        flow, volume, left = self._flow, self._places.volume, np.zeros(len(psi))
        batch = max(1, _BATCH * self._places.comm.size // self._places.total)
        for start in range(0, len(sizes), batch):
            rows = sizes[start : start + batch]
            old = psi[rows]
            (low, high, rise), out = np.empty((3, *old.shape)), np.zeros(len(rows))
            for i, size in enumerate(rows):
                self._set_up(self._speeds[size], dt)
                source = max(dt, 0) * feed[size] * flow.entering
                high[i], mean = self._second_order(old[i], source)
                out[i] = dt * (self._leaving @ mean)
                if dt > 0:
                    low[i] = self._first_order(old[i], source)
                    rise[i] = (low[i] - old[i]) * self._gentle
                if self._order == 2:
                    high[i] -= self._ripples(high[i])
            if dt > 0:
                fed = np.outer(feed[rows], flow.feed_factor)
                least, most = self._bounds(old, low, rise, fed, slack[rows])
                if not signed:
                    np.maximum(least, 0, out=least)
                present = old @ volume + dt * feed[rows] * flow.entering.sum()
                left[rows] = self._confine(high, least, most, present, out, signed)
            psi[rows] = high
        return left

    def _set_up(self, speeds: Floats, dt: float) -> None:
        wanted = (self._flow.version, *speeds)
        # Equal steps differ by the rounding of their ends.
        if self._set_for == wanted and math.isclose(dt, self._dt, rel_tol=1e-10):
            return
        flow, pattern, volume = self._flow, self._pattern, self._places.volume
        stiffness = abs(dt) * flow.stiffness
        self._choose_solver(stiffness > _MULTIGRID)
        (galerkin, mirrored), self._leaving = flow.operator(speeds)
        # The least diffusion that leaves no positive entry beside the diagonal.
        upwind = -np.maximum(np.maximum(galerkin, mirrored), 0)
        upwind[pattern.diagonal] = 0
        upwind[pattern.diagonal] = -pattern.sums(upwind)
        self._stage = _GAMMA if stiffness > _RINGING else 0.5
        high = abs(dt) * ((galerkin if dt > 0 else mirrored) + (upwind if self._order == 1 else 0))
        pattern.fill(self._change, high)
        high *= self._stage
        if self._order == 1:
            high[pattern.diagonal] += volume
        else:
            high += flow.mass
        pattern.fill(self._high, high)
        if dt > 0:
            low = dt * (galerkin + upwind)
            outflow = self._places.largest((low[pattern.diagonal] / volume).max(initial=0))
            self._explicit = outflow < _EXPLICIT
            low[pattern.diagonal] += volume
            pattern.fill(self._low, low)
        courant = abs(dt) * flow.crossings(speeds)
        self._damping = volume * _DAMPING * np.minimum(courant, 1)
        self._gentle = np.clip(2 - courant, 0, 1)  # in a longer step, a front looks like a rise
        self._set_for, self._dt = wanted, dt

    def _choose_solver(self, multigrid: bool) -> None:
        if multigrid == self._multigrid:
            return
        for ksp in self.solvers:
            simple = "ilu" if self._places.comm.size == 1 else "gasm"
            ksp.getPC().setType("gamg" if multigrid else simple)
            ksp.setFromOptions()
        self._multigrid = multigrid

    def _first_order(self, old: Floats, source: Floats) -> Floats:
        """Return the values after the step."""
        volume = self._places.volume
        gain = volume * old + source - self._times(self._low, old)
        return old + (gain / volume if self._explicit else self._solve(0, gain))

    def _second_order(self, old: Floats, source: Floats) -> tuple[Floats, Floats]:
        """Return the values after the step, and their mean during it."""

        def change(values: Floats) -> Floats:
            return self._solve(1, source - self._times(self._change, values))

        first = change(old)
        stage = old + self._stage * first
        if self._stage == 0.5:
            return old + first, stage
        new = old + (1 - _GAMMA) * first
        new += _GAMMA * change(new)
        return new, (1 - _GAMMA) * stage + _GAMMA * new

    def _ripples(self, values: Floats) -> Floats:
        """A fourth difference. Without it, uneven cells scatter waves that nothing would damp."""
        return self._times(self._evening, self._damping * self._times(self._curvature, values))

    def _times(self, matrix: PETSc.Mat, values: Floats) -> Floats:
        self._x.setArray(values)
        matrix.mult(self._x, self._b)
        return self._b.array_r.copy()  # type: ignore[no-any-return]

    def _solve(self, which: int, right: Floats) -> Floats:
        self._b.setArray(right)
        self.solvers[which].solve(self._b, self._x)
        check_converged(self.solvers[which], "the transport of the crystals")
        return self._x.array_r.copy()  # type: ignore[no-any-return]

    def _bounds(
        self, old: Floats, low: Floats, rise: Floats, fed: Floats, slack: Floats
    ) -> tuple[Floats, Floats]:
        """The least and the most that the places may have after a step."""
        inlet = self._flow.inlet
        least, most = np.minimum(old, low), np.maximum(old, low)
        least[:, inlet] = np.minimum(least[:, inlet], fed - slack)
        most[:, inlet] = np.maximum(most[:, inlet], fed + slack)
        if self._order == 1:
            depth, most = self._pattern.highest(-least, most)
            return -depth, most
        # A smooth peak rises as it nears a vertex, and Euler's step lags behind a general rise.
        # Both are told from a front in that all neighbours are alike.
        curved = np.array([self._times(self._curvature, row) for row in old])
        signs = np.minimum(curved, rise), -np.maximum(curved, rise)
        found = self._pattern.highest(-least, most, *signs)
        depth, most = found[:2] - _LEEWAY * np.minimum(found[2:], 0)
        return -depth, most

    def _confine(
        self, psi: Floats, least: Floats, most: Floats, present: Floats, out: Floats, signed: bool
    ) -> Floats:
        """Bring ``psi`` within bounds and to what is present less what left; return the latter."""
        places = self._places
        np.clip(psi, least, np.maximum(most, least, out=most), out=psi)
        sums = [values @ places.volume for values in (psi, least, most)]
        held, lowest, highest, present, out = sum_over(places.comm, [*sums, present, out])
        if self._flow.open:
            out = np.clip(
                out if signed else np.maximum(out, 0), present - highest, present - lowest
            )
        owed = present - out - held
        room = np.where(owed > 0, highest, lowest) - held
        share = np.divide(owed, room, out=np.zeros_like(owed), where=room != 0).clip(0, 1)
        # What is still owed then is the error of the solver.
        held += share * room
        scale = np.divide(present - out, held, out=np.ones_like(held), where=held > 0)
        for row, values in enumerate(psi):
            values += share[row] * ((most if owed[row] > 0 else least)[row] - values)
            values *= scale[row] if abs(scale[row] - 1) < 0.5 else 1.0
        return out  # type: ignore[no-any-return]
