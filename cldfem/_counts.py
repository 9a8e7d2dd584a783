"""What the readers and the solvers agree on about counts."""

import numpy as np

from cldfem._types import Floats

_ROUND_OFF = 1e-9  # of a frame's highest count


def zero_round_off(counts: Floats, usable: np.ndarray) -> None:
    """Set to 0 what is negative by round-off alone, judged by each frame's ``usable`` values."""
    if (negative := counts < 0).any():
        highest = counts.max(axis=-1, keepdims=True, where=usable, initial=0)
        counts[negative & (counts >= -_ROUND_OFF * highest)] = 0.0
