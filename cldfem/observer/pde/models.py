"""A ``PopulationBalance`` or a ``PopulationField`` as the observers drive it, in both directions.

A state is an array by size and place; a stirred tank is one place. The backward observer differs
from the forward one by a correction, which obeys the balance without what is fed or born. Only
that correction goes back in time. Growth and flow are reversed for it; diffusion, dispersion and
withdrawal damp it as they do forwards; and terms that cannot be undone are left out.
"""

import copy
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

# isort: split
from dolfinx import fem

from cldfem._types import Floats
from cldfem.balance.field.population import PopulationField
from cldfem.balance.grid import COUNTERS, DISSOLVED
from cldfem.balance.limiter import limit
from cldfem.balance.population import PopulationBalance
from cldfem.balance.rates import Rate
from cldfem.balance.state import Cells
from cldfem.balance.terms import Dispersion, Growth, Nucleation, Term, Value, Withdrawal
from cldfem.errors import InputError
from cldfem.parallel import sum_over

_REACH = 0.18  # of the distance between probes that shared the vessel evenly


class Model(Protocol):
    """One shape's dynamics. Everything is collective.

    Attributes:
        cells: The radius mesh.
        first: The state that the user's object had.
        reach: By probe and place, the share of a probe's correction that the place gets.
    """

    cells: Cells
    first: Floats
    reach: Floats

    def read(self, psi: Floats) -> Floats:
        """Return the PSD at each probe, one a row."""

    def forwards(self, psi: Floats, start: float, stop: float, births: Floats | None) -> None:
        """Advance a state in place, with a further rate of nucleation by place."""

    def backwards(self, psi: Floats, start: float, stop: float) -> Floats:
        """Take a correction back in place; return the number that left through r_min, by place."""

    def publish(self, psi: Floats, time: float) -> None:
        """Give the user's object the non-negative state of the same number and mass."""


class Tank:
    """A ``PopulationBalance``, whose TS is lent other equations. All probes see the same PSD."""

    def __init__(self, balance: PopulationBalance) -> None:
        self._balance, self._system = balance, balance.stepper.system
        self._population = self._system.populations[0]
        self.cells = cells = self._population.cells
        self.first: Floats = cells.read(balance.psd, cells.grid.nodes)[:, None]
        self.reach: Floats = np.ones((1, 1))
        self._law = _Mirrored(next((r for r in self._system.rates if r.name == "growth"), None))
        self._shrinking = [Growth(cells.grid, self._law.negated)] if self._law.of else []
        self._births = 0.0
        self._born = Nucleation(cells.grid, lambda t: self._births)

    def read(self, psi: Floats) -> Floats:
        return np.repeat(psi.T, len(self.reach), axis=0)

    def forwards(self, psi: Floats, start: float, stop: float, births: Floats | None) -> None:
        self._births = 0.0 if births is None else float(births[0])
        self._advance(psi, start, stop, [*self._population.terms, self._born], self._system.rates)

    def backwards(self, psi: Floats, start: float, stop: float) -> Floats:
        self._law.pivot = pivot = start + stop
        damping = [t for t in self._population.terms if isinstance(t, Withdrawal | Dispersion)]
        terms = [*self._shrinking, *(_Mirrored(term, pivot) for term in damping)]
        rates = [_Mirrored(rate, pivot) for rate in self._system.rates]
        return self._advance(psi, stop, start, terms, rates)[DISSOLVED, None]

    def publish(self, psi: Floats, time: float) -> None:
        self.cells.write(psi[:, 0], self._balance.psd, nonnegative=True, mass=True)
        self._balance.time = time

    def _advance(self, psi: Floats, start: float, stop: float, terms: Any, rates: Any) -> Floats:
        system, population = copy.copy(self._system), copy.copy(self._population)
        population.terms, population.most = terms, np.array(population.amounts(np.abs(psi[:, 0])))
        system.populations, system.rates = [population], rates
        stepper = self._balance.stepper
        stepper.system = system
        try:
            state = stepper.advance(np.append(psi, np.zeros(COUNTERS)), start, stop)
        finally:
            stepper.system = self._system
        psi[:, 0] = state[:-COUNTERS]
        return state[-COUNTERS:]


class _Mirrored:
    """A rate or a term, at the time ``pivot`` - t."""

    def __init__(self, of: Rate | Term | None, pivot: float = 0.0) -> None:
        self.of: Any = of
        self.pivot = pivot

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.of, name)
        if name in ("rate", "jacobian", "frequency"):
            return lambda t, psi: found(self.pivot - t, psi)
        return self.pivot - found[::-1] if name == "knots" else found

    def __call__(self, t: float) -> Value:
        return self.of(self.pivot - t)  # type: ignore[no-any-return]

    def negated(self, t: float) -> Value:
        """Return minus the rate."""
        return -self(t)


class Vessel:
    """A ``PopulationField``. A probe corrects the places in a bell round it."""

    def __init__(self, field: PopulationField, probes: list[ArrayLike], reach: float | None):
        self._field, self._splitting = field, field.splitting
        self.cells, self._places = self._splitting.cells, self._splitting.places
        self.first, places = field.snapshot()["density"].copy(), self._places
        self._stencils = [places.locate(point) for point in probes]
        points = self.read(places.x)
        width = reach or _REACH * places.extent / np.sqrt(places.dim) / len(points) ** (
            1 / places.dim
        )
        squares = ((places.x - points[..., None]) ** 2).sum(axis=1)
        bells = np.exp(-squares / (2 * width**2))
        # Probes that are close together must not correct the same error twice.
        self.reach = bells / np.maximum(bells.sum(axis=0), 1)
        if (own := np.diag(self.read(self.reach))).min() < 0.1 / len(points):
            raise InputError(
                f"the mesh is too coarse round probe {own.argmin()} for a reach of {width:.3g}"
            )

    def read(self, psi: Floats) -> Floats:
        shares = [psi[:, index] @ weights for index, weights in self._stencils]
        return sum_over(self._places.comm, shares)

    def forwards(self, psi: Floats, start: float, stop: float, births: Floats | None) -> None:
        self._splitting.advance(psi, start, stop, limited=False, births=births)

    def backwards(self, psi: Floats, start: float, stop: float) -> Floats:
        return self._splitting.advance(psi, start, stop, limited=False)[1]

    def publish(self, psi: Floats, time: float) -> None:
        state, limited = self._field.snapshot(), psi.copy()
        for first in range(0, psi.shape[1], 256):
            limit(self.cells.grid, limited[:, first : first + 256])
        self._field.restore(state | {"density": limited})
        self._field.time = time

    def spread(self, seen: Floats, start: float, stop: float) -> Floats:
        """Carry the share of the liquid that has passed a probe, and add what passes one now."""
        carried = self._splitting.carry(seen, start, stop) if stop > start else seen
        return np.maximum(carried, self.reach.sum(axis=0))

    def coverage(self, seen: Floats) -> tuple[fem.Function, float]:
        """Return that share as a function, and the part of the vessel where it is under a tenth."""
        unseen, whole = self._places.integral(np.array([seen < 0.1, np.ones_like(seen)]))
        return self._places.function(seen, "coverage", None), float(unseen / whole)
