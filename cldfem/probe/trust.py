"""What a calibration lets later results claim."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from cldfem.kernels import Kernel, Optics
from cldfem.kernels.optics import Calibration, fingerprint

ADVICE = {
    "outside_calibration": "Dv50 lies outside the sizes that the probe was calibrated on, so its "
    "interval may be too narrow. Add a sample of that size (cldfem calibrate)",
    "other_habit": "the probe was calibrated on another habit or sampling, and its optics make up "
    "for that one's errors. Use the habit named in probe.toml, or calibrate on these crystals",
    "unchecked_probe": "no sample could be held out when the probe was calibrated, so its error is "
    "unknown and the intervals are a guess. Calibrate on three or more samples of different sizes",
}
Interval = tuple[float, float]
# Which of the held-out errors of Dv10, Dv50 and Dv90 stand for each size.
_LIKE = {"dv10": [0, 1], "dv50": [1], "dv90": [1, 2], "d32": [0, 1], "d43": [1, 2]}
_UNCHECKED = math.log(1.3)
_SAME_HABIT = 0.01
# If the probe favours particles as d^p, a PSD of variance v in log d moves by p v. Narrow samples
# do not show p, so a broader PSD allows for this much of it.
_UNKNOWN_POWER = 0.4


def allow_for_calibration(
    optics: Optics | None,
    kernel: Kernel,
    sizes: Mapping[str, float],
    intervals: Mapping[str, Interval],
) -> tuple[dict[str, Interval], tuple[str, ...]]:
    """Widen one PSD's intervals by the error of the held-out samples, and give reasons for doubt.

    Args:
        optics: Without a calibration, nothing changes.
        kernel: The habit that the sizes were found with.
        sizes: Diameters of equal volume by name, ``dv50`` among them. With ``dv10`` and ``dv90``,
            a PSD that is broader than every sample gets wider intervals still.
        intervals: The 95% bounds of any of them. NaN stays NaN.

    Returns:
        The intervals, and names from ``ADVICE``.
    """
    if optics is None or (calibration := optics.calibration) is None:
        return dict(intervals), ()
    wider, breadth = {}, 0.0
    if "dv10" in sizes and "dv90" in sizes:
        broadest = max(_variance(s.reference[0], s.reference[2]) for s in calibration.samples)
        breadth = _UNKNOWN_POWER * max(_variance(sizes["dv10"], sizes["dv90"]) - broadest, 0)
    for name, (low, high) in intervals.items():
        size, more = sizes[name], math.hypot(half_width(calibration, name), breadth)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            reach = np.exp(np.hypot(np.log(np.divide([low, high], size)), more))
        wider[name] = (float(size / reach[0]), float(size * reach[1]))
    smallest, largest = calibration.size_range
    doubts = {
        "outside_calibration": sizes["dv50"] < smallest or sizes["dv50"] > largest,
        "other_habit": np.abs(fingerprint(kernel) - calibration.fingerprint).max() > _SAME_HABIT,
        "unchecked_probe": not any(sample.held_out for sample in calibration.samples),
    }
    return wider, tuple(name for name, applies in doubts.items() if applies)


def _variance(dv10: float, dv90: float) -> float:
    """That of log d, for a log-normal PSD."""
    return (math.log(dv90 / dv10) / 2.563) ** 2 if 0 < dv10 <= dv90 else 0.0


@lru_cache(maxsize=64)
def half_width(calibration: Calibration, name: str) -> float:
    """Return what the calibration adds to the 95% interval of a size's logarithm.

    It is Student's prediction interval for one more error like the held-out ones. If there are
    none, it is the size of the correction itself, and at least 30%.
    """
    columns = _LIKE.get(name, [0, 1, 2])
    errors = [np.log(np.divide(s.held_out, s.reference)) for s in calibration.samples if s.held_out]
    if not errors:
        moved = [np.divide(s.uncalibrated or s.reference, s.reference) for s in calibration.samples]
        return max(float(np.abs(np.log(moved))[:, columns].max()), _UNCHECKED)
    spread = np.sqrt(np.mean(np.square(errors), axis=0))
    return float(stdtrit(len(errors), 0.975) * spread[columns].max())


def calibrated_chords(optics: Optics | None) -> Interval | None:
    """Return the chords that the optics were fitted to, if others were left out."""
    return optics.calibration.chords if optics and optics.calibration else None
