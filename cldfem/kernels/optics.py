"""The numbers that describe a probe's optics, and what is known of their calibration."""

import math
import numbers
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.kernels.protocol import Kernel

_FINGERPRINT = np.array([0.2, 0.4, 0.6, 0.8, 0.95, 1.1, 1.3, 1.6, 2.0, 3.0])
FINGERPRINT_SIZE = len(_FINGERPRINT) + 1


@dataclass(frozen=True)
class Sample:
    """One sample of a calibration. Each triple is Dv10, Dv50 and Dv90.

    Attributes:
        uncalibrated: The sizes found for an ideal probe; empty if that fit failed.
        held_out: The sizes found with optics fitted to the other samples; empty if there are none.
    """

    name: str
    reference: tuple[float, ...]
    uncalibrated: tuple[float, ...]
    held_out: tuple[float, ...]


@dataclass(frozen=True)
class Calibration:
    """What optics were fitted to.

    Attributes:
        habit: The label of the kernel.
        fingerprint: Its ``fingerprint``.
        size_range: The diameters of equal volume that the samples cover.
        chords: The shortest and the longest chord that were fitted, if the user left others out.
    """

    habit: str
    fingerprint: tuple[float, ...]
    size_range: tuple[float, float]
    samples: tuple[Sample, ...]
    chords: tuple[float, float] | None = None


def fingerprint(kernel: Kernel) -> Floats:
    """Return numbers that tell habits and samplings apart, however r is defined.

    They are the shares of the chords below some multiples of the diameter of equal volume, and the
    power of r in the weight.
    """
    radius = 100 * (6 * kernel.volume_factor / math.pi) ** (-1 / 3)
    power = np.log2(kernel.weight(2 * radius) / kernel.weight(radius))
    return np.append(kernel.cdf(100 * _FINGERPRINT, radius), power)


def _number(ideal: float, low: float, high: float, meaning: str) -> Any:
    return field(default=ideal, metadata={"range": (low, high), "meaning": meaning})


def _length(ideal: float, meaning: str) -> Any:
    span = (1e-30 if ideal else 0, 1e30)
    return field(default=ideal, metadata={"range": span, "meaning": meaning, "length": True})


@dataclass(frozen=True, kw_only=True)
class Optics:
    """What a probe makes of the geometric chords. The defaults are those of an ideal probe.

    It meets a particle more or less often, may split its chord, may miss each piece, and measures
    the rest with an error. ``probe/optics.py`` has the laws. Lengths are in the unit of the mesh;
    ``read_probe`` gives micrometres.

    Attributes:
        calibration: What the numbers were fitted to. Results then allow for its errors.
    """

    graze: float = _length(0, "the beam also meets particles that it passes this closely")
    depth: float = _length(math.inf, "particles of this size are seen twice as deep as fines")
    split_share: float = _number(0, 0, 1, "the share of long chords that are split")
    split_length: float = _length(0, "chords of this length are split half as often")
    split_power: float = _number(1, 0, 4, "how steeply that sets in")
    pieces: float = _number(2, 1.5, 30, "the pieces of a short chord that is split")
    piece_length: float = _length(math.inf, "each such length of chord adds a piece")
    piece_evenness: float = _number(1, 0.5, 6, "1 for cuts at random, more for equal pieces")
    piece_share: float = _number(1, 0, 1, "the share of the pieces that are seen")
    piece_gap: float = _length(0, "each piece loses this")
    missed: float = _length(0, "half the chords or pieces of this length are missed")
    missed_power: float = _number(2, 0.3, 20, "how steeply that sets in")
    joined_share: float = _number(0, 0, 1, "the share that run on into another particle")
    joined_factor: float = _number(1.5, 1, 4, "how much longer that makes them")
    stretch: float = _number(1, 0.25, 4, "the factor on each length")
    blur: float = _number(0, 0, 1, "its relative standard deviation")
    beam: float = _length(0, "added to each length")
    beam_power: float = _number(1, 0.5, 4, "the two add in this power: 2 as variances do")
    beam_scatter: float = _length(0, "the beam's standard deviation")
    threshold: float = _length(0, "half the signals of this measured length are dropped")
    threshold_power: float = _number(4, 0.3, 30, "how steeply that sets in")
    calibration: Calibration | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name, item in NUMBERS.items():
            value, (low, high) = getattr(self, name), item.metadata["range"]
            real = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (real and (low <= value <= high or value == item.default)):
                length = "a positive length" if low else "a length, or 0"
                expected = length if name in LENGTHS else f"from {low:g} to {high:g}"
                raise InputError(f"the optics' {name} must be {expected}, not {value!r:.80}")
            object.__setattr__(self, name, float(value))


NUMBERS = {item.name: item for item in fields(Optics) if item.metadata}
LENGTHS = frozenset(name for name, item in NUMBERS.items() if "length" in item.metadata)
