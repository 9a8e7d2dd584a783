"""Noise models: how far expected counts are from measured ones."""

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError

# Below this share of the measured count the deviance goes on as a parabola, so that it is finite
# and twice differentiable for every mean.
_TURN = 1e-6


class Gaussian:
    """One variance for all channels: the deviance is the sum of (mean - data)^2."""

    power = 2  # of the counts' scale in the deviance

    def __init__(self, data: Floats) -> None:
        self.data = data

    def deviance(self, mean: Floats) -> float:
        """Return twice the negative log-likelihood at noise level 1, 0 for a perfect fit."""
        return float((mean - self.data) @ (mean - self.data))

    def slope(self, mean: Floats) -> Floats:
        """Return half the derivative of the deviance by each mean."""
        return mean - self.data

    def curvature(self, mean: Floats) -> Floats:
        """Return half the second derivative of the deviance by each mean."""
        return np.ones_like(mean)

    def variance(self, mean: Floats) -> Floats:
        """Return each channel's variance at noise level 1."""
        return np.ones_like(mean)

    def informative(self, mean: Floats, level: float) -> Floats:
        """Return how much each channel, from 0 to 1, tells about the noise level."""
        return np.ones_like(mean)


class Counts(Gaussian):
    """Variance in proportion to the mean: the Poisson deviance, for counts at any scale."""

    power = 1

    def __init__(self, data: Floats) -> None:
        self.data = data
        self._seen = np.flatnonzero(data)
        self._counted = data[self._seen]
        self._turn = _TURN * self._counted
        self._least = _TURN * data + 1e-12 * data.sum()

    def deviance(self, mean: Floats) -> float:
        ratio = mean[self._seen] / self._counted
        safe = np.maximum(ratio, _TURN)
        below = (ratio - safe) / _TURN
        logarithm = np.log(safe) + below * (1 - below / 2)
        return float(2 * ((mean - self.data).sum() - self._counted @ logarithm))

    def slope(self, mean: Floats) -> Floats:
        seen = mean[self._seen]
        safe = np.maximum(seen, self._turn)
        slope = np.ones_like(mean)
        slope[self._seen] -= self._counted / safe * (2 - seen / safe)
        return slope

    def curvature(self, mean: Floats) -> Floats:
        curvature = np.zeros_like(mean)
        curvature[self._seen] = self._counted / np.maximum(mean[self._seen], self._turn) ** 2
        return curvature

    def variance(self, mean: Floats) -> Floats:
        return np.maximum(mean, self._least)

    def informative(self, mean: Floats, level: float) -> Floats:
        # This follows the mean deviance of a Poisson count: near 1 from half a count upwards.
        return -np.expm1(-5 * np.maximum(mean, 0) / level)


Likelihood = Gaussian


def noise_model(name: str) -> type[Likelihood]:
    """Return the likelihood called ``"counts"`` or ``"gaussian"``."""
    if name not in ("counts", "gaussian"):
        raise InputError(f"noise must be 'counts' or 'gaussian', not {name!r}")
    return Counts if name == "counts" else Gaussian


def check_counts(counts: object, channels: int, noise: str) -> Floats:
    """Return one frame's counts as an array, or refuse them."""
    values = np.array(counts, dtype=float)
    if values.shape != (channels,):
        raise InputError(f"expected {channels} counts, one a channel, not shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"the count of channel {np.argmin(np.isfinite(values))} is not finite")
    if noise == "counts" and (values < 0).any():
        raise InputError(
            f"the count of channel {np.argmax(values < 0)} is negative, "
            "which only gaussian noise allows"
        )
    return values
