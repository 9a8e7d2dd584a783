"""The choice of delta and of the noise level by marginal likelihood.

With J = deviance + delta * penalty at its minimum, H half its Hessian, n unknowns of which q are
not penalised, and m informative channels, the criterion is

    (m - q) log J + log det H - (n - q) log delta,

which is -2 log of the evidence up to a constant, and the noise level is J / (m - q).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from cldfem._types import Floats
from cldfem.estimation.likelihood import Likelihood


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
        self._likelihood, self._free = likelihood, free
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
            informative = float(self._likelihood.informative(trial.mean, level).sum())
            freedom = max(informative - self._free, 1.0)
        return freedom

    def level(self, trial: Trial) -> float:
        """Return the noise level."""
        return trial.objective / self.freedom(trial) + self.floor

    def spread(self, trial: Trial) -> float:
        """Return the half-width of a 95% interval for a quantity of variance 1 at noise level 1.

        Student's quantile allows for a level that few channels estimate.
        """
        return float(stdtrit(self.freedom(trial), 0.975) * np.sqrt(self.level(trial)))

    def criterion(self, trials: Mapping[int, Trial], reference: int) -> dict[int, float]:
        """Return the criterion of every trial, with m taken from one, so that all compare."""
        freedom = self.freedom(trials[reference])
        return {
            rung: freedom * np.log(trial.objective + freedom * self.floor)
            + trial.log_det
            - (len(trial.coefficients) - self._free) * np.log(trial.delta)
            for rung, trial in trials.items()
        }


def vertex(values: Mapping[int, float], best: int) -> float:
    """Return where the parabola through the criterion at ``best`` and its neighbours is lowest."""
    if best - 1 not in values or best + 1 not in values:
        return best
    below, middle, above = values[best - 1], values[best], values[best + 1]
    if min(below, above) <= middle:
        return best
    # Rounded, so that rounding errors in the criterion, which vary with the ranks, leave no trace.
    return best + round(50 * (below - above) / (2 * (below - 2 * middle + above))) / 50


def curve(trials: Mapping[int, Trial], values: Mapping[int, float], scale: float) -> Floats:
    """Return rows of delta, times ``scale``, and the criterion above its lowest value."""
    least = min(values.values())
    return np.array([[trials[k].delta * scale, values[k] - least] for k in sorted(values)])
