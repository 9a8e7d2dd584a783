"""What the built-in habits share, and what can be said of any kernel, a user's too."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.kernels.protocol import Kernel

_ELONGATED = 1.2


class Habit:
    """Particles of one convex shape, whose chords scale with the radius r.

    Attributes:
        label: The habit in a few words, such as ``box 1 1 2``.
        dimensions: The length, width and thickness over r, in descending order.
    """

    _mean_width: float  # of the shadow, over 2r

    def __init__(self, label: str, sampling: str, sides: Iterable[float], volume: float) -> None:
        if sampling not in ("uniform", "width"):
            raise InputError(f"sampling must be 'width' or 'uniform', not {sampling!r}")
        self.label, self._sampling, self._volume = label, sampling, volume
        self.dimensions = tuple(sorted(map(float, sides), reverse=True))

    @property
    def sampling(self) -> str:
        """``"width"`` or ``"uniform"``."""
        return self._sampling

    @property
    def breaks(self) -> tuple[float, ...]:
        """The chords over 2r at which the kernel is not smooth, ascending to the longest."""
        raise NotImplementedError

    @property
    def volume_factor(self) -> float:
        """The volume over r^3."""
        return self._volume

    def cdf(self, chord: ArrayLike, radius: ArrayLike) -> Floats:
        """Return k(l, r) = P(L < chord | r), broadcast over both arguments."""
        chord, radius = np.asarray(chord, dtype=float), np.asarray(radius, dtype=float)
        if (radius < 0).any():
            raise InputError("a radius cannot be negative")
        # At radius 0, 0 / tiny is 0 and every other ratio is large: no chord is shorter than 0.
        with np.errstate(over="ignore"):
            s = np.maximum(chord, 0.0) / np.maximum(2 * radius, np.finfo(float).tiny)
        probability = np.ones(np.shape(s))
        inside = ~(s >= self.breaks[-1])
        probability[inside] = self._below(np.asarray(s)[inside])
        return probability[()]

    def weight(self, radius: ArrayLike) -> Floats:
        """Return w(r): the mean width of the shadow for ``width``, and 1 for ``uniform``."""
        radius = np.asarray(radius, dtype=float)
        if self._sampling == "uniform":
            return np.ones_like(radius)[()]
        return 2 * self._mean_width * radius

    def _below(self, s: Floats) -> Floats:
        """Return the share of the chords below s = l / 2r, for s under the last break."""
        raise NotImplementedError


def label(kernel: Kernel) -> str:
    """Return a few words for any kernel, such as ``spheroid 2`` or ``box 1 1 2``."""
    return kernel.label if isinstance(kernel, Habit) else type(kernel).__name__


def length_and_width(kernel: Kernel) -> tuple[float, float] | None:
    """Return the length and the width over r of an elongated habit, and None for any other."""
    if not isinstance(kernel, Habit):
        return None
    length, width, _ = kernel.dimensions
    return (length, width) if length >= _ELONGATED * width * (1 - 1e-9) else None


def radius_range(kernel: Kernel, edges: Floats) -> tuple[float, float]:
    """Return the radii of particles as wide as the first positive edge and as the last.

    A particle's width is its commonest long chord. It is 2r, except for boxes and hulls.
    """
    width = kernel.dimensions[1] if isinstance(kernel, Habit) else 2.0
    return float(edges[edges > 0][0] / width), float(edges[-1] / width)
