"""Calibration on three sieve fractions, for simulated probes whose laws the optics do not have."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from cldfem.io.instrument import midpoints
from tests import probes, solids
from tests.slurries import EDGES

HABITS = ("spheroid 1", "box 1 1 2", "cylinder 4")


def square_weighted_median(counts: np.ndarray) -> float:
    below = np.append(0, np.cumsum(counts * midpoints(EDGES) ** 2))
    return float(np.interp(below[-1] / 2, below, EDGES))


def regressions(table: dict, frames: list[np.ndarray]) -> list[np.ndarray]:
    """Dv50 from the square-weighted median, by a straight line and by a power law."""
    x, y = table["square_weighted_median_um"], table["reference_dv50_um"]
    new = np.array([square_weighted_median(counts) for counts in frames])
    power = np.polyval(np.polyfit(np.log(x), np.log(y), 1), np.log(new))
    return [np.polyval(np.polyfit(x, y, 1), new), np.exp(power)]


def trial(probe, habit: str) -> list[object]:
    rng, kernel = np.random.default_rng(0), solids.kernel(habit)
    result = cldfem.calibrate(
        probes.sieve_samples(rng, probe, habit), kernel, comm=MPI.COMM_SELF, progress=False
    )
    frames = [probes.counts(rng, probe, volume, habit) for volume in probes.POWDERS.values()]
    true = np.array([probes.dv50(volume) for volume in probes.POWDERS.values()])
    data = cldfem.Measurement(EDGES, frames)
    before, after = (
        cldfem.invert(data, kernel, optics=optics, comm=MPI.COMM_SELF, progress=False)["summary"]
        for optics in (None, result.optics)
    )

    def words(found: np.ndarray) -> str:
        error = 100 * np.abs(found / true - 1)
        return f"{error.mean():.1f} / {error.max():.1f}"

    lines = regressions(result["calibration"], frames)
    regressed = min(lines, key=lambda found: np.abs(found / true - 1).mean())
    inside = (after["dv50_um_lo"] < true) & (true < after["dv50_um_hi"])
    width = 50 * np.median(np.log(after["dv50_um_hi"] / after["dv50_um_lo"]))
    errors = map(words, (before["dv50_um"], regressed, after["dv50_um"]))
    return [probe.__name__, habit, *errors, f"{inside.sum()} of {len(true)}", f"{width:.0f}"]


def run() -> Iterator[Table]:
    header = [
        "probe",
        "habit",
        "uncalibrated",
        "regression",
        "calibrated",
        "in interval",
        "its +-%",
    ]
    rows = [trial(probe, habit) for probe in (*probes.PROBES, probes.ideal) for habit in HABITS]
    yield Table("Error of Dv50 of 6 other powders, mean / worst, in %", header, rows)
