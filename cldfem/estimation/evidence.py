"""The choice of delta and of the noise level by marginal likelihood.

With J = deviance + delta * penalty at its minimum, H half its Hessian, n unknowns of which q are
not penalised, and m informative channels, the criterion is

    (m - q) log J + log det H - (n - q) log delta,

which is -2 log of the evidence up to a constant, and the noise level is J / (m - q). ``Evidence``
compares a ladder of deltas. Where there are several deltas, ``LinearFit`` gives MacKay's
fixed-point step towards the same minimum.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import stdtrit

from cldfem._types import Floats
from cldfem.estimation.dense import inverse_root, posterior_factor
from cldfem.estimation.likelihood import Likelihood
from cldfem.estimation.penalty import Penalty

# No model is trusted further than this share of the data, which keeps the Hessian definite.
_LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class Trial:
    """The solution at one delta."""

    delta: float
    coefficients: Floats
    mean: Floats
    objective: float
    log_det: float


class Evidence:
    """Compare trials on one frame, whose counts are scaled to an absolute sum of 1."""

    def __init__(self, likelihood: Likelihood, free: int) -> None:
        self.likelihood, self._free = likelihood, free
        size = len(likelihood.data)
        # Noise-free data would drive delta to 0 in pursuit of the mesh's own error. The floor is
        # the level of 10^7 counts, and a like scatter for Gaussian noise.
        self.floor = 1e-7 / size ** (likelihood.power - 1)
        self._filled = max(int(np.count_nonzero(likelihood.data)) - free, 1)

    def rough_level(self, objective: float) -> float:
        """Return the noise level, taking every channel with a count as informative."""
        return objective / self._filled + self.floor

    def freedom(self, trial: Trial) -> float:
        """Return m - q."""
        freedom = float(self._filled)
        for _ in range(2):
            level = trial.objective / freedom + self.floor
            informative = float(self.likelihood.informative(trial.mean, level).sum())
            freedom = max(informative - self._free, 1.0)
        return freedom

    def level_and_spread(self, trial: Trial) -> tuple[float, float]:
        """Return the noise level, and the half-width of a 95% interval where H is 1.

        Student's quantile allows for a level that few channels estimate.
        """
        freedom = self.freedom(trial)
        level = trial.objective / freedom + self.floor
        return level, float(stdtrit(freedom, 0.975)) * math.sqrt(level)

    def criterion(self, trial: Trial, freedom: float) -> float:
        """Return a trial's criterion. Those that are compared must share one ``freedom``."""
        return (
            freedom * math.log(trial.objective + freedom * self.floor)
            + trial.log_det
            - (len(trial.coefficients) - self._free) * math.log(trial.delta)
        )


def vertex(values: Mapping[int, float], best: int) -> float:
    """Return where the parabola through the criterion at ``best`` and its neighbours is lowest."""
    if best - 1 not in values or best + 1 not in values:
        return best
    below, middle, above = values[best - 1], values[best], values[best + 1]
    if min(below, above) <= middle:
        return best
    # Rounded, so that rounding errors in the criterion, which vary with the ranks, leave no trace.
    return best + round(50 * (below - above) / (2 * (below - 2 * middle + above))) / 50


def curve(values: Mapping[int, float], unit: float) -> Floats:
    """Return rows of delta, which is ``unit`` at rung 0, and the criterion above its least."""
    least = min(values.values())
    return np.array([[unit * 10.0**k, values[k] - least] for k in sorted(values)])


@dataclass(frozen=True, eq=False)
class Normal:
    """The weighted misfit z' matrix z - 2 right' z + total, in which ``count`` data carry noise."""

    matrix: Floats
    right: Floats
    total: float
    count: float

    def minimise(self, penalty: Penalty) -> tuple[Floats, Floats, float]:
        """Return the best z, and the Cholesky factor and the log determinant of the Hessian."""
        factor, log_det = posterior_factor(penalty.added_to(self.matrix))
        return cho_solve((factor, True), self.right, check_finite=False), factor, log_det

    def level(self, z: Floats, penalty: Penalty) -> float:
        """Return the noise level, J / m."""
        misfit = max(self.total - float(z @ (2 * self.right - self.matrix @ z)), 0.0)
        return (misfit + penalty(z) + _LEAST_NOISE**2 * self.total) / self.count


class LinearFit:
    """The minimum of misfit plus penalty, with its posterior.

    Args:
        normal: The misfit.
        penalty: The penalty.
        level: The noise level, if it is known.
        average: A linear map along the first axis, for ``leeway``.

    Attributes:
        z: The minimiser.
        level: The variance of a weighted residual.
        log_det: The logarithm of the Hessian's determinant.
        variance: The posterior variance of each unknown.
        leeway: The posterior standard deviation of ``average(z)``.
        freedom: Each row's share of the degrees of freedom that the data determine.
    """

    def __init__(
        self,
        normal: Normal,
        penalty: Penalty,
        level: float | None = None,
        average: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.z, factor, self.log_det = normal.minimise(penalty)
        self.penalty, self.level = penalty, level or normal.level(self.z, penalty)
        spread = inverse_root(factor)
        del factor
        diagonal = _row_squares(spread)
        self.variance = self.level * diagonal
        if average is not None:
            self.leeway = np.sqrt(self.level * _row_squares(average(spread)))
        taken = penalty.delta * _row_squares(penalty.rows @ spread) + penalty.hold * diagonal
        self.freedom = 1 - taken

    def likelier_delta(
        self, rows: slice, pattern: Floats | float = 1.0, usual: float = 1.0, trust: float = 0.0
    ) -> float:
        """Return MacKay's next delta for some rows, whose weights are delta times ``pattern``.

        A ``usual`` delta counts as much as ``trust`` degrees of freedom.
        """
        energy = np.sum(pattern * (self.penalty.rows @ self.z)[rows] ** 2) / self.level
        freedom = max(np.maximum(self.freedom[rows], 0).sum() + trust, 1.0)
        return float(freedom / (energy + trust / usual))


def _row_squares(matrix: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))
