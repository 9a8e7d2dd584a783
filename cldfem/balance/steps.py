"""The length of a population balance's next sub-step."""

import math
from typing import Any

import numpy as np

from cldfem.balance.rates import Nodes, Rate
from cldfem.errors import SolverError

MAX_STEPS = 10_000_000

# Simpson's rule is what the Runge-Kutta step makes of a rate. Gauss's rule checks it, at irrational
# fractions of the step, which no periodic rate can dodge.
_FRACTIONS = (0.0, 0.5, 1.0, 0.5 - math.sqrt(0.15), 0.5 + math.sqrt(0.15))
_SIMPSON_MINUS_GAUSS = np.array([3, 4, 3, -5, -5]) / 18
_TOLERANCE = 1e-6


class StepRule:
    """Steps that are stable, stop at the rows of tables, and follow rates that change quickly.

    The spectral radius of upwind DG of degree p is at most (p + 1) (p + 2) |G| / h, and the
    classical Runge-Kutta method is stable while the step times that is below 2.78. We take 2.
    """

    def __init__(self, growth: Rate, nucleation: Rate, nodes: Nodes, degree: int) -> None:
        self._growth, self._nodes = growth, nodes
        self._courant = 2 / ((degree + 1) * (degree + 2))
        self._opaque = [rate for rate in (growth, nucleation) if rate.opaque]
        self._knots = np.union1d(growth.knots, [*nucleation.knots, math.inf])

    def end_of_step(self, t: float, stop: float, longest: float, *, stable: bool) -> float:
        """Return the time at which the step from ``t`` towards ``stop`` ends. Collective.

        Args:
            t: The present time.
            stop: The time to reach, exactly.
            longest: The longest step that the user allows.
            stable: Whether to keep to the limit of an explicit method.
        """
        stop = min(stop, float(self._knots[np.searchsorted(self._knots, t, side="right")]))
        end = _divide(t, stop, min(longest, self._limit(t, 0.0) if stable else math.inf))
        while stable and end - t > 1.1 * (limit := self._limit(t, end - t)):
            # A high rate far ahead says little about a short step.
            end = _divide(t, stop, max(limit, (end - t) / 4))
        first = end - t
        for rate in self._opaque:
            # Measured against the first step, the error at a jump falls as the step is halved.
            while self._roughness(rate, t, end - t) * (end - t) > _TOLERANCE * first:
                if not t < (middle := (t + end) / 2) < end:
                    break
                end = middle
        return end

    def _limit(self, t: float, dt: float) -> float:
        fractions = _FRACTIONS if self._growth.opaque else (0.0, 1.0)
        speed: Any = abs(self._growth(t))
        for fraction in fractions[1:] if dt else ():
            speed = np.maximum(speed, np.abs(self._growth(t + fraction * dt)))
        width = self._nodes.smallest if isinstance(speed, float) else self._nodes.width
        crossings = self._nodes.largest(speed / width)
        return self._courant / crossings if crossings > 0 else math.inf

    def _roughness(self, rate: Rate, t: float, dt: float) -> float:
        """Return the error of the rate's mean over the step, relative to its largest value."""
        values = np.array([rate(t + fraction * dt) for fraction in _FRACTIONS])
        largest = self._nodes.largest(np.abs(values).max(axis=0))
        return self._nodes.largest(abs(_SIMPSON_MINUS_GAUSS @ values)) / (largest or 1.0)


def _divide(t: float, stop: float, longest: float) -> float:
    """Return the end of the first of the fewest equal steps to ``stop``."""
    # The slack keeps rounding, which differs with the unit, from changing the count.
    steps = (stop - t) / longest * (1 - 1e-9)
    if steps <= 1:
        return stop
    if steps > MAX_STEPS or t + longest / 2 == t:
        raise SolverError(
            f"the population balance would need {steps:.2g} steps of {longest:.2g} from time "
            f"{t:g}: check the unit of the growth rate, or use wider cells at small radii"
        )
    return t + (stop - t) / math.ceil(steps)
