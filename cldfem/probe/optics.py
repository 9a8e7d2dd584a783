"""The linear map from geometric chords to counted ones.

Its three stages are ``visibility``, ``split`` and ``count``.
The chords are sorted into fine bins, and taken to be spread evenly within each.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import beta, gamma, ndtr

from cldfem._types import Floats
from cldfem.kernels import Kernel, Optics
from cldfem.psd.statistics import diameter_factor

_BINS_A_DECADE = 96
_JOINED_BLUR = 0.25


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
    grazed = optics.graze / (size + optics.graze) if optics.graze else 0
    return (1 + grazed) * (1 + size / optics.depth)


def fine_bins(edges: Floats, longest: float) -> Floats:
    """Return the edges of logarithmic bins, from 0 to past ``longest``, which only adds bins."""
    low = max(edges[edges > 0][0] / 8, edges[-1] * 1e-6)
    first = math.floor(_BINS_A_DECADE * math.log10(low / edges[-1]) + 0.25)
    last = _BINS_A_DECADE * math.ceil(math.log10(max(longest / edges[-1], 2)))
    return np.append(0, edges[-1] * 10 ** (np.arange(first, last + 1) / _BINS_A_DECADE))


def split(optics: Optics, bins: Floats) -> Floats:
    """Return how many pieces in each bin (rows) come from one chord in each bin (columns).

    A piece's share x of its chord has Kumaraswamy's distribution 1 - (1 - x^a)^b. For a = 1 that
    is the law of cuts at random. The pieces' number is such that they add up to the chord.
    """
    chord, a = (bins[1:] + bins[:-1]) / 2, optics.piece_evenness
    share = optics.split_share * _onset(chord, optics.split_length, optics.split_power)
    number = np.minimum(optics.pieces + chord / optics.piece_length, 1e6)
    b = (number * gamma(1 + 1 / a)) ** a - (1 + 1 / a) / 2  # for a mean x near 1 / number
    part = np.minimum(np.outer((bins + optics.piece_gap) ** a, chord**-a), 1)
    longer = np.power(1 - part, b, out=np.zeros_like(part), where=part < 1)
    pieces = np.diff(longer, axis=0) * (-share * optics.piece_share / (b * beta(1 + 1 / a, b)))
    pieces[np.diag_indices(len(chord))] += 1 - share
    return pieces


def count(optics: Optics, bins: Floats, edges: Floats) -> Floats:
    """Return the chance that a piece in each bin (columns) is counted in each channel (rows)."""
    length = (bins[1:] + bins[:-1]) / 2
    below = _measured(bins, edges, optics, optics.stretch, optics.blur)
    if optics.joined_share:
        stretch, blur = optics.stretch * optics.joined_factor, math.hypot(optics.blur, _JOINED_BLUR)
        below += optics.joined_share * (_measured(bins, edges, optics, stretch, blur) - below)
    seen = _onset(length, optics.missed, optics.missed_power)
    with np.errstate(over="ignore"):
        kept = 1 / (1 + (2 * optics.threshold / (edges[1:] + edges[:-1])) ** optics.threshold_power)
    return np.maximum(np.diff(below, axis=0), 0) * np.outer(kept, seen)


def _measured(bins: Floats, edges: Floats, optics: Optics, stretch: float, blur: float) -> Floats:
    """Return the chance that a length, stretched, widened and scattered, is below each edge."""
    length, power = stretch * (bins[1:] + bins[:-1]) / 2, optics.beam_power
    ends = ((stretch * bins) ** power + optics.beam**power) ** (1 / power)
    logs = np.log(np.maximum(ends, ends[1] / 100))
    width = np.maximum(np.diff(logs), 1e-9)
    scatter = np.hypot(blur * length, optics.beam_scatter) * 2 / (ends[1:] + ends[:-1])
    scatter = np.clip(scatter, 1e-9 * width, 3.0)
    above = np.log(np.maximum(edges, 1e-300))[:, None] - logs[:-1]
    above = np.clip(above, -9 * scatter, width + 9 * scatter)
    return (_ramp(above / scatter) - _ramp((above - width) / scatter)) * scatter / width


def _onset(length: Floats, half: float, power: float) -> Floats:
    """Weibull's distribution function, which is 1/2 at ``half``; 1 throughout if that is 0."""
    with np.errstate(over="ignore"):
        return -np.expm1(-math.log(2) * (length / half) ** power) if half else np.ones_like(length)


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
