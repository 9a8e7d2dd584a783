"""What the residuals of a series of frames say: a lasting misfit, outliers, and a jump."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from cldfem._types import Flags, Floats
from cldfem.estimation.likelihood import noise_model, robust_variance

# Periods, channels in a run, and the most excess. A wrong shape shows best on the coarser scale.
_SCALES = (12, 1, 1.6), (4, 3, 2.2)
_OUTLIER_VARIANCE, _OUTLIER_SHARE = 10.0, 0.1
_LEAST_SHARE = 0.005
_JUMP, _LEAST_JUMP, _BESIDE = 6.0, 0.015, 4  # standard errors; of the counts; frames on a side


def weights_of(noise: str, mean: Floats, floor: float) -> tuple[Floats, float]:
    """Return one over the variance of counts with this mean, and how many of them carry noise.

    ``floor`` is about one chord. It keeps the weight of an empty channel finite.
    """
    flat = np.maximum(mean, 0).ravel()
    variance = noise_model(noise)(flat).variance
    weights = 1 / variance(flat + floor)
    return weights.reshape(mean.shape), max(float(variance(flat) @ weights), 1.0)


@dataclass(frozen=True, eq=False)
class Residuals:
    """A summary of measured minus fitted counts, over the frames and channels that were used.

    Attributes:
        misfit: The sum of absolute residuals over the sum of counts.
        excess: The root mean square of the residuals, summed over long periods, relative to what
            their scatter from one frame or channel to the next explains. About 1 for a good fit.
        poor: Whether the misfit is both well above the noise and large enough to matter.
        outliers: The frames that fit far worse than their neighbours.
        jump: The frame before which the total jumps against the fit, and by which share; or None.
    """

    misfit: float
    excess: float
    poor: bool
    outliers: Flags
    jump: tuple[int, float] | None

    @classmethod
    def of(cls, measured: Floats, fitted: Floats, noise: str) -> "Residuals":
        """Examine frames by channels."""
        error, total = measured - fitted, np.abs(measured).sum()
        # The larger of the two keeps one stray chord in an empty channel from counting.
        mean = np.maximum(fitted, (fitted + measured) / 2)
        variance = 1 / weights_of(noise, mean, 3e-3 * total / error.size)[0]
        scaled = error / np.sqrt(variance)
        # Between a few frames far apart, a misfit would pass for scatter.
        axes = (0, 1) if len(scaled) >= 8 else (1,)
        scatter = max(np.mean(np.diff(scaled, axis=axis) ** 2) / 2 for axis in axes)
        excess, poor = 0.0, False
        for periods, width, limit in _SCALES:
            starts = np.unique(np.linspace(0, len(error), periods, endpoint=False).astype(int))
            sums = np.add.reduceat([error, variance], starts, axis=1)
            lasting, spread = np.add.reduceat(sums, np.arange(0, error.shape[1], width), axis=2)
            ratio = float(np.sqrt(np.mean(lasting**2 / spread) / scatter)) if scatter > 0 else 1.0
            if not poor:
                excess, poor = ratio, ratio > limit and np.abs(lasting).sum() > _LEAST_SHARE * total
        jump = _jump(error.sum(axis=1), fitted.sum(axis=1), variance.sum(axis=1))
        misfit = float(np.abs(error).sum() / total)
        return cls(misfit, excess, poor, _outliers(scaled, error, fitted), jump)


def _outliers(scaled: Floats, error: Floats, fitted: Floats) -> Flags:
    if len(scaled) < 8:
        return np.zeros(len(scaled), dtype=bool)
    score, size = np.mean(scaled**2, axis=1), np.abs(fitted).sum(axis=1)
    usual = np.maximum(median_filter(score, 15, mode="mirror"), np.median(score))
    large = np.abs(error).sum(axis=1) > _OUTLIER_SHARE * np.maximum(size, 0.1 * size.mean())
    return large & (score > _OUTLIER_VARIANCE * usual)


def _jump(error: Floats, fitted: Floats, variance: Floats) -> tuple[int, float] | None:
    """Look for a step in the frames' total residual, which no smooth growth could make."""
    if len(error) < 4 * _BESIDE:
        return None
    level = robust_variance(np.diff(error / np.sqrt(variance))) / 2
    windows = np.lib.stride_tricks.sliding_window_view(error, _BESIDE)
    sides, middle = np.median(windows, axis=1), slice(_BESIDE, len(error) - _BESIDE + 1)
    step, sudden = sides[_BESIDE:] - sides[:-_BESIDE], np.diff(error, prepend=0.0)[middle]
    clear = step**2 > _JUMP**2 * level * variance[middle] * 2.4 / _BESIDE
    share = step / np.maximum(fitted, 0.2 * fitted.mean())[middle]
    found = clear & (np.abs(share) > _LEAST_JUMP) & (sudden * step > 0.7 * step**2)
    best = int(np.argmax(found * np.abs(sudden)))
    return (best + _BESIDE, float(share[best])) if found.any() else None
