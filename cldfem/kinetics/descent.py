"""From one start to a minimum, with each simulation's outcome on record."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cldfem._types import Flags, Floats
from cldfem.estimation.steps import Steps
from cldfem.estimation.trust_region import descend
from cldfem.kinetics.misfit import Misfit
from cldfem.kinetics.parameters import Coordinates

_RIDGE = 1e-2  # on the Hessian: a coordinate that the data do not fix has a deviation of 10
_ON_BOUND = 1e-3


@dataclass(frozen=True)
class End:
    """Where a descent ended.

    Attributes:
        value: The objective there.
        distance: The squared length of the Newton step from there, in standard deviations.
        inflation: The largest of any series, by which differences of the objective are judged.
        reason: TAO's.
    """

    x: Floats
    value: float
    distance: float
    inflation: float
    iterations: int
    reason: str = ""


def held(coordinates: Coordinates, x: Floats, gradient: Floats) -> Flags:
    """Say which coordinates are pressed against a bound."""
    low, high = x - coordinates.lower < _ON_BOUND, coordinates.upper - x < _ON_BOUND
    return (low & (gradient > 0)) | (high & (gradient < 0))  # type: ignore[no-any-return]


class Descent:
    """The objective as TAO sees it. Each answer goes on record, and is replayed after a kill.

    Args:
        misfit: The objective.
        steps: On this rank alone.
    """

    def __init__(self, misfit: Misfit, steps: Steps) -> None:
        self._misfit, self._steps, self._numbers = misfit, steps, itertools.count()
        self._known: dict[tuple[str, bytes], Floats] = {}

    def solve(
        self,
        start: Floats,
        tolerance: float,
        petsc_options: Mapping[str, Any] | None,
        progress: Callable[[int, int], None],
    ) -> End:
        """Descend from a point where no model fails, until ``End.distance`` < ``tolerance``."""
        bounds = self._misfit.coordinates.lower, self._misfit.coordinates.upper
        stop = descend(self, start, tolerance, "cldfem_fit_", petsc_options, bounds, progress)
        x = stop.x if self.value(stop.x) <= self.value(start) else start
        return End(x, self.value(x), self.distance(x), self._sums(x)[2], *stop[1:])

    def _recorded(self, what: str, x: Floats, compute: Callable[[], Floats]) -> Floats:
        if (key := (what, x.tobytes())) not in self._known:
            self._known[key] = self._steps.step(what, next(self._numbers), 0, compute)
        return self._known[key]

    def value(self, x: Floats) -> float:
        """Return the objective; infinity where a model fails."""
        return float(self._recorded("value", x, lambda: np.array([self._misfit.value(x)]))[0])

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian."""
        return self._sums(x)[:2]

    def _sums(self, x: Floats) -> tuple[Floats, Floats, float]:
        """Return the gradient, the Hessian, and the largest inflation of any series."""

        def compute() -> Floats:
            terms = self._misfit.terms(x) if math.isfinite(self.value(x)) else []
            gradient = sum((term.gradient for term in terms), np.zeros(len(x)))
            hessian = sum((term.hessian for term in terms), _RIDGE * np.eye(len(x)))
            inflation = max((term.persistence.inflation for term in terms), default=1.0)
            return np.concatenate([gradient, hessian.ravel(), [inflation]])

        self.value(x)  # so that a replay numbers its records alike
        flat = self._recorded("derivatives", x, compute)
        return flat[: len(x)], flat[len(x) : -1].reshape(len(x), -1), float(flat[-1])

    def distance(self, x: Floats) -> float:
        """Return ``End.distance``."""
        gradient, hessian, inflation = self._sums(x)
        free = ~held(self._misfit.coordinates, x, gradient)
        step = np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        return float(gradient[free] @ step) / inflation
