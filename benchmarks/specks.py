"""How far a speck on the probe's window moves Dv50, on ray-cast slurries."""

import numpy as np
from mpi4py import MPI
from scipy.stats import norm

from benchmarks.harness import Table
from tests import slurries
from tests.inversion.problems import problem

WIDTHS = (0.01, 0.08, 0.2)  # standard deviations of the log chord length


def run(count: int = 120) -> list[Table]:
    cases = [slurries.slurry(seed) for seed in range(2000, 2000 + count)]
    rng, found = np.random.default_rng(0), {width: [] for width in WIDTHS}
    for eta in slurries.ETAS:
        with problem(MPI.COMM_SELF, eta) as tikhonov:
            for case in (case for case in cases if case.eta == eta):
                clean = tikhonov.estimate(case.counts).sizes["dv50"]
                for width in WIDTHS:
                    below = norm.cdf(np.log(slurries.EDGES / 10 ** rng.uniform()) / width)
                    speck = rng.poisson(0.08 / 0.92 * case.counts.sum() * np.diff(below))
                    result = tikhonov.estimate(case.counts + speck)
                    found[width].append(
                        [result.sizes["dv50"] / clean - 1, "speck" in result.warnings]
                    )
    rows = []
    for width, pairs in found.items():
        shift, named = 100 * np.abs(pairs).T
        rows.append([width, np.median(shift), shift.max(), int((shift > 3).sum()), named.mean()])
    header = ["width", "median shift %", "worst %", "over 3%", "named a speck %"]
    return [Table(f"8% of the chords in a speck from 1 to 10 um, {count} slurries", header, rows)]
