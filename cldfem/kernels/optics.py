"""The numbers that describe a probe's optics, and what is known of their calibration."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.kernels.protocol import Kernel

_FINGERPRINT = np.array([0.2, 0.4, 0.6, 0.8, 0.95, 1.1, 1.3, 1.6, 2.0, 3.0])


@dataclass(frozen=True)
class Sample:
    """One sample of a calibration. Each triple is Dv10, Dv50 and Dv90.

    Attributes:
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
    """

    habit: str
    fingerprint: tuple[float, ...]
    size_range: tuple[float, float]
    samples: tuple[Sample, ...]


def fingerprint(kernel: Kernel) -> Floats:
    """Return numbers that tell habits and samplings apart, however r is defined.

    They are the shares of the chords below some multiples of the diameter of equal volume, and the
    power of r in the weight.
    """
    radius = 100 * (6 * kernel.volume_factor / math.pi) ** (-1 / 3)
    power = np.log2(kernel.weight(2 * radius) / kernel.weight(radius))
    return np.append(kernel.cdf(100 * _FINGERPRINT, radius), power)


def _number(ideal: float, low: float, high: float, meaning: str, length: bool = False) -> Any:
    return field(
        default=ideal, metadata={"range": (low, high), "meaning": meaning, "length": length}
    )


@dataclass(frozen=True, kw_only=True)
class Optics:
    """What a probe makes of a geometric chord L. The defaults are those of an ideal probe.

    A chord may first be split. Each piece l is then counted as stretch * l + beam, with scatter,
    unless it is missed. Lengths are in the unit of the mesh; ``read_probe`` gives micrometres.
    """

    beam: float = _number(0, 0, math.inf, "added to each chord", True)
    beam_scatter: float = _number(0, 0, math.inf, "its standard deviation", True)
    stretch: float = _number(1, 0.25, 4, "the factor on each chord")
    blur: float = _number(0, 0, 1, "its relative standard deviation")
    split_share: float = _number(0, 0, 1, "the share of the chords that can drop out")
    split_length: float = _number(math.inf, 1e-300, math.inf, "such a chord does so once", True)
    split_power: float = _number(1, 0, 3, "")
    cut_share: float = _number(0, 0, 1, "")
    missed: float = _number(0, 0, math.inf, "half the chords of this length are missed", True)
    missed_power: float = _number(2, 0.2, 20, "how steeply the loss sets in")
    depth: float = _number(math.inf, 1e-300, math.inf, "seen twice as far", True)
    calibration: Calibration | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for item in fields(self)[:-1]:
            value, (low, high) = getattr(self, item.name), item.metadata["range"]
            real = isinstance(value, int | float | np.integer | np.floating)
            if not (real and low <= value <= high and (value < math.inf or value == item.default)):
                expected = f"from {low:g} to {high:g}" if high < math.inf else "a positive length"
                raise InputError(f"the optics' {item.name} must be {expected}, not {value!r}")
            object.__setattr__(self, item.name, float(value))
