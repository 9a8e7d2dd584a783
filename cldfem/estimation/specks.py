"""Specks on the probe's window, which give the same short chord again and again.

A speck is a narrow bump on the CLD. Every short run of channels is compared with the straight line
through the counts per unit of log chord length on either side of it. CLDs bend upwards at short
chords, even those of a probe that misses some, so without a speck they stay below that line.
"""

import math
from functools import lru_cache

import numpy as np

from cldfem._types import Flags, Floats
from cldfem.estimation.likelihood import rough_noise_level

_STEP, _FLANK, _WIDEST = 0.04, 0.2, 1.2  # in the logarithm of the chord length
_SIGNIFICANT = 4.5  # standard deviations
_BEND = 0.05  # of the line, by which a CLD without specks may rise above it
_LARGEST = 0.3  # share of the chords; more than that is a mode of the PSD
_FEWEST = 15  # chords; fewer could not pay the price of a cut
_LEEWAY = 1.2  # for the highest channel of a speck that lies at the limit
_MOST = 3


def find_specks(edges: Floats, counts: Floats, below: float) -> list[Flags]:
    """Return the channels of each bump, the clearest first. A narrow mode of fines makes one too.

    Args:
        edges: The channel edges.
        counts: One frame or the sum of several, without the background.
        below: A speck peaks below this chord length.
    """
    specks: list[Flags] = []
    counts = np.maximum(counts, 0)
    x, runs, spans = _runs(np.asarray(edges, dtype=float).tobytes(), below)
    if not runs.size or not 0 < (level := rough_noise_level(counts)) < math.inf:
        return specks
    # At the first channel there is no left flank, and the line is level.
    share, below_edge = spans[1] / (spans[0] + spans[2]), np.zeros(len(edges))
    for _ in range(_MOST):
        counts.cumsum(out=below_edge[1:])
        sums = below_edge[runs]
        found = sums[2] - sums[1]
        expected = (sums[3] - sums[0] - found) * share
        variance = level * (expected * (1 + share) + level) + (_BEND * expected) ** 2
        bump = found - expected
        score = bump / np.sqrt(variance)
        score[(bump > _LARGEST * below_edge[-1]) | (bump < _FEWEST * level)] = 0
        if score[best := score.argmax()] < _SIGNIFICANT:
            break
        first, last = runs[1:3, best]
        margin = spans[1, best] / 4  # for the bump's tails
        inside = (x[1:] > x[first] - margin) & (x[:-1] < x[last] + margin)
        excess = counts[inside] - expected[best] / spans[1, best] * np.diff(x)[inside]
        if edges[:-1][inside][np.argmax(excess)] < _LEEWAY * below:
            specks.append(inside)
        counts[inside] -= np.maximum(excess, 0)
    return specks


@lru_cache(maxsize=4)
def _runs(edges: bytes, below: float) -> tuple[Floats, np.ndarray, Floats]:
    """Return the edges' logarithms, and the edge numbers and spans of each run with its flanks."""
    lengths = np.frombuffer(edges)
    x = np.log(np.maximum(lengths, lengths[1] / 4))
    limit = math.log(below) if below > 0 else x[0]
    ends = np.unique(np.searchsorted(x, np.arange(x[0], limit + _WIDEST / 2, _STEP)))
    ends = ends[ends < len(x) - 2]
    first, last = (ends[i] for i in np.nonzero(ends[:, None] < ends))
    kept = (x[last] - x[first] <= _WIDEST) | (last - first <= 2)
    kept &= (x[first] < limit) & (x[first] + x[last] < 2 * (limit + math.log(_LEEWAY)))
    first, last = first[kept], last[kept]
    outer_left = np.minimum(np.searchsorted(x, x[first] - _FLANK), first - 1)
    outer_right = np.searchsorted(x, x[last] + _FLANK)
    runs = np.clip([outer_left, first, last, outer_right], 0, len(x) - 1)
    return x, runs, np.diff(x[runs], axis=0)
