"""The fit window: which channels are fitted.

A probe misses the shortest chords. For chords much shorter than the particles,
counts / (upper^2 - lower^2) is level, so the loss shows as a fall below a peak of that ratio. A
speck on its window adds a bump. Either is left out only if that mends the fit.
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Protocol, TypeVar

import numpy as np

from cldfem._types import Flags, Floats
from cldfem.errors import InputError, SolverError
from cldfem.estimation.likelihood import Likelihood, rough_noise_level
from cldfem.estimation.specks import find_specks
from cldfem.kernels import Optics
from cldfem.probe.trust import calibrated_chords

LEAST_CHANNELS = 6
LEAST_FILLED = 5
# The least share of its chords by which a radius is seen. A coarse one has more volume a chord.
_SEEN_FINE, _SEEN_COARSE = 0.05, 0.3
_SLIGHT = 0.05  # a misfit that is no reason to call a bump a speck


class Scored(Protocol):
    """A fit's deviance plus penalty, and its noise level."""

    @property
    def objective(self) -> float: ...

    @property
    def level(self) -> float: ...


Fitted = TypeVar("Fitted", bound=Scored)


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
    edges: Floats,
    chords: tuple[float, float] | str | None,
    blind_below: float | None,
    optics: Optics | None = None,
) -> tuple[slice, float]:
    """Return the channels that may be fitted, and the chord length below which some may be dropped.

    That length is 0, which drops none, unless ``chords`` is ``"auto"``. That keeps to the chords
    on which the optics were calibrated.
    """
    if not isinstance(chords, str):
        return select_channels(edges, chords), 0.0
    if chords != "auto":
        raise InputError(f"chords must be 'auto', None or two lengths, not {chords!r}")
    below = edges[-1] / 100 if blind_below is None else blind_below
    return select_channels(edges, calibrated_chords(optics)), below


def candidate_start(
    edges: Floats, counts: Floats, below: float, usable: Flags | None = None
) -> int:
    """Return the channel from which the probe seems to see every chord; 0 if none are missing.

    A narrow mode of fines makes a peak too, so a candidate is to be confirmed by a better fit.

    Args:
        edges: The channel edges.
        counts: One frame, or the sum of several.
        below: The peak is looked for among the channels that start below this chord length.
        usable: The channels to go by; all by default.
    """
    count = min(int(edges.searchsorted(below * (1 - 1e-9))), len(counts) - 2 * LEAST_CHANNELS)
    channels = np.arange(count) if usable is None else usable[: max(count, 0)].nonzero()[0]
    if len(channels) < 2 or not math.isfinite(level := rough_noise_level(counts)):
        return 0
    counts, spans = np.maximum(counts, 0), edges[1:] ** 2 - edges[:-1] ** 2
    short, span = counts[channels], spans[channels]
    ratio = short / span
    peak = int((ratio - 2 * np.sqrt(level * short) / span).argmax())
    # The highest ratio owes its place partly to noise, so its next neighbours set the level too.
    above = slice(channels[peak], channels[peak] + 4)
    plateau = min(ratio[peak], counts[above].sum() / spans[above].sum())
    # The loss is looked for in the first k channels together, for every k up to the peak.
    found, expected = short[:peak].cumsum(), plateau * span[:peak].cumsum()
    # A loss of fewer standard deviations could not pay the price of a cut.
    missing = (found < expected / 2) & (expected - found > 4 * np.sqrt(level * expected))
    return int(channels[peak]) if missing.any() else 0


def _price(dropped: int) -> float:
    """Return the noise levels by which dropping channels must lower the objective."""
    return dropped + 8 * math.sqrt(2 * dropped) + 25 * (dropped > 0)


def choose_channels(
    edges: Floats, frame: Likelihood, window: slice, below: float, fit: Callable[[Flags], Fitted]
) -> tuple[Flags, Flags, Fitted | None]:
    """Leave out of a window the missed chords and the specks, where a better fit confirms them.

    Args:
        edges: The channel edges.
        frame: The counts of all channels, of one frame or the sum of several.
        window, below: As ``window_setting`` gives them.
        fit: Fits the channels that it is given. It is not called for a frame with no suspects.

    Returns:
        The channels to fit; those left out as specks; and the fit of the former, if it was made.
    """
    index = np.arange(len(frame.data))
    whole = (index >= window.start) & (index < window.stop)
    options = {whole.tobytes(): (whole, index < 0)}
    # Either fault can pass for the other, so the loss is looked for with and without the specks.
    for specks in accumulate(
        find_specks(edges, frame.net, below), np.logical_or, initial=index < 0
    ):
        for start in (candidate_start(edges, frame.net, below, ~specks), 0):
            used = whole & ~specks & (index >= start)
            if np.count_nonzero(frame.net[used] > 0) >= LEAST_FILLED:
                options.setdefault(used.tobytes(), (used, specks))
    if len(options) == 1:
        return whole, index < 0, None
    fits = []
    for used, specks in options.values():
        try:
            fits.append((used, specks, fit(used)))
        except SolverError as error:
            failure = error
    if not fits:
        raise failure
    level = min(found.level for _, _, found in fits)

    def cost(used: Flags, specks: Flags, found: Fitted) -> float:
        # Without noise, the mesh's own error would justify any cut.
        slight = frame.on(specks).deviance(frame.net[specks] + _SLIGHT * frame.data[specks])
        return found.objective + level * _price(int(np.sum(whole & ~used))) + slight

    return min(fits, key=lambda option: cost(*option))


def seen_radii(radius: Floats, share: Floats) -> Flags:
    """Say which radii the fitted channels see, from the share of each one's chords in them.

    An estimator holds the PSD at 0 on the others, where a few chords could stand for any volume.
    """
    if not share.max() >= _SEEN_FINE:
        raise InputError("no radius of the mesh gives chords in the fitted channels")
    coarse = radius > radius[np.argmax(share)]
    return share >= np.where(coarse, min(_SEEN_COARSE, float(share.max()) / 2), _SEEN_FINE)
