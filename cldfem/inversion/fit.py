"""What a method hands back for one frame."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cldfem._types import Floats
from cldfem.estimation.intervals import Posterior


@dataclass(frozen=True)
class Fit:
    """A solution, at the scale of the counts.

    Attributes:
        owned: This rank's coefficients of the PSD.
        mean: The particles' expected counts in every channel, inside the window or not.
        objective: Deviance plus penalty.
        level: The noise level: a channel's variance over its variance at level 1.
        curve: Rows of delta and criterion, ascending in delta.
        settled: False if a solve failed on the way to delta, or stopped short of its minimum.
        sharpened: Averages this fit with its rivals. Only a fit that is kept needs that.
    """

    owned: Floats
    mean: Floats
    delta: float
    iterations: int
    reason: str
    objective: float = np.nan
    level: float = np.nan
    curve: Floats = field(default_factory=lambda: np.empty((0, 2)))
    posterior: Posterior | None = None
    settled: bool = True
    sharpened: "Callable[[Fit], Fit] | None" = None
