"""The linear map from geometric chords to counted ones.

The chords are sorted into fine bins, and taken to be spread evenly within each.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from cldfem._types import Floats
from cldfem.kernels import Kernel, Optics
from cldfem.psd.statistics import diameter_factor

_BINS_A_DECADE = 96


@dataclass(frozen=True)
class Seen:
    """A kernel whose weight allows for how often the probe meets a particle of each size."""

    kernel: Kernel
    optics: Optics

    @property
    def breaks(self) -> tuple[float, ...]:
        return tuple(self.kernel.breaks)

    @property
    def volume_factor(self) -> float:
        return self.kernel.volume_factor

    def cdf(self, chord: ArrayLike, radius: ArrayLike) -> Floats:
        return self.kernel.cdf(chord, radius)

    def weight(self, radius: ArrayLike) -> Floats:
        size = diameter_factor(self.volume_factor) * np.asarray(radius)
        return self.kernel.weight(radius) * visibility(self.optics, size)


def visibility(optics: Optics, size: Floats) -> Floats:
    """Return the factor on the rate of chords from particles of these diameters."""
    return 1 + size / optics.depth


def fine_bins(edges: Floats, longest: float) -> Floats:
    """Return the edges of logarithmic bins, from 0 to past ``longest``, which only adds bins."""
    low = max(edges[edges > 0][0] / 8, edges[-1] * 1e-6)
    first = math.floor(_BINS_A_DECADE * math.log10(low / edges[-1]) + 0.25)
    last = _BINS_A_DECADE * math.ceil(math.log10(max(longest / edges[-1], 2)))
    return np.append(0, edges[-1] * 10 ** (np.arange(first, last + 1) / _BINS_A_DECADE))


def split(optics: Optics, bins: Floats) -> Floats:
    """Return how many pieces in each bin (rows) come from one chord in each bin (columns)."""
    chord = (bins[1:] + bins[:-1]) / 2
    part = np.minimum(bins[:, None] / chord, 1)
    drops = (chord / optics.split_length) ** optics.split_power
    longer = (1 + drops * (1 - part)) * np.exp(-drops * part)
    share = optics.split_share
    cut = (1 - share) * optics.cut_share
    pieces = -share * np.diff(longer, axis=0) + 2 * cut * np.diff(part, axis=0)
    pieces[np.diag_indices(len(chord))] += share * np.exp(-drops) + 1 - share - cut
    return pieces


def count(optics: Optics, bins: Floats, edges: Floats) -> Floats:
    """Return the chance that a piece in each bin (columns) is counted in each channel (rows)."""
    ends = optics.stretch * bins + optics.beam
    middle = (ends[1:] + ends[:-1]) / 2
    scatter = np.hypot(optics.blur * (middle - optics.beam), optics.beam_scatter) / middle
    logs = np.log(np.maximum(ends, ends[1] / 100))
    width = np.maximum(np.diff(logs), 1e-9)
    scatter = np.maximum(scatter, 1e-9 * width)
    above = np.log(np.maximum(edges, 1e-300))[:, None] - logs[:-1]
    above = np.clip(above, -9 * scatter, width + 9 * scatter)
    below = (_ramp(above / scatter) - _ramp((above - width) / scatter)) * scatter / width
    centre = (edges[1:] + edges[:-1]) / 2
    kept = 1 / (1 + (optics.missed / centre) ** optics.missed_power)
    return np.maximum(np.diff(below, axis=0), 0) * kept[:, None]


def _ramp(z: Floats) -> Floats:
    """The integral of the normal distribution function."""
    return z * ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def transfer(optics: Optics, edges: Floats, longest: float) -> tuple[Floats, Floats]:
    """Return fine bins, and the counts in each channel (rows) from one chord in each bin."""
    return _transfer(optics, edges.tobytes(), fine_bins(edges, longest).tobytes())


@lru_cache(maxsize=4)
def _transfer(optics: Optics, edge_bytes: bytes, bin_bytes: bytes) -> tuple[Floats, Floats]:
    edges, bins = np.frombuffer(edge_bytes), np.frombuffer(bin_bytes)
    if len(edges) < 1000:
        # With a bin's edge behind each channel's, chords that stay whole and sharp are exact.
        exact = (edges - optics.beam) / optics.stretch
        bins = np.union1d(bins, exact[(exact > 0) & (exact < 2 * edges[-1])])
        bins = bins[np.append(True, bins[1:] > bins[:-1] * (1 + 1e-9))]
    return bins, count(optics, bins, edges) @ split(optics, bins)
