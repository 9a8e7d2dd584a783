"""Noise models: how far expected counts are from measured ones."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cldfem._counts import zero_round_off
from cldfem._types import Floats
from cldfem.errors import InputError

# Below this share of the measured count the deviance goes on as a parabola, so that it is finite
# and twice differentiable for every mean.
_TURN = 1e-6


class Gaussian:
    """One variance for all channels: the deviance is the sum of (mean + background - data)^2.

    Args:
        data: The measured counts, in one dimension.
        background: The counts of clear liquid. Every method adds them to the ``mean`` that it is
            given, which is that of the particles alone.
    """

    power = 2  # of the counts' scale in the deviance

    def __init__(self, data: Floats, background: Floats | None = None) -> None:
        self.data = data
        self.background = np.zeros_like(data) if background is None else background
        self.net = data - self.background

    def on(self, channels: slice | np.ndarray, unit: float = 1.0) -> Self:
        """Return the likelihood of some channels, counted in multiples of ``unit``."""
        return type(self)(self.data[channels] / unit, self.background[channels] / unit)

    def deviance(self, mean: Floats) -> float:
        """Return twice the negative log-likelihood at noise level 1, 0 for a perfect fit."""
        return float((mean - self.net) @ (mean - self.net))

    def slope(self, mean: Floats) -> Floats:
        """Return half the derivative of the deviance by each mean."""
        return mean - self.net

    def curvature(self, mean: Floats) -> Floats:
        """Return half the second derivative of the deviance by each mean."""
        return np.ones_like(mean)

    def variance(self, mean: Floats) -> Floats:
        """Return each channel's variance at noise level 1."""
        return np.ones_like(mean)

    def informative(self, mean: Floats, level: float) -> Floats:
        """Return how much each channel, from 0 to 1, tells about the noise level."""
        return np.ones_like(mean)

    def signal(self) -> Floats:
        """Return the data where they stand clear of the noise, and 0 elsewhere, for first guesses.

        Positive noise in empty channels would pass for coarse particles, and hold most volume.
        """
        local = np.convolve(self.data, [0.25, 0.5, 0.25], mode="same")
        # Noise leaves as much variance in that mean as in the difference from it.
        clear = local > 3 * math.sqrt(robust_variance(self.data - local))
        return np.maximum(self.data, 0) * (clear if clear.any() else 1.0)


class Counts(Gaussian):
    """Variance in proportion to the mean: the Poisson deviance, for counts at any scale."""

    power = 1

    def __init__(self, data: Floats, background: Floats | None = None) -> None:
        super().__init__(data, background)
        self._seen = data.nonzero()[0]
        self._counted, self._under = data[self._seen], self.background[self._seen]
        self._turn = _TURN * self._counted
        self._least = _TURN * data + 1e-12 * data.sum()

    def deviance(self, mean: Floats) -> float:
        ratio = (mean[self._seen] + self._under) / self._counted
        logarithm = np.log(safe := np.maximum(ratio, _TURN))
        if (shortfall := ratio - safe).any():
            logarithm += shortfall / _TURN * (1 - shortfall / (2 * _TURN))
        return float(2 * ((mean - self.net).sum() - self._counted @ logarithm))

    def slope(self, mean: Floats) -> Floats:
        seen = mean[self._seen] + self._under
        safe = np.maximum(seen, self._turn)
        slope = np.ones(mean.shape)
        slope[self._seen] -= self._counted / safe * (2 - seen / safe)
        return slope

    def curvature(self, mean: Floats) -> Floats:
        curvature = np.zeros_like(mean)
        safe = np.maximum(mean[self._seen] + self._under, self._turn)
        curvature[self._seen] = self._counted / safe**2
        return curvature

    def variance(self, mean: Floats) -> Floats:
        return np.maximum(mean + self.background, self._least)

    def informative(self, mean: Floats, level: float) -> Floats:
        # This follows the mean deviance of a Poisson count: near 1 from half a count upwards.
        return -np.expm1(-5 * np.maximum(mean + self.background, 0) / level)

    def signal(self) -> Floats:
        return self.data


Likelihood = Gaussian


def noise_model(name: str) -> type[Likelihood]:
    """Return the likelihood called ``"counts"`` or ``"gaussian"``."""
    if name not in ("counts", "gaussian"):
        raise InputError(f"noise must be 'counts' or 'gaussian', not {name!r}")
    return Counts if name == "counts" else Gaussian


def rough_noise_level(counts: Floats) -> float:
    """Estimate variance / mean from the scatter of neighbouring channels, without a fit."""
    root = np.sqrt(np.maximum(counts, 0))
    filled = (root[2:] > 0) & (root[1:-1] > 0) & (root[:-2] > 0)
    if not filled.any():
        return math.inf
    # A count's root has variance level / 4, and its second difference 6 times that.
    return robust_variance((root[2:] - 2 * root[1:-1] + root[:-2])[filled]) / 1.5


def robust_variance(values: Floats) -> float:
    """Estimate the variance of normal values of mean 0 from the median of their squares."""
    squares = np.sort(values * values)
    return float(squares[(len(squares) - 1) // 2] + squares[len(squares) // 2]) / (2 * 0.455)


def check_counts(counts: object, channels: int, noise: str, what: str = "count") -> Floats:
    """Return one frame's counts as an array, with negative round-off as 0, or refuse them."""
    try:
        values = np.array(counts, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the {what}s must be numbers, one a channel") from None
    if values.shape != (channels,):
        raise InputError(f"expected {channels} {what}s, one a channel, not shape {values.shape}")
    if not (finite := np.isfinite(values)).all():
        raise InputError(f"the {what} of channel {np.argmin(finite)} is not finite")
    zero_round_off(values, finite)
    if noise == "counts" and (values < 0).any():
        raise InputError(
            f"the {what} of channel {np.argmax(values < 0)} is negative, "
            "which only gaussian noise allows"
        )
    return values


def check_background(background: ArrayLike | None, channels: int, noise: str) -> Floats:
    """Return the counts of clear liquid in one frame as an array, 0 for None, or refuse them."""
    if background is None:
        return np.zeros(channels)
    return check_counts(background, channels, noise, "background count")
