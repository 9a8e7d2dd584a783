"""What a smooth fit shows of cuts and of separate modes, and first guesses for them."""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtr

from cldfem._types import Floats
from cldfem.inversion.form import Cut
from cldfem.psd.statistics import nodal_weights

_SHARP, _SHARPEST = 0.3, 0.015  # a cut's width in cells, and the least in log r
_VALLEY = 4.0  # the f'' that parts two peaks
MOST_PEAKS = 3
_OVERLAP = 0.12  # of neighbouring peaks in a first guess, in log r
_NARROW = 1.2  # the bulk of a sieve fraction, in log r

Guess = tuple[list[Floats], tuple[Cut, ...]]  # each peak's coefficients of 1, x and x^2; the cuts


class Outline:
    """Read smooth fits u = exp(f) on ascending radii, with u the chords per unit of x = log r.

    Args:
        radius: The nodes.
        x: log(r / r_min).
        unit: The PSD at u = 1.
    """

    def __init__(self, radius: Floats, x: Floats, unit: Floats) -> None:
        self._x, self._middle, self._cell = x, (x[1:] + x[:-1]) / 2, np.diff(x)
        self._span, self._volume = np.gradient(x), nodal_weights(radius, 3) * unit
        self._powers = np.vander(x, 3, increasing=True)

    def guesses(self, f: Floats, u: Floats) -> Iterator[Guess]:
        """Yield what the fit suggests, the likelier first.

        ``u`` is 0 on the radii that are not seen.
        """
        mass, middle = u * self._span, self._middle
        first, below, low = np.interp((0.005, 0.03, 0.1), _shares(mass), middle)
        high, above, last = np.interp((0.85, 0.985, 0.995), _shares(u * self._volume), middle)
        slope = (f[1:] - f[:-1]) / self._cell
        marks = np.array([first, low, high, last])
        kinds = [
            self._with_cuts(f, mass, slope, marks, (below, above)),
            self._with_peaks(mass, slope, marks),
        ]
        # The ripples of a rounded cut pass for peaks, but only in a narrow fraction.
        yield from chain(*kinds[:: 1 if high - low < _NARROW else -1])

    def _with_cuts(
        self, f: Floats, mass: Floats, slope: Floats, marks: Floats, places: tuple[float, float]
    ) -> Iterator[Guess]:
        if not ((spans := marks[1:] - marks[:-1]) > 0).all():
            return
        slopes = np.interp(marks, self._middle, slope)
        foot, bulk, top = ((slopes[:-1] - slopes[1:]) / spans).tolist()
        # A cut bends f more than the bulk does. So does the top of a skewed PSD, such as a gamma,
        # but only up to four times, and its foot is straighter in return.
        shown = foot > 1.5 * bulk, top > (1.15 if foot > 0.55 * bulk else 4) * bulk
        if bulk > 0 and any(shown):
            cuts = tuple(self._cut(places[k], side) for k, side in enumerate((-1, 1)) if shown[k])
            yield [self._between(cuts, f, mass)], cuts

    def _with_peaks(self, mass: Floats, slope: Floats, marks: Floats) -> Iterator[Guess]:
        if len(valleys := self._valleys(slope, marks[1], marks[2])):
            steps = ndtr((self._x - np.append(marks[0], valleys)[:, None]) / _OVERLAP)
            steps[:-1] -= steps[1:]
            yield [self._with_moments(share * mass) for share in steps], ()

    def _cut(self, place: float, side: int) -> Cut:
        cell = float(np.interp(place, self._middle, self._cell))
        return Cut(place, side * max(_SHARP * cell, _SHARPEST))

    def _valleys(self, slope: Floats, low: float, high: float) -> Floats:
        """Return the sharpest point of each convex stretch of f, for the sharpest stretches."""
        x = self._x[1:-1]
        bend = (slope[1:] - slope[:-1]) / self._span[1:-1]
        (convex,) = ((bend > _VALLEY) & (x > low) & (x < high)).nonzero()
        if not len(convex):
            return np.empty(0)
        stretches = np.split(convex, np.flatnonzero(np.diff(convex) > 1) + 1)
        deepest = sorted((run[bend[run].argmax()] for run in stretches), key=lambda i: -bend[i])
        return x[sorted(deepest[: MOST_PEAKS - 1])]

    def _with_moments(self, mass: Floats) -> Floats:
        """Return the parabola whose exponential has the sum, mean and variance of the masses."""
        total, first, second = (mass + 1e-30) @ self._powers
        mean = first / total
        variance = max(second / total - mean**2, _SHARPEST**2)
        height = math.log(total / math.sqrt(2 * math.pi * variance)) - mean**2 / (2 * variance)
        return np.array([height, mean / variance, -0.5 / variance])

    def _between(self, cuts: tuple[Cut, ...], f: Floats, mass: Floats) -> Floats:
        """Return the parabola that follows f between the cuts, and keeps the number of chords."""
        inside = math.prod(ndtr((cut.place - self._x) / cut.width) for cut in cuts)
        weighted = self._powers.T * (mass * (inside + 1e-4))
        parabola: Floats = lapack.dgesv(weighted @ self._powers, weighted @ f)[2]
        u = np.exp(np.minimum(np.maximum(self._powers @ parabola, -200.0), 60.0))
        parabola[0] += math.log(mass.sum() / (u * inside @ self._span))
        return parabola


def _shares(mass: Floats) -> Floats:
    """Return the share of the nodes' masses that lies below the middle of each cell."""
    total = mass.cumsum()
    return total[:-1] / total[-1]
