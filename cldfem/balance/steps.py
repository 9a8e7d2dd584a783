"""The length of a population balance's next sub-step, and whether to take it implicitly."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from cldfem.balance.rates import Rate
from cldfem.errors import SolverError

MAX_STEPS = 10_000_000

# Simpson's rule is what the Runge-Kutta step makes of a rate. Gauss's rule checks it, at irrational
# fractions of the step, which no periodic rate can dodge.
_FRACTIONS = (0.0, 0.5, 1.0, 0.5 - math.sqrt(0.15), 0.5 + math.sqrt(0.15))
_SIMPSON_MINUS_GAUSS = np.array([3, 4, 3, -5, -5]) / 18
_TOLERANCE = 1e-6


def end_of_step(
    t: float, stop: float, longest: float, stable: Callable[[float], float], rates: Sequence[Rate]
) -> float:
    """Return the end of a step that is stable, stops at tables' rows, and follows quick rates.

    Args:
        t: The present time.
        stop: The time to reach, exactly.
        longest: The longest step that is allowed for other reasons.
        stable: The longest stable step for the coefficients of a time.
        rates: Those coefficients.
    """
    tables = [rate.knots for rate in rates if len(rate.knots) and rate.knots[-1] > t]
    stop = min([stop, *(float(knots[knots.searchsorted(t, side="right")]) for knots in tables)])
    opaque = [rate for rate in rates if rate.opaque]
    ahead = _FRACTIONS[1:] if opaque else (1.0,) if tables else ()
    now = stable(t)
    end = _divide(t, stop, min(longest, now))
    while end - t > 1.1 * (limit := min([now, *(stable(t + f * (end - t)) for f in ahead)])):
        # A high rate far ahead says little about a short step.
        end = _divide(t, stop, max(limit, (end - t) / 4))
    first = end - t
    for rate in opaque:
        # Measured against the first step, the error at a jump falls as the step is halved.
        while _roughness(rate, t, end - t) * (end - t) > _TOLERANCE * first:
            if not t < (middle := (t + end) / 2) < end:
                break
            end = middle
    return end


def _roughness(rate: Rate, t: float, dt: float) -> float:
    """Return the error of the rate's mean over the step, relative to its largest value."""
    values = np.array(np.broadcast_arrays(*(rate(t + fraction * dt) for fraction in _FRACTIONS)))
    return float(np.abs(_SIMPSON_MINUS_GAUSS @ values).max() / (np.abs(values).max() or 1.0))


def _divide(t: float, stop: float, longest: float) -> float:
    """Return the end of the first of the fewest equal steps to ``stop``."""
    # The slack keeps rounding, which differs with the unit, from changing the count.
    steps = (stop - t) / longest * (1 - 1e-9)
    if steps <= 1:
        return stop
    if t + longest / 2 == t:
        raise too_many(steps, longest, t)
    return t + (stop - t) / math.ceil(steps)


def too_many(steps: float, length: float, t: float) -> SolverError:
    """Return the error for a run that would never end."""
    return SolverError(
        f"the population balance would need {steps:.2g} steps of {length:.2g} from time "
        f"{t:g}: check the units of the rates, or use wider cells at small radii"
    )


class Stiffness:
    """Chooses between explicit and implicit steps, by how far each has gone for its cost.

    After a number of explicit steps it tries implicit ones, and keeps to them while they pay. Each
    try that fails doubles the wait, so that tries take a shrinking share of the time. It counts
    steps, not seconds, so that every run and every rank chooses alike.

    Args:
        cost: What an implicit step costs, in explicit ones.
    """

    _TRY = 8

    def __init__(self, cost: float) -> None:
        self._cost, self._first_wait = cost, 2 * self._TRY * cost
        self.implicit, self._wait, self._explicit = False, self._first_wait, math.inf
        self._count = 0.0  # explicit steps taken, or implicit ones that have paid for themselves

    def review(self, step: float, stable: float, room: float) -> None:
        """Choose the kind of the next step.

        Args:
            step: The step that the error of the last one allows.
            stable: The longest explicit step that is stable.
            room: The longest step that frames and tables allow.
        """
        if self.implicit:
            self._count += min(step, room) / (self._cost * min(stable, self._explicit)) - 1
            if self._count > 4 * self._TRY:
                self._count, self._wait = 4 * self._TRY, self._first_wait / 2
            if self._count < -self._TRY / 2:
                self.implicit, self._wait, self._count = False, 2 * self._wait, 0
            return
        self._count += 1
        if self._cost * min(step, stable) < room and (
            self._count > self._wait or room > 100 * self._wait * stable
        ):
            # Where accuracy has set the step, an implicit one is no longer; but a stiffness that
            # the terms do not report looks the same, and only a try tells them apart.
            self.implicit, self._count, self._explicit = True, 0, step

    @property
    def memory(self) -> list[float]:
        """All that it has learnt, for a checkpoint."""
        return [self.implicit, self._wait, self._count, self._explicit]

    @memory.setter
    def memory(self, values: Sequence[float]) -> None:
        self.implicit, (self._wait, self._count, self._explicit) = bool(values[0]), values[1:]
