"""What a model of missed chords does to the fit of all channels of a real export.

No PSD was measured, so the optics cannot be calibrated. The law of missed chords alone is fitted
instead, one for all frames, by the deviance of their inversions.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.optimize import minimize

import cldfem
from benchmarks.harness import Table
from cldfem.estimation.likelihood import Counts
from cldfem.kernels.habit import radius_range

EXPORT = Path(__file__).resolve().parents[2] / "shared/data/caffeine/fbrm_export_rows.csv"
HABITS = ("spheroid 7", "cylinder 7", "box 1 1 7")


def fits(data, kernel, optics=None, chords=None) -> list:
    V = cldfem.radius_space(MPI.COMM_SELF, *radius_range(kernel, data.edges))
    with (
        cldfem.ChordOperator(V, kernel, data.edges, optics=optics) as K,
        cldfem.TikhonovProblem(K, chords=chords, blind_below=10) as problem,
    ):
        return [problem.estimate(counts) for counts in data.counts]


def missing(x: np.ndarray) -> cldfem.Optics:
    return cldfem.Optics(missed=np.exp(x[0]), missed_power=np.exp(x[1]))


def deviance(x: np.ndarray, data, kernel) -> float:
    pairs = zip(data.counts, fits(data, kernel, missing(x)), strict=True)
    return sum(np.log(Counts(counts).deviance(fit.fitted)) for counts, fit in pairs)


def run(export: Path = EXPORT) -> Iterator[Table]:
    if not export.exists():
        print(f"skipped: needs {export.name} in ../shared, which is not part of the repository")
        return
    data, rows = cldfem.read_cld(export), []
    for habit in HABITS:
        kernel = cldfem.read_habit(habit, sampling="width")
        # The automatic delta makes the deviance rough, which would trap a small simplex.
        simplex = np.log([(4, 2), (8, 2), (4, 4)])
        search = {"xatol": 0.03, "fatol": 0.03, "initial_simplex": simplex}
        bounds = np.log([(0.5, 30), (0.5, 10)])
        best = minimize(
            deviance, simplex[0], (data, kernel), "Nelder-Mead", bounds=bounds, options=search
        )
        optics = missing(best.x)
        for words, found in {
            "ideal, window": fits(data, kernel, chords="auto"),
            "ideal, all channels": fits(data, kernel),
            f"missed {optics.missed:.1f} um, power {optics.missed_power:.1f}": fits(
                data, kernel, optics
            ),
        }.items():
            misfit = ", ".join(f"{100 * fit.misfit:.1f}" for fit in found)
            sizes = ", ".join(f"{fit.sizes['dv50']:.0f}" for fit in found)
            poor = sum("poor_fit" in fit.warnings for fit in found)
            rows.append([habit, words, misfit, sizes, poor])
    header = ["habit", "probe", "misfit (%)", "Dv50 (um)", "poor fits"]
    yield Table("Three frames of caffeine needles", header, rows)
