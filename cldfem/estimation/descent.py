"""Levenberg-Marquardt on a few nonlinear parameters with a Gaussian prior, by PETSc SNES."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

# isort: split
from petsc4py import PETSc

from cldfem._petsc import Options, Scope
from cldfem._types import Floats
from cldfem.estimation import stopping
from cldfem.estimation.dense import DenseSystem
from cldfem.estimation.penalty import Penalty

_FIRST_REACH = 0.2
_DAMPINGS = np.append(0.0, 2.0 ** np.arange(-4, 60))


class Misfit(Protocol):
    """-2 log of a likelihood, of parameters whose natural size is 1. Every rank gets the same."""

    def __call__(self, theta: Floats) -> float: ...

    def derivatives(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return half the gradient and half the Gauss-Newton Hessian."""


def newton_gain(misfit: Misfit, prior: Penalty, theta: Floats) -> float:
    """Return by how much a Newton step would lower the misfit plus the prior."""
    slope, curvature = misfit.derivatives(theta)
    slope = slope + prior.added_to(0 * curvature) @ theta
    return float(slope @ np.linalg.solve(prior.added_to(curvature), slope))


class Descent:
    """Minimises a misfit plus a prior.

    SNES searches along Gauss-Newton steps. Their Hessian is damped until the step is within a
    reach, which grows while whole steps succeed and shrinks when they do not.

    Args:
        prefix: The prefix of the solver's options.
        user: The user's options.
    """

    def __init__(self, prefix: str, user: Mapping[str, Any]) -> None:
        self._prefix, self._user, self._stopping = prefix, user, stopping.Tolerances()

    def solve(
        self, comm: MPI.Comm, misfit: Misfit, prior: Penalty, theta: Floats, gain: float, steps: int
    ) -> Floats:
        """Take up to ``steps`` from ``theta``, until one would gain less than ``gain``. Collective.

        A line search may also end at a kink of the misfit. So whatever stopped the solver, the
        caller is to judge the end by ``newton_gain``.
        """
        self._misfit, self._prior, self._gain = misfit, prior, gain
        self._precision = prior.added_to(np.zeros((len(theta),) * 2))
        self._reach, self._last = _FIRST_REACH, (theta, 0.0)
        with Scope() as scope:
            self._system = system = scope.own(DenseSystem(comm, len(theta)))
            defaults = system.direct_options() | stopping.DEFAULTS | {"snes_max_it": steps}
            defaults |= {"snes_linesearch_max_it": 4, "snes_linesearch_order": 2}
            with Options(self._prefix, defaults, self._user):
                snes = scope.own(PETSc.SNES().create(comm))
                snes.setOptionsPrefix(self._prefix)
                snes.setObjective(lambda _, x: self._objective(system.read(x)))
                snes.setFunction(self._gradient, system.residual)
                snes.setJacobian(self._hessian, system.matrix)
                snes.setConvergenceTest(self._converged)
                snes.setFromOptions()
                stopping.require_line_search(snes)
                system.write(system.solution, theta)
                snes.solve(None, system.solution)
            found = system.read(system.solution)
        better = np.isfinite(found).all() and self._objective(found) <= self._objective(theta)
        del self._misfit
        return found if better else theta

    def _objective(self, theta: Floats) -> float:
        return (self._misfit(theta) + self._prior(theta)) / 2

    def _slope(self, theta: Floats) -> Floats:
        return self._misfit.derivatives(theta)[0] + self._precision @ theta

    def _gradient(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._system.write(out, self._slope(self._system.read(x)))

    def _hessian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        theta = self._system.read(x)
        taken, proposed = np.abs(theta - self._last[0]).max(), self._last[1]
        self._reach = max(self._reach, 2 * taken) if taken >= 0.99 * proposed else taken
        hessian = self._misfit.derivatives(theta)[1] + self._precision
        values, vectors = np.linalg.eigh(hessian)
        steps = (self._slope(theta) @ vectors / (np.abs(values) + _DAMPINGS[:, None])) @ vectors.T
        lengths = np.abs(steps).max(axis=1)
        rung = int(np.argmax(lengths <= self._reach))
        self._last = theta, lengths[rung]
        self._system.fill(hessian + _DAMPINGS[rung] * np.eye(len(theta)))

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        theta = self._system.read(snes.getSolution())
        if iteration and newton_gain(self._misfit, self._prior, theta) < self._gain:
            return int(stopping.Reason.CONVERGED_FNORM_ABS)
        return self._stopping.reason(snes, iteration, norms)
