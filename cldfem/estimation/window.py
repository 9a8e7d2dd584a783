"""The fit window: which channels are fitted.

A probe misses the shortest chords. For chords much shorter than the particles,
counts / (upper^2 - lower^2) is level, so the loss shows as a fall below a peak of that ratio.
"""

import math

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError

LEAST_CHANNELS = 6


def select_channels(
    edges: Floats, chords: tuple[float, float] | None, least: int = LEAST_CHANNELS
) -> slice:
    """Return the channels that lie wholly between two chord lengths; all of them for ``None``."""
    low, high = chords if chords is not None else (0.0, math.inf)
    # Instruments print their edges to five digits, and users copy those.
    start = int(np.searchsorted(edges, low * (1 - 1e-4)))
    stop = int(np.searchsorted(edges, high * (1 + 1e-4), side="right")) - 1
    if not low < high or stop - start < least:
        raise InputError(
            f"the fit needs at least {least} channels, and chords from {low:g} to {high:g} "
            f"hold {max(stop - start, 0)}; the channels run from {edges[0]:g} to {edges[-1]:g}"
        )
    return slice(start, stop)


def window_setting(
    edges: Floats, chords: tuple[float, float] | str | None, blind_below: float | None
) -> tuple[slice, float]:
    """Return the channels that may be fitted, and the chord length below which some may be dropped.

    That length is 0, which drops none, unless ``chords`` is ``"auto"``.
    """
    if not isinstance(chords, str):
        return select_channels(edges, chords), 0.0
    if chords != "auto":
        raise InputError(f"chords must be 'auto', None or two lengths, not {chords!r}")
    return select_channels(edges, None), edges[-1] / 100 if blind_below is None else blind_below


def rough_noise_level(counts: Floats) -> float:
    """Estimate variance / mean from the scatter of neighbouring channels, without a fit."""
    root = np.sqrt(np.maximum(counts, 0))
    filled = (root[2:] > 0) & (root[1:-1] > 0) & (root[:-2] > 0)
    if not filled.any():
        return math.inf
    # A count's root has variance level / 4, its second difference 6 times that; 0.455 is the
    # median of a squared normal variable.
    return float(np.median(np.diff(root, 2)[filled] ** 2) / (0.455 * 1.5))


def candidate_start(edges: Floats, counts: Floats, below: float) -> int:
    """Return the channel from which the probe seems to see every chord; 0 if none are missing.

    A narrow mode of fines makes a peak too, so a candidate is to be confirmed by a better fit.

    Args:
        edges: The channel edges.
        counts: One frame, or the sum of several.
        below: The peak is looked for among the channels that start below this chord length.
    """
    count = min(int(np.searchsorted(edges, below * (1 - 1e-9))), len(counts) - 2 * LEAST_CHANNELS)
    if count < 2:
        return 0
    level = rough_noise_level(counts)
    if not math.isfinite(level):
        return 0
    short, span = np.maximum(counts[:count], 0), np.diff(edges[: count + 1] ** 2)
    ratio = short / span
    peak = int(np.argmax(ratio - 2 * np.sqrt(level * short) / span))
    # The loss is looked for in the first k channels together, for every k up to the peak.
    found, expected = np.cumsum(short[:peak]), ratio[peak] * np.cumsum(span[:peak])
    missing = (found < expected / 2) & (expected - found > 3 * np.sqrt(level * expected))
    return peak if missing.any() else 0


def cut_is_justified(whole: float, cut: float, level: float, dropped: int) -> bool:
    """Say whether dropping channels lowered the objective by much more than noise would."""
    return whole - cut > level * (dropped + 8 * math.sqrt(2 * dropped) + 25)
