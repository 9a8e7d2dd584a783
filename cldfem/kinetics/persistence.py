"""Whether residuals last, and how much less the data tell if they do.

The residuals of a series, by time and band, are taken apart into cosines both ways. White noise has
the power 1 in each. An error of the model, or a drift, adds power to the slow ones; and there is no
reason why it should have put less into the directions that the parameters have absorbed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dctn
from scipy.special import chdtrc, fdtrc

from cldfem._types import Floats

_SLOW = 8  # cosines in time
_CHANCE = 1e-4  # that white noise fails one of the tests
_POOR = 3.0  # the least excess of slow power that makes a fit poor


@dataclass(frozen=True)
class Persistence:
    """The factor on the variance of what a series tells, and whether the fit to it is poor."""

    inflation: float
    poor: bool


def persistence(residuals: Floats, floor: float) -> Persistence:
    """Judge residuals in standard deviations, of which the share ``floor`` is taken on trust."""
    times, bands = residuals.shape
    power = dctn(residuals, norm="ortho") ** 2
    slow = int(np.clip(times // 4, 1, _SLOW))
    # Each pattern over the bands is judged alone, and then all are together.
    widths = np.append(np.ones(bands), bands)
    lasting, fast = (_means(part) for part in (power[:slow], power[slow:]))
    spare = (times - slow) * widths
    if times < _SLOW:
        fast, spare = np.ones_like(lasting), np.full_like(widths, 1e6)
    excess = lasting / np.maximum(fast, floor)
    lasts = fdtrc(slow * widths, spare, excess) < _CHANCE
    # Noise that the bands share, such as a flickering total, does not last, but tells less too.
    shared = chdtrc(spare, spare * fast) < _CHANCE
    inflation = max([1.0, *lasting[lasts], *fast[shared]])
    return Persistence(float(inflation), bool((excess[lasts] > _POOR).any()))


def _means(power: Floats) -> Floats:
    means = power.sum(axis=0) / max(len(power), 1)
    return np.append(means, means.mean())
