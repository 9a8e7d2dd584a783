"""Gauss-Newton steps in a trust region on a few parameters, maybe within bounds, by PETSc TAO."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from cldfem._petsc import Options, Scope, reason_name
from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.estimation.dense import DenseSystem

# isort: split
from petsc4py import PETSc

_FAILED = 1e12  # what TAO, which stops at infinity, is told of a point where the model fails
_BOUNDED = ("bntr", "bntl", "bnls", "tron", "bqnls", "bqnkls", "bqnktr", "bqnktl", "blmvm", "bncg")
_COMMON = {"tao_trust0": 1.0, "tao_max_funcs": 10_000, "tao_gatol": 0.0, "tao_grtol": 0.0}
_FREE = {"tao_type": "ntr", "tao_ntr_init_type": "constant", "tao_max_it": 500}
_WITHIN_BOUNDS = {
    "tao_type": "bntr",
    "tao_bnk_init_type": "constant",
    "tao_bnk_min_radius": 1e-5,
    "tao_bnk_max_radius": 4.0,
    "tao_max_it": 60,
}


class Objective(Protocol):
    """A negative log-likelihood, of coordinates in each of which 1 is a long step."""

    def value(self, x: Floats) -> float:
        """Return it; infinity where the model fails."""

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and a positive definite Hessian."""

    def distance(self, x: Floats) -> float:
        """Return the squared length of the Newton step, in standard deviations."""


class Stop(NamedTuple):
    """Where TAO stopped, after how many iterations, and its name for why."""

    x: Floats
    iterations: int
    reason: str


def descend(
    objective: Objective,
    start: Floats,
    tolerance: float,
    prefix: str,
    user: Mapping[str, Any] | None,
    bounds: tuple[Floats, Floats] | None = None,
    progress: Callable[[int, int], None] = lambda done, most: None,
) -> Stop:
    """Descend on this rank alone, until the distance is below ``tolerance``.

    The caller is to judge any other end. ``user`` has options for the TAO with this ``prefix``.
    """
    options = Options(prefix, _COMMON | (_WITHIN_BOUNDS if bounds else _FREE), user)
    with Scope() as scope, options:
        system = scope.own(DenseSystem(MPI.COMM_SELF, len(start)))
        tao, read = scope.own(PETSc.TAO().create(MPI.COMM_SELF)), system.read

        def test(_: PETSc.TAO) -> None:
            progress(tao.getIterationNumber(), tao.getMaximumIterations())
            if objective.distance(read(system.solution)) < tolerance:
                tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

        tao.setOptionsPrefix(prefix)
        system.write(system.solution, start)
        tao.setSolution(system.solution)
        if bounds:
            ends = (PETSc.Vec().createWithArray(np.array(e), comm=MPI.COMM_SELF) for e in bounds)
            tao.setVariableBounds(*map(scope.own, ends))
        tao.setObjective(lambda _, x: min(objective.value(read(x)), _FAILED))
        tao.setGradient(
            lambda _, x, out: system.write(out, objective.derivatives(read(x))[0]), system.residual
        )
        tao.setHessian(
            lambda _, x, *__: system.fill(objective.derivatives(read(x))[1]), system.matrix
        )
        tao.setFromOptions()
        if bounds and tao.getType() not in _BOUNDED:
            raise InputError(
                f"-tao_type {tao.getType()} cannot do this fit, which has bounds and a general "
                f"objective; use one of {', '.join(_BOUNDED)}"
            )
        tao.setConvergenceTest(test)
        if ksp := tao.getKSP():
            # Unpreconditioned, the region is a ball in the coordinates.
            ksp.getPC().setType("none")
            ksp.setTolerances(rtol=1e-12, max_it=20 * len(start))
            ksp.setFromOptions()
        tao.solve()
        stop = Stop(read(system.solution).copy(), tao.getIterationNumber(), reason_name(tao))
    options.warn_unread()
    return stop
