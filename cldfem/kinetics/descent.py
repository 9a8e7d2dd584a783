"""From one start to a minimum, by TAO's Newton method in a trust region, within bounds."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from cldfem._petsc import Options, Scope, reason_name
from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.estimation.dense import DenseSystem
from cldfem.estimation.steps import Steps
from cldfem.kinetics.misfit import Misfit
from cldfem.kinetics.parameters import Coordinates

# isort: split
from petsc4py import PETSc

PREFIX = "cldfem_fit_"
RIDGE = 1e-2  # on the Hessian: a coordinate that the data do not fix has a deviation of 10
_FAILED = 1e12  # what TAO, which stops at infinity, is told of a point where the model fails
_ON_BOUND = 1e-3
_BOUNDED = ("bntr", "bntl", "bnls", "tron", "bqnls", "bqnkls", "bqnktr", "bqnktl", "blmvm", "bncg")
_DEFAULTS = {
    "tao_type": "bntr",
    "tao_bnk_init_type": "constant",
    "tao_trust0": 1.0,
    "tao_bnk_min_radius": 1e-5,
    "tao_bnk_max_radius": 4.0,
    "tao_max_it": 60,
    "tao_max_funcs": 10_000,
    "tao_gatol": 0.0,
    "tao_grtol": 0.0,
}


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
        coordinates = self._misfit.coordinates
        with Scope() as scope, Options(PREFIX, _DEFAULTS, petsc_options):
            system = scope.own(DenseSystem(MPI.COMM_SELF, coordinates.size))
            lower, upper = (scope.own(system.solution.duplicate()) for _ in range(2))
            system.write(lower, coordinates.lower)
            system.write(upper, coordinates.upper)
            system.write(system.solution, start)
            tao = scope.own(PETSc.TAO().create(MPI.COMM_SELF))

            def test(_: PETSc.TAO) -> None:
                progress(tao.getIterationNumber(), tao.getMaximumIterations())
                if self._distance(system.read(system.solution)) < tolerance:
                    tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

            tao.setOptionsPrefix(PREFIX)
            tao.setSolution(system.solution)
            tao.setVariableBounds(lower, upper)
            tao.setObjective(lambda _, x: min(self._value(system.read(x)), _FAILED))
            tao.setGradient(
                lambda _, x, out: system.write(out, self._derivatives(system.read(x))[0]),
                system.residual,
            )
            tao.setHessian(
                lambda _, x, *__: system.fill(self._derivatives(system.read(x))[1]), system.matrix
            )
            tao.setFromOptions()
            if tao.getType() not in _BOUNDED:
                raise InputError(
                    f"-tao_type {tao.getType()} cannot do this fit, which has bounds and a general "
                    f"objective; use one of {', '.join(_BOUNDED)}"
                )
            tao.setConvergenceTest(test)
            if ksp := tao.getKSP():
                # Unpreconditioned, the region is a ball in the coordinates.
                ksp.getPC().setType("none")
                ksp.setTolerances(rtol=1e-12, max_it=20 * coordinates.size)
                ksp.setFromOptions()
            tao.solve()
            x, iterations = system.read(system.solution), tao.getIterationNumber()
            reason = reason_name(tao)
        if not self._value(x) <= self._value(start):
            x = start
        return End(
            x, self._value(x), self._distance(x), self._derivatives(x)[2], iterations, reason
        )

    def _recorded(self, what: str, x: Floats, compute: Callable[[], Floats]) -> Floats:
        if (key := (what, x.tobytes())) not in self._known:
            self._known[key] = self._steps.step(what, next(self._numbers), 0, compute)
        return self._known[key]

    def _value(self, x: Floats) -> float:
        return float(self._recorded("value", x, lambda: np.array([self._misfit.value(x)]))[0])

    def _derivatives(self, x: Floats) -> tuple[Floats, Floats, float]:
        """Return the gradient, the Hessian, and the largest inflation of any series."""

        def compute() -> Floats:
            terms = self._misfit.terms(x) if math.isfinite(self._value(x)) else []
            gradient = sum((term.gradient for term in terms), np.zeros(len(x)))
            hessian = sum((term.hessian for term in terms), RIDGE * np.eye(len(x)))
            inflation = max((term.persistence.inflation for term in terms), default=1.0)
            return np.concatenate([gradient, hessian.ravel(), [inflation]])

        self._value(x)  # so that a replay numbers its records alike
        flat = self._recorded("derivatives", x, compute)
        return flat[: len(x)], flat[len(x) : -1].reshape(len(x), -1), float(flat[-1])

    def _distance(self, x: Floats) -> float:
        gradient, hessian, inflation = self._derivatives(x)
        free = ~held(self._misfit.coordinates, x, gradient)
        step = np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        return float(gradient[free] @ step) / inflation
