"""The ``smooth`` method: counts weighted by their noise, a curvature penalty, and psi >= 0."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from cldfem._petsc import Owner, reason_name
from cldfem._types import Flags, Floats
from cldfem.errors import SolverError
from cldfem.estimation import evidence
from cldfem.estimation.basis import Basis
from cldfem.estimation.bounded import BoundedQuadratic
from cldfem.estimation.dense import DenseSystem, posterior_factor
from cldfem.estimation.evidence import Evidence, Trial
from cldfem.estimation.intervals import Posterior
from cldfem.estimation.likelihood import Likelihood, rough_noise_level
from cldfem.estimation.penalty import derivative
from cldfem.inversion.fit import Fit
from cldfem.inversion.nodal import NodalModel
from cldfem.probe.operator import ChordOperator

ORDER = 2
_RUNGS = range(-16, 4)
_PASSES = 3


class SmoothMethod(Owner):
    """Fit frames with the ``smooth`` method on a P1 operator. Collective.

    The penalty is the integral of u''(x)^2 over x = log(r + 10 r_min), with u the chords per unit
    of x. On a narrow range that is nearly the curvature of psi in r; on a range of decades, one
    weight on that could not suit both ends.
    """

    def __init__(self, K: ChordOperator, prefix: str, options: Mapping[str, Any] | None) -> None:
        self.model = model = self._own(NodalModel(K))
        shifted = model.radius + 10 * model.radius[0]
        x = np.log(shifted / shifted[0])
        self._basis, self._unit = Basis.on(x), model.unit * (model.radius / shifted)[model.mine]
        self._local, self._used = self._basis.rows(model.mine), np.empty(0, dtype=bool)
        nodes, values = self._basis.sample()
        self._bending = np.linalg.qr(derivative(x[nodes], values, ORDER), mode="r")
        self._system = self._own(DenseSystem(model.comm, values.shape[1]))
        direct = self._system.direct_options()
        self._bounded = self._own(BoundedQuadratic(self._system.matrix, prefix, direct, options))
        self.solver = self._bounded.tao

    def fit(self, frame: Likelihood, used: Flags, delta: float | None) -> Fit:
        """Fit the channels ``used`` of one frame; choose delta if it is None."""
        total = float(np.abs(frame.data[used]).sum())
        likelihood, scale = frame.on(used, total), total**frame.power
        unit = self._unit * self.model.seen(used)
        if not np.array_equal(used, self._used):
            self._used, self._response = used, self.model.jacobian(unit, self._local)[used]
        unit_delta = scale / total**2  # the penalty is quadratic in the counts
        judge = Evidence(likelihood, ORDER)
        mean = np.convolve(likelihood.net, [0.25, 0.5, 0.25], mode="same")
        level = min(rough_noise_level(likelihood.data), 0.1) + judge.floor
        free = np.ones(self._response.shape[1], dtype=bool)
        self._iterations = 0
        # Each pass takes two things from the last: the weights, since those of the measured
        # counts would bias the fit low, and where the bound holds, which bears on delta.
        for passes_left in reversed(range(_PASSES)):
            deviation = np.sqrt(likelihood.variance(mean + level / 2))
            problem = _Weighted(self._response, likelihood.net, deviation, self._bending)
            if delta is None or passes_left:
                chosen, curve = _choose_delta(problem.on(free), likelihood, len(free), unit_delta)
            else:
                chosen, curve = delta / unit_delta, np.empty((0, 2))
            final = problem.trial(chosen, self._minimise(problem, chosen))
            free = final.coefficients > 1e-9 * final.coefficients.max()
            if not free.any():
                raise SolverError("the fitted PSD holds no particles; check the radius range")
            mean, (level, spread) = final.mean, judge.level_and_spread(final)
        density = total * unit * self._local.expand(final.coefficients)
        factor, _ = posterior_factor(problem.on(free).hessian(chosen))
        return Fit(
            owned=density,
            mean=self.model.forward(density),
            delta=chosen * unit_delta if delta is None else delta,
            iterations=self._iterations,
            reason=reason_name(self.solver),
            objective=final.objective * scale,
            level=level * scale,
            curve=curve,
            posterior=Posterior(
                self.model.gather(total * unit),
                self._basis.times(np.eye(len(free))[:, free]),
                factor / spread,
                None,
                False,
            ),
        )

    def _minimise(self, problem: "_Weighted", delta: float) -> Floats:
        hessian, system, bounded = problem.hessian(delta), self._system, self._bounded
        scaling = 1 / np.sqrt(hessian.diagonal())
        system.fill(hessian * np.outer(scaling, scaling))
        system.write(bounded.right, problem.right * scaling)
        start = np.maximum(problem.unbounded(delta).coefficients, 0)
        system.write(bounded.solution, start / scaling)
        self._iterations += bounded.solve()
        return np.maximum(system.read(bounded.solution), 0) * scaling


def _choose_delta(
    problem: "_Weighted", likelihood: Likelihood, unknowns: int, scale: float
) -> tuple[float, Floats]:
    """Return the best delta of the problem without bounds, and the criterion's curve."""
    # Every coefficient that is held at 0 takes one straight line out of the penalty's null space.
    judge = Evidence(likelihood, max(ORDER - unknowns + len(problem.right), 0))
    trials = {rung: problem.unbounded(10.0**rung) for rung in _RUNGS}
    best = _RUNGS[len(_RUNGS) // 2]
    for _ in range(2):
        freedom = judge.freedom(trials[best])
        values = {rung: judge.criterion(trial, freedom) for rung, trial in trials.items()}
        best = min(values, key=values.__getitem__)
    return 10.0 ** evidence.vertex(values, best), evidence.curve(values, scale)


class _Weighted:
    """The least-squares problem for one set of weights."""

    def __init__(self, response: Floats, data: Floats, deviation: Floats, bending: Floats) -> None:
        self._response, self._data, self._deviation = response, data, deviation
        self._bending, self._penalty = bending, bending.T @ bending
        weighted = response / deviation[:, None]
        self._gram, self.right = weighted.T @ weighted, (data / deviation) @ weighted

    def on(self, free: Flags) -> "_Weighted":
        """Return the problem with the other coefficients held at 0."""
        return _Weighted(
            self._response[:, free], self._data, self._deviation, self._bending[:, free]
        )

    def hessian(self, delta: float) -> Floats:
        hessian = self._gram + delta * self._penalty
        # The ridge keeps the matrix definite where the data say nothing at all.
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-12
        return hessian

    def unbounded(self, delta: float) -> Trial:
        factor, log_det = posterior_factor(self.hessian(delta))
        return self.trial(delta, cho_solve((factor, True), self.right, check_finite=False), log_det)

    def trial(self, delta: float, coefficients: Floats, log_det: float = math.nan) -> Trial:
        mean, bend = self._response @ coefficients, self._bending @ coefficients
        residual = (mean - self._data) / self._deviation
        objective = float(residual @ residual + delta * bend @ bend)
        return Trial(delta, coefficients, mean, objective, log_det)
