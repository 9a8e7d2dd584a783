"""Strang's splitting of a field's step: half a step in size, one in space, and half in size."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cldfem._petsc import Options, Owner, UserOptions, event
from cldfem._types import Floats
from cldfem.balance import grid as counter
from cldfem.balance import steps
from cldfem.balance.breakage import Daughters
from cldfem.balance.field import laws, views
from cldfem.balance.field.flow import Flow
from cldfem.balance.field.places import Places
from cldfem.balance.field.sizes import SizeStep
from cldfem.balance.field.transport import DEFAULTS, PREFIX, Transport
from cldfem.balance.rates import Rate, refresh_alike
from cldfem.balance.state import Cells
from cldfem.balance.system import rate_of
from cldfem.errors import InputError
from cldfem.parallel import collective, sum_over

_PECLET = 200.0  # cells that are crossed while diffusion evens out neighbours
_COURANT = 0.5  # cells of the vessel that crystals cross in a step
_SIZE_STEPS = 4  # sub-steps in size in one step, in which they cross about one cell of radii
# Diffusion has erased whatever is quicker than the field's age. So a step may be this share of the
# present age, or this share of the age at the end of the call.
_AGE, _FINAL_AGE = 0.2, 0.04
_NEGLIGIBLE = 1e-16  # of the number and of the volume: a size with less is not moved


class Splitting(Owner):
    """Advances an array by size and place. Everything is collective.

    Attributes:
        places: The vessel.
        cells: The radius mesh.
        sizes: The step in size.
        transport: The step in space, or None if nothing moves.
        since: When the density was last set.
    """

    def __init__(
        self,
        places: Places,
        cells: Cells,
        petsc_options: Mapping[str, Any] | None,
        time_step: float | None,
    ) -> None:
        number = isinstance(time_step, int | float | np.number)
        if time_step is not None and not (number and 0 < time_step < math.inf):
            raise InputError(f"time_step must be a positive number, not {time_step!r}")
        self.places, self.cells, self.since, self._time_step = places, cells, 0.0, time_step
        self._shared = isinstance(petsc_options, UserOptions)
        self._user: Any = petsc_options if self._shared else UserOptions(petsc_options)
        self._measures = np.array([cells.grid.weights, cells.grid.moment_weights(3)])
        self.transport: Transport | None = None
        self._feed: Rate | None = None
        self._fed: tuple[Any, Floats] = (None, np.zeros(cells.grid.size))

    def add_size_step(self, given: Mapping[str, Any], daughters: Daughters) -> None:
        """Set up the terms whose laws are neither None nor 0."""
        used = {k: v for k, v in given.items() if not isinstance(v, int | float | None) or v}
        self.sizes = self._own(SizeStep(self.places, self.cells, used, daughters))
        with collective(self.places.comm):
            self.sizes.configure(Options(PREFIX, {"ts_adapt_type": "none"}, self._user))

    def add_transport(
        self, velocity: Any, diffusivity: Any, settling: Any, feed: Any, walls: Any, order: int
    ) -> None:
        """Set up the step in space, from the field's arguments."""
        if order not in (1, 2):
            raise InputError(f"the order in space must be 1 or 2, not {order!r}")
        if feed is not None and velocity is None:
            raise InputError("feed is the density where the flow enters, and needs a velocity")
        places, inlet = self.places, 1.0
        if feed is not None:
            inlet, feed = laws.factors(feed, "feed", places)
            with collective(places.comm):
                self._feed = rate_of("feed", feed, self.cells, signed=True)
        directions, self._speeds = laws.settling_parts(settling, self.cells.grid.radius, places)
        if velocity is None and diffusivity is None and not directions:
            return
        self._flow = Flow(places, velocity, diffusivity, directions, inlet, walls)
        self._own(self._flow.pattern)
        self.transport = self._own(Transport(places, self._flow, self._speeds, order))

    def advance(
        self,
        psi: Floats,
        start: float,
        stop: float,
        *,
        limited: bool = True,
        births: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Advance ``psi`` in place, as ``SizeStep.advance`` does, but return the whole counters."""
        self.sizes.refresh(start)
        inlet = np.empty(0, dtype=int)
        if self.transport:
            self._flow.refresh()
            inlet = self._flow.inlet
        if self._feed:
            refresh_alike([self._feed], start, self.places.comm)
        counted, by_place = np.zeros(counter.COUNTERS), np.zeros(self.places.count)
        t = grown_to = start
        with event("CLDBalance"), Options(PREFIX, DEFAULTS, self._user):
            while True:
                end = self._end_of_step(psi, t, stop) if t != stop else stop
                # The halves of neighbouring steps are taken as one.
                middle, before = (t + end) / 2, psi[:, inlet]
                parts = self.sizes.advance(psi, grown_to, middle, limited=limited, births=births)
                counted, by_place = counted + parts[0], by_place + parts[1]
                if t == stop:
                    break
                counted += self._move(psi, t, end, np.abs(psi[:, inlet] - before), limited)
                t, grown_to = end, middle
        if not self._shared:
            self._user.warn_unread(self.places.comm)
        return sum_over(self.places.comm, counted), by_place

    def carry(self, tracer: Floats, start: float, stop: float) -> Floats:
        """Return a tracer, which is 1 in the feed, moved as the smallest crystals last were."""
        values = tracer[None].copy()
        if self.transport:
            rates = self._flow.crossings(self._speeds[0])
            count = math.ceil((stop - start) * self.places.largest(rates.max(initial=0))) or 1
            slack, dt = np.zeros((1, len(self._flow.inlet))), (stop - start) / count
            with Options(PREFIX, DEFAULTS, self._user):
                for _ in range(count):
                    self.transport.step(
                        values, np.zeros(1, dtype=int), np.ones(1), slack, dt, False
                    )
        return values[0]  # type: ignore[no-any-return]

    def outruns_diffusion(self) -> bool:
        """Say whether the last flow can draw filaments that are far finer than the cells."""
        if not self.transport or self.places.dim == 1:
            return False
        fastest = self.places.largest(self._flow.crossings(self._speeds[0]).max(initial=0))
        return bool(fastest > _PECLET * self._flow.stiffness)

    def product(self, psi: Floats) -> Floats:
        """Return this rank's share of the PSD in the liquid that leaves."""
        if self.transport:
            self._flow.refresh()
            if flow := self.places.comm.allreduce(self._flow.leaving.sum()):
                rows = zip(psi, self._speeds, strict=True)
                return np.array([row @ self._flow.outflow(w) for row, w in rows]) / flow  # type: ignore[no-any-return]
        raise InputError("no liquid leaves this vessel")

    def _end_of_step(self, psi: Floats, t: float, stop: float) -> float:
        longest, backwards = self._time_step, stop < t
        if longest is None:
            longest = _SIZE_STEPS * self.sizes.stable(psi, t, backwards)
            if self.transport:
                longest = min(longest, self._longest_in_space(psi, t, stop))
        if abs(stop - t) > steps.MAX_STEPS * longest:
            raise steps.too_many(abs(stop - t) / longest, longest, t)
        if backwards:
            return -steps.end_of_step(-t, -stop, longest, lambda t: math.inf, [])
        # What is fed in a step is taken at its middle, so a step ends where a table bends.
        tables = [self._feed] if self._feed and not self._feed.opaque else []
        return steps.end_of_step(t, stop, longest, lambda t: math.inf, tables)

    def _longest_in_space(self, psi: Floats, t: float, stop: float) -> float:
        speeds = self._speeds
        if speeds.size:
            # Sizes that hardly occur may settle through many cells in a step.
            speeds = speeds[self._present(psi, self._feed_at(t), 1e-6)]
        rates = self._flow.crossings(np.abs(speeds).max(axis=0, initial=0))
        fastest, stiffness = float(self.places.largest(rates.max(initial=0))), self._flow.stiffness
        longest = _COURANT / fastest if fastest else math.inf
        if stiffness:
            young, old = sorted((t - self.since, stop - self.since))
            longest = min(longest, max(2 / stiffness, _AGE * young, _FINAL_AGE * old))
        return longest

    def _present(self, psi: Floats, feed: Floats, least: float) -> np.ndarray:
        """The sizes that have more than a share of the number or volume, held or fed."""
        held = sum_over(self.places.comm, [np.abs(row) @ self.places.volume for row in psi])
        parts = np.vstack([np.abs(self._measures) * held, self._measures * feed])
        return np.flatnonzero((parts > least * parts.sum(axis=1, keepdims=True)).any(axis=0))

    def _feed_at(self, t: float) -> Floats:
        if self._feed is not None:
            with collective(self.places.comm):
                if (values := self._feed(t)) is not self._fed[0]:
                    points = self.cells.grid.cells * len(self.cells.rule[0])
                    self._fed = values, views.nodal(values * np.ones(points), self.cells, "feed")
        return self._fed[1]

    def _move(self, psi: Floats, start: float, end: float, slack: Floats, limited: bool) -> Floats:
        """Take the step in space, and return this rank's share of the counters.

        The step in size has taken the inlet away from the feed by ``slack``. This one must be free
        to take it as far to the other side, or the splitting would be of first order.
        """
        counted = np.zeros(counter.COUNTERS)
        if self.transport:
            feed, dt = self._feed_at((start + end) / 2), end - start
            slack += np.outer(np.abs(self._feed_at(end) - feed), self._flow.feed_factor)
            sizes = self._present(psi, feed, _NEGLIGIBLE)
            left = self.transport.step(psi, sizes, feed, slack, dt, not limited)
            fed = dt * self._flow.entering.sum() * feed
            counted[[counter.FED, counter.FED_R3]] = self._measures @ fed
            if self.places.comm.rank == 0:
                counted[[counter.WITHDRAWN, counter.WITHDRAWN_R3]] = self._measures @ left
        return counted
