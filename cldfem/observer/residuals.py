"""What the residuals of a batch say: the noise, a misfit above it, and frames that stand out."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from cldfem._types import Flags, Floats
from cldfem.observer.calibration import count_weights

_PERIODS = 12
_OUTLIER_VARIANCE, _OUTLIER_SHARE = 10.0, 0.1
_EXCESS, _LEAST_SHARE = 1.6, 0.005


@dataclass(frozen=True, eq=False)
class Residuals:
    """A summary of measured minus fitted counts, over the frames and channels that were used.

    Attributes:
        misfit: The sum of absolute residuals over the sum of counts.
        excess: The root mean square of the residuals, summed over long periods, relative to what
            their scatter from one frame or channel to the next explains. About 1 for a good fit.
        poor: Whether the misfit is both well above the noise and large enough to matter.
        outliers: The frames that fit far worse than their neighbours.
    """

    misfit: float
    excess: float
    poor: bool
    outliers: Flags

    @classmethod
    def of(cls, measured: Floats, fitted: Floats, noise: str) -> "Residuals":
        """Examine frames by channels."""
        error, total = measured - fitted, np.abs(measured).sum()
        variance = np.ones_like(error)
        if noise == "counts":
            # The larger of the two keeps one stray chord in an empty channel from counting.
            mean = np.maximum(fitted, (fitted + measured) / 2)
            variance = 1 / count_weights(mean, 3e-3 * total / error.size)[0]
        scaled = error / np.sqrt(variance)
        scatter = max(np.mean(np.diff(scaled, axis=axis) ** 2) / 2 for axis in (0, 1))
        starts = np.unique(np.linspace(0, len(error), _PERIODS, endpoint=False).astype(int))
        lasting = np.add.reduceat(error, starts)
        pooled = np.mean(lasting**2 / np.add.reduceat(variance, starts))
        excess = float(np.sqrt(pooled / scatter)) if scatter > 0 else 1.0
        poor = excess > _EXCESS and np.abs(lasting).sum() > _LEAST_SHARE * total
        return cls(
            float(np.abs(error).sum() / total), excess, poor, _outliers(scaled, error, fitted)
        )


def _outliers(scaled: Floats, error: Floats, fitted: Floats) -> Flags:
    if len(scaled) < 8:
        return np.zeros(len(scaled), dtype=bool)
    score, size = np.mean(scaled**2, axis=1), np.abs(fitted).sum(axis=1)
    usual = np.maximum(median_filter(score, 15, mode="mirror"), np.median(score))
    large = np.abs(error).sum(axis=1) > _OUTLIER_SHARE * np.maximum(size, 0.1 * size.mean())
    return large & (score > _OUTLIER_VARIANCE * usual)
