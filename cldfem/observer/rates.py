"""One factor on each shape's growth rate, by marginal likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cldfem._petsc import event
from cldfem._types import Flags, Floats
from cldfem.observer.calibration import Calibration
from cldfem.observer.domain import Domain
from cldfem.observer.frames import Pools
from cldfem.observer.journal import Journal
from cldfem.observer.normal import Factor, Normal
from cldfem.observer.penalty import Penalty
from cldfem.parallel import on_root, sum_over

_PRIOR = 0.3  # the standard deviation of a log factor about which the data say nothing
_MOST_ERROR = 0.03
_STENCIL = 2e-3
_LONGEST_STEP = 0.15
_MOST_STEPS = 25
_SETTLED = 0.1  # a step below this share of the standard error ends the search
_SHORTEST_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Rates:
    """The fitted factors.

    Attributes:
        factors: What each growth rate is to be multiplied by.
        errors: Their relative standard errors.
        spread: The squared relative error that they add to the PSDs at the last frame.
        converged: Whether the search settled.
    """

    factors: Floats
    errors: Floats
    spread: float
    converged: bool

    @property
    def doubtful(self) -> Flags:
        """Which factors the data leave too open."""
        return self.errors > _MOST_ERROR


def fit_rates(
    pools: Pools, domain: Domain, calibrate: Callable[[Domain], Calibration], journal: Journal
) -> Rates:
    """Maximise the marginal likelihood over the log factors, by Gauss-Newton. Collective.

    The state is integrated out, and the weights and the penalty are chosen anew at each step.
    There is no line search, whose branches rounding could tip.
    """
    logs = np.zeros(len(domain.nodes))
    for number in range(1, _MOST_STEPS + 1):
        compute = partial(_newton_step, pools, domain, calibrate, logs)
        step, errors, spread = journal.step("growth", number, _MOST_STEPS, compute)
        logs = logs + step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
        if settled := bool((np.abs(step) < _SETTLED * errors + _SHORTEST_STEP).all()):
            break
    return Rates(np.exp(logs), errors, float(spread.sum()), settled)


def _newton_step(
    pools: Pools, domain: Domain, calibrate: Callable[[Domain], Calibration], logs: Floats
) -> Floats:
    """Return three rows: the step, the standard errors, and the PSDs' variance from each."""
    centre = domain.faster(np.exp(logs))
    calibration = calibrate(centre)
    with event("CLDGrowth"):
        level, size = calibration.pilot.noise_level, len(logs)
        fit = partial(_evaluate, pools, calibration)
        ahead, behind = (
            [fit(domain.faster(np.exp(logs + offset))) for offset in sign * _STENCIL * np.eye(size)]
            for sign in (1, -1)
        )
        residual, log_det, last = (
            np.array([a[k] - b[k] for a, b in zip(ahead, behind, strict=True)]) / (2 * _STENCIL)
            for k in range(3)
        )
        middle = np.array([a[0] + b[0] for a, b in zip(ahead, behind, strict=True)]) / 2
        gradient = sum_over(pools.comm, (residual * middle).sum(axis=1)) / level + log_det / 2
        curvature = sum_over(pools.comm, residual @ residual.T) / level
    covariance = np.linalg.inv(curvature + np.eye(size) / _PRIOR**2)
    spread = np.diag(covariance @ last @ last.T) / np.sum(ahead[0][2] ** 2)
    step = -covariance @ (gradient + logs / _PRIOR**2)
    return np.array([step, np.sqrt(np.diag(covariance)), spread])


def _evaluate(pools: Pools, calibration: Calibration, domain: Domain) -> tuple[Floats, ...]:
    """Fit the state for one set of rates.

    Returns:
        This rank's part of the weighted residual, log det P, and the last PSDs.
    """
    comm, penalty = pools.comm, calibration.pilot.penalty
    pairs = zip(pools.blocks(domain), calibration.weights, strict=True)
    blocks = [block.weighted(weights) for block, weights in pairs]
    normal = Normal.of(comm, domain.size, blocks)
    state, log_det = on_root(comm, partial(_solve, normal, penalty))
    residuals: list[Floats] = [block.predict(state) - block.target for block in blocks]
    residuals.append(penalty.residual(state) if comm.rank == 0 else np.empty(0))
    radius = np.linspace(*domain.bounds, 400)
    last = [domain.density(state, shape, -1, radius) for shape in range(len(domain.nodes))]
    return np.concatenate(residuals), np.array(log_det), np.concatenate(last)


def _solve(normal: Normal, penalty: Penalty) -> tuple[Floats, float]:
    with Factor(penalty.added_to(normal.matrix)) as factor:
        return factor.solve(normal.right), factor.log_det
