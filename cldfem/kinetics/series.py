"""What was measured: series of one kind each, with a noise level of their own.

At an unknown noise level, n values with the deviance D add (n / 2) ln(D / n) to the negative
log-likelihood. That weights each series by the inverse of its own level, D / n.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter

from cldfem._types import Flags, Floats
from cldfem.estimation.likelihood import Gaussian, Likelihood, rough_noise_level

_MOST_CHORDS = 1e6  # no frame is taken as more exact than one of so many chords
_STRAY = 3e-7  # of a frame's chords in each channel, so that one stray chord cannot steer a fit
_TRACE = 1e-3  # of the volume: no sizer tells a class of so little from an empty one
_BANDS = 8
_SEARCH_TIMES = 24


@dataclass(frozen=True)
class Comparison:
    """A series beside a prediction.

    Attributes:
        mean: The fitted values, without the background.
        scale: The factor on the prediction that gives them.
        level: The noise: a variance, or for counts the variance over the mean.
    """

    mean: Floats
    scale: Floats
    level: float


class Series:
    """Readings with one variance, such as a log of the concentration.

    Args:
        kind: What the results call it.
        times: Ascending.
        values: One row a time.
        precision: The least standard deviation that the readings are believed to have.
        rough: The standard deviation to assume where they are too few to tell.

    Attributes:
        size: How many of the values tell of the noise.
        floor: The least noise level.
    """

    def __init__(
        self, kind: str, times: Floats, values: Floats, precision: float, rough: float
    ) -> None:
        self.kind, self.times, self.values = kind, times, values
        self._limits = precision, rough
        self.likelihood: Likelihood = Gaussian(values.ravel())
        self.size = float(values.size)
        self.floor = precision**2 + rough**2 * min(2 / values.size, 1) ** 4

    def thinned(self) -> Self:
        """Return the series at a few of its times, for the search."""
        rows = self._few()
        return type(self)(self.kind, self.times[rows], self.values[rows], *self._limits)

    def compare(self, prediction: Floats) -> Comparison:
        """Compare with a model's values at the series' times."""
        mean = np.reshape(prediction, self.values.shape)
        return Comparison(mean, np.ones(1), self._level(mean))

    def misfit(self, found: Comparison) -> float:
        """Return the negative log-likelihood, up to a constant that depends on the data alone."""
        return self.size / 2 * math.log(found.level)

    def derivatives(self, found: Comparison, columns: Floats) -> tuple[Floats, Floats]:
        """Return the misfit's gradient and Fisher's Hessian, from the prediction's derivatives."""
        mean = found.mean.ravel()
        rows = self._sensitivities(found, columns).reshape(len(columns), -1)
        hessian = rows / self.likelihood.variance(mean) @ rows.T
        return rows @ self.likelihood.slope(mean) / found.level, hessian / found.level

    def residuals(self, found: Comparison) -> Floats:
        """Return the residuals in standard deviations, with those that may last in a column."""
        return ((self.values - found.mean) / math.sqrt(found.level)).reshape(-1, 1)

    def doubt(self, prediction: Floats) -> Floats:
        """Return one standard deviation of an error in the prediction that no residual shows."""
        return np.zeros_like(prediction)

    def _few(self) -> np.ndarray:
        return np.unique(np.linspace(0, len(self.times) - 1, _SEARCH_TIMES).round().astype(int))

    def _level(self, mean: Floats) -> float:
        return max(self.likelihood.deviance(mean.ravel()), 0) / self.size + self.floor

    def _sensitivities(self, found: Comparison, columns: Floats) -> Floats:
        return columns


class Chords(Series):
    """A probe's frames. The count scale is the best for each prediction, and so no unknown.

    Args:
        times: Of the frames, all of which are usable.
        edges: Of the channels.
        counts: By frame and channel.
        used: The channels to fit.
        background: One frame's counts in clear liquid.
        noise: The likelihood.
        by_frame: Whether each frame has a scale of its own, so that only its shape counts.
        size_error: The standard deviation of the logarithm of all lengths, from a calibration.
    """

    def __init__(
        self,
        times: Floats,
        edges: Floats,
        counts: Floats,
        used: Flags,
        background: Floats,
        noise: type[Likelihood],
        by_frame: bool = False,
        size_error: float = 0.0,
    ) -> None:
        self.edges, self._size_error = edges, size_error
        self.kind, self.times, self.values = "counts", times, counts[:, used]
        self.counts, self.used, self.background, self.by_frame = counts, used, background, by_frame
        total = float(np.abs(self.values).sum()) / len(times)
        under = np.broadcast_to(background[used] + _STRAY * total, self.values.shape)
        self.likelihood = noise(self.values.ravel(), under.ravel())
        self.floor = total / _MOST_CHORDS * (total / used.sum()) ** (noise.power - 1)
        # From the data alone, so that the likelihoods of different models compare.
        rough = np.median([rough_noise_level(self.values[row]) for row in self._few()])
        rough = min(max(rough, self.floor), np.abs(self.values[self.values != 0]).min())
        smooth = uniform_filter(self.values, (5, 3)) - under
        self.size = max(float(self.likelihood.informative(smooth.ravel(), rough).sum()), 1.0)

    def thinned(self) -> Self:
        rows, rest = self._few(), (self.used, self.background, type(self.likelihood), self.by_frame)
        return type(self)(self.times[rows], self.edges, self.counts[rows], *rest)

    def compare(self, prediction: Floats) -> Comparison:
        shape = np.maximum(prediction[:, self.used], 0)
        net, sums = self._shaped(self.likelihood.net), self._sum(shape)
        scale = _ratio(np.maximum(self._sum(net), 1e-3 * self._sum(np.abs(net))), sums)
        mean = scale * shape
        for _ in range(50):
            slope = self._sum(mean * self._shaped(self.likelihood.slope(mean.ravel())))
            change = np.clip(-_ratio(slope, self._sum(mean * self._weighted(mean))), -0.9, 9)
            scale, mean = scale * (1 + change), mean * (1 + change)
            if np.abs(change).max() < 1e-9:
                break
        return Comparison(mean, scale, self._level(mean))

    def bands(self, count: int = _BANDS) -> np.ndarray:
        """Return the first of the used channels in each of some bands of equally many chords."""
        below = np.cumsum(np.maximum(self.values.sum(axis=0), 0))
        cuts = np.searchsorted(below, below[-1] * np.arange(1, count) / count) + 1
        return np.unique([0, *cuts[cuts < len(below)]])

    def residuals(self, found: Comparison) -> Floats:
        flat, bands = found.mean.ravel(), self.bands()
        excess, variance = (
            np.add.reduceat(self._shaped(values), bands, axis=1)
            for values in (self.likelihood.net - flat, self.likelihood.variance(flat))
        )
        # Less than one chord is expected there, and a residual is far from normal.
        least = found.level if self.likelihood.power == 1 else 0.0
        return excess / np.sqrt(found.level * np.maximum(variance, least))  # type: ignore[no-any-return]

    def doubt(self, prediction: Floats) -> Floats:
        """Stretch all chords."""
        below = np.cumsum(np.insert(prediction, 0, 0, axis=1), axis=1)
        return -self._size_error * np.diff(self.edges * np.gradient(below, self.edges, axis=1))

    def _sensitivities(self, found: Comparison, columns: Floats) -> Floats:
        """Leave out of each what a change of the scale would make up for."""
        mean, weighted = found.mean, self._weighted(found.mean)
        rows = columns[:, :, self.used] * found.scale * (mean > 0)
        return rows - mean * _ratio(self._sum(rows * weighted), self._sum(mean * weighted))  # type: ignore[no-any-return]

    def _weighted(self, mean: Floats) -> Floats:
        return mean / self._shaped(self.likelihood.variance(mean.ravel()))

    def _shaped(self, flat: Floats) -> Floats:
        return flat.reshape(self.values.shape)

    def _sum(self, values: Floats) -> Floats:
        return values.sum(axis=-1 if self.by_frame else (-2, -1), keepdims=True)  # type: ignore[no-any-return]


def _ratio(a: Floats, b: Floats) -> Floats:
    return a / np.where(b > 1e-250, b, np.inf)


def readings(kind: str, times: Floats, values: Floats) -> Series:
    """Return a log of one quantity, believed to 0.01% at best, and to 1% if it is very short."""
    size = float(np.abs(values).max()) or 1.0
    return Series(kind, times, values[:, None], 1e-4 * size, 1e-2 * size)


class SizeClasses(Series):
    """Measured PSDs, as the roots of their volume fractions, which have about one variance.

    Args:
        times: Of the samples.
        cuts: The diameters between the classes; the first and the last class are open.
        undersize: The share of the volume below each cut, one row a sample.
    """

    def __init__(self, times: Floats, cuts: Floats, undersize: Floats) -> None:
        super().__init__("psd", times, self._roots(undersize), 3e-3, 3e-2)
        self.cuts, self.undersize = cuts, undersize

    def thinned(self) -> Self:
        return self

    def compare(self, prediction: Floats) -> Comparison:
        """Compare with a model's ``undersize``."""
        return super().compare(self._roots(prediction))

    def _sensitivities(self, found: Comparison, columns: Floats) -> Floats:
        filled = found.mean > math.sqrt(_TRACE)
        return filled * np.diff(columns, prepend=0, append=0) / (2 * found.mean)  # type: ignore[no-any-return]

    @staticmethod
    def _roots(undersize: Floats) -> Floats:
        return np.sqrt(np.maximum(np.diff(undersize, prepend=0, append=1), 0) + _TRACE)
