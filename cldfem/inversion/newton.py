"""Minimisation of deviance + delta * penalty over f = log psi, by PETSc's SNES."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas

from cldfem._petsc import Options, Owner, check_converged
from cldfem._types import Flags, Floats
from cldfem.estimation import stopping
from cldfem.estimation.basis import smoothest_modes
from cldfem.estimation.dense import DenseSystem, cholesky, posterior_factor
from cldfem.estimation.evidence import Evidence, Trial
from cldfem.estimation.likelihood import Likelihood
from cldfem.estimation.stopping import Reason
from cldfem.inversion.nodal import NodalModel

# isort: split
from petsc4py import PETSc

ORDER = 3
_NEAR = 1.0  # noise levels above the minimum, by which no size moves beyond its interval


@dataclass
class Point:
    """The model at one set of coefficients; derivatives are added when they are first needed."""

    coefficients: Floats
    density: Floats
    mean: Floats
    deviance: float
    roughness: float
    pull: tuple[Floats, Floats] | None = None  # half the deviance's derivative by f, and by c
    jacobian: Floats | None = None
    fisher: Floats | None = None


class LogNewton(Owner):
    """Damped Newton for the nodal values psi = unit * exp(modes c). Collective.

    Far from the minimum the Hessian is Fisher's, which is always definite; near it, the exact one.
    """

    def __init__(self, model: NodalModel, prefix: str, user: Mapping[str, Any] | None) -> None:
        self.model = model
        self.modes, self.roughness = smoothest_modes(np.log(model.radius / model.radius[0]), ORDER)
        self.local = self.modes.rows(model.mine)
        self._system = self._own(DenseSystem(model.comm, len(self.roughness)))
        defaults = {"snes_max_it": 400, **stopping.DEFAULTS, **self._system.direct_options()}
        self.options = Options(prefix, defaults, user)
        self.snes = self._own(PETSc.SNES().create(model.comm))
        self.snes.setOptionsPrefix(prefix)
        self.snes.setObjective(self._objective)
        self.snes.setFunction(self._gradient, self._system.residual)
        self.snes.setJacobian(self._hessian, self._system.matrix)
        self.snes.setConvergenceTest(self._converged)
        with self.options:
            self.snes.setFromOptions()
        stopping.require_line_search(self.snes)
        self._tolerances = stopping.Tolerances()

    def start(self, likelihood: Likelihood, evidence: Evidence, used: Flags, unit: Floats) -> None:
        """Turn to a new frame, of which the channels ``used`` are fitted."""
        self._likelihood, self._evidence, self._used, self._unit = likelihood, evidence, used, unit
        self._point: Point | None = None
        self.iterations, self.settled = 0, True

    def minimise(self, start: Floats, delta: float, tolerance: float) -> tuple[Trial, Floats]:
        """Iterate until a step promises less than ``tolerance`` times the noise level.

        Returns:
            The solution, and the Cholesky factor of half of Fisher's Hessian there.
        """
        self._delta, self._stiffness, self._tolerance = delta, delta * self.roughness, tolerance
        self._promise = np.inf
        self._confirmed: Point | None = None
        self._factored: tuple[Point, Floats, float] | None = None
        self._system.write(self._system.solution, start)
        self.snes.solve(None, self._system.solution)
        self.iterations += self.snes.getIterationNumber()
        point = self._at(self._system.solution)
        # At the minimum itself a line search has only rounding to go by.
        stalled = self.snes.getConvergedReason() == Reason.DIVERGED_LINE_SEARCH
        if stalled and self._step_promise(point) <= tolerance:
            self.snes.setConvergedReason(Reason.CONVERGED_SNORM_RELATIVE)
        check_converged(self.snes, "the fit")
        # A user's tolerance may stop anywhere.
        self.settled &= point is self._confirmed or self._is_near_minimum(point)
        factor, log_det = self._factor(point)
        return Trial(delta, point.coefficients, point.mean, self._value(point), log_det), factor

    def density(self, coefficients: Floats) -> Floats:
        """Return the values at this rank's nodes."""
        # The bounds keep a wild trial step finite, and the tails clear of slow denormals.
        return self._unit * np.exp(
            np.minimum(np.maximum(self.local.expand(coefficients), -200), 60)
        )

    def _value(self, point: Point) -> float:
        """Return deviance + delta * penalty, at the last delta."""
        return point.deviance + self._delta * point.roughness

    def _fisher(self, point: Point) -> Floats:
        """Return half of Fisher's Hessian of the objective, at the last delta."""
        if point.fisher is None:
            deviation = np.sqrt(self._likelihood.variance(point.mean))
            weighted = self._jacobian(point) / deviation[:, None]
            point.fisher = weighted.T @ weighted
        return self._penalised(point.fisher.copy())

    def _factor(self, point: Point) -> tuple[Floats, float]:
        if self._factored is None or self._factored[0] is not point:
            self._factored = point, *posterior_factor(self._fisher(point))
        return self._factored[1:]

    def _penalised(self, hessian: Floats) -> Floats:
        # The ridge keeps the matrix definite where the data say nothing at all.
        diagonal = hessian.reshape(-1)[:: len(hessian) + 1]
        diagonal += self._stiffness + 1e-12 * diagonal[0]
        return hessian

    def _jacobian(self, point: Point) -> Floats:
        if point.jacobian is None:
            point.jacobian = self.model.jacobian(point.density, self.local)[self._used]
        return point.jacobian

    def _pull(self, point: Point) -> tuple[Floats, Floats]:
        if point.pull is None:
            slope = self._likelihood.slope(point.mean)
            by_node = point.density * self.model.backward(slope, self._used)
            point.pull = by_node, self.model.total(self.local.project(by_node))
        return point.pull

    def _slope(self, point: Point) -> Floats:
        return self._pull(point)[1] + self._stiffness * point.coefficients

    def _at(self, x: PETSc.Vec) -> Point:
        coefficients = self._system.read(x)
        if self._point is None or coefficients.tobytes() != self._point.coefficients.tobytes():
            density = self.density(coefficients)
            mean = self.model.forward(density)[self._used]
            deviance, rough = self._likelihood.deviance(mean), self.roughness @ coefficients**2
            self._point = Point(coefficients, density, mean, deviance, float(rough))
        return self._point

    def _objective(self, _: PETSc.SNES, x: PETSc.Vec) -> float:
        return self._value(self._at(x)) / 2

    def _gradient(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._system.write(out, self._slope(self._at(x)))

    def _hessian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        point = self._at(x)
        self._step_slope = self._slope(point)
        hessian = self._exact(point) if self._promise < 1 else None
        self._system.fill(self._fisher(point) if hessian is None else hessian)

    def _exact(self, point: Point) -> Floats | None:
        weighted = self._jacobian(point) * np.sqrt(self._likelihood.curvature(point.mean))[:, None]
        hessian = weighted.T @ weighted + self.model.total(self.local.gram(self._pull(point)[0]))
        return hessian if cholesky(self._penalised(hessian)) is not None else None

    def _step_promise(self, point: Point) -> float:
        """Return the Newton decrement of the last step, in units of the noise level."""
        decrement = abs(self._step_slope @ self._system.read(self.snes.getSolutionUpdate()))
        return float(decrement / self._evidence.rough_level(self._value(point)))

    def _is_near_minimum(self, point: Point) -> bool:
        """Judge by a full Newton step, since that of an inexact KSP may promise too little."""
        whitened = blas.dtrsv(self._factor(point)[0], self._slope(point), lower=True)
        return bool(whitened @ whitened <= _NEAR * self._evidence.rough_level(self._value(point)))

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        if iteration > 0 and self._point is not None:
            self._promise = self._step_promise(self._point)
            if self._promise <= self._tolerance and self._is_near_minimum(self._point):
                self._confirmed = self._point
                return int(Reason.CONVERGED_SNORM_RELATIVE)
        return self._tolerances.reason(snes, iteration, norms)
