"""Faceted habits: their kernels against ray casting, their sizes, and the cost of a wrong one."""

import time
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from cldfem.kernels.habit import radius_range
from tests import probes, solids
from tests.slurries import EDGES

# Each habit, and the spheroid of its aspect ratio.
HABITS = {
    "box 1 1 1": 1,
    "box 1 1 5": 5,
    "box 5 5 1": 0.2,
    "box 1 3 10": 3.3,
    "cylinder 0.2": 0.2,
    "cylinder 1": 1,
    "cylinder 5": 5,
    "octahedron": 1,
    "hexagonal plate": 0.25,
    "50 points on a sphere": 1,
}
EXTREMES = ("box 1 1 100", "box 1 100 100", "cylinder 0.01", "cylinder 100")


def kernels() -> Table:
    rows = []
    solids.kernel("box 1 1 1").breaks  # noqa: B018  (loads SciPy's modules)
    for habit in (*HABITS, *EXTREMES):
        start = time.process_time()
        kernel = solids.kernel(habit)
        longest, seconds = 2 * kernel.breaks[-1], time.process_time() - start
        chords = np.geomspace(longest * 1e-5, longest, 5000)
        cast, _ = solids.cdf(habit, chords, log2_rays=21)
        errors = [np.abs(solids.kernel(habit, s).cdf(chords, 1) - cast[s]).max() for s in cast]
        cauchy = solids.mean_chord(kernel) * 4 * kernel.weight(1.0) / solids.solid(habit).area - 1
        rows.append(
            [habit, f"{seconds:.2f}", len(kernel.breaks), f"{max(errors):.1e}", f"{cauchy:.0e}"]
        )
    header = ["habit", "build (CPU s)", "breaks", "largest error of the cdf", "of the mean chord"]
    return Table("Kernels against 2 million rays, for both samplings", header, rows)


def errors(kernel: cldfem.Kernel, frames: list[np.ndarray]) -> tuple[np.ndarray, int]:
    """The error of Dv50 for each of the powders, in %, and how many have no warning of the fit."""
    V = cldfem.radius_space(MPI.COMM_SELF, *radius_range(kernel, EDGES))
    with cldfem.ChordOperator(V, kernel, EDGES) as K, cldfem.TikhonovProblem(K) as problem:
        found = [problem.estimate(counts) for counts in frames]
    true = [probes.dv50(volume) for volume in probes.POWDERS.values()]
    good = sum("poor_fit" not in each.warnings for each in found)
    return 100 * (np.divide([each.sizes["dv50"] for each in found], true) - 1), good


def sizes() -> Table:
    rng, rows = np.random.default_rng(0), []
    for habit, eta in HABITS.items():
        frames = [probes.counts(rng, probes.ideal, v, habit) for v in probes.POWDERS.values()]
        row = [habit]
        for words in (habit, f"spheroid {eta}", "spheroid 1"):
            error, good = errors(solids.kernel(words), frames)
            row += [f"{error.min():+.1f} to {error.max():+.1f}", good]
        rows.append(row)
    header = ["true habit", "as itself", "fit", "as a like spheroid", "fit", "as spheres", "fit"]
    title = "Error of Dv50 in %, for 6 ray-cast powders of 100,000 chords, and how many fit well"
    return Table(title, header, rows)


def run() -> Iterator[Table]:
    yield kernels()
    yield sizes()
