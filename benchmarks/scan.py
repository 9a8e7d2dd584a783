"""How often the range of Dv50 that a default scan reports holds the truth, for ray-cast habits."""

import numpy as np
from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from tests import slurries, solids

TRIALS = 20
# Each draws a habit's words; most fall between those that the scan tries, or outside its families.
HABITS = {
    "cubes": lambda rng: "box 1 1 1",
    "round rods": lambda rng: f"cylinder {rng.uniform(2.5, 9):.2f}",
    "square rods": lambda rng: f"box 1 1 {rng.uniform(2.5, 9):.2f}",
    "discs": lambda rng: f"cylinder {rng.uniform(0.08, 0.35):.3f}",
    "plates": lambda rng: f"box 1 {rng.uniform(1, 2):.2f} {rng.uniform(0.08, 0.35):.3f}",
    "spheroids": lambda rng: f"spheroid {np.exp(rng.uniform(-1.4, 1.9)):.2f}",
}


def trial(seed: int, kind: str) -> tuple[bool, float]:
    """Whether the range holds the true Dv50, and its upper end over its lower."""
    rng, case = np.random.default_rng(seed), slurries.slurry(seed, chords=10, eta=2)
    habit = HABITS[kind](rng)
    counts = solids.slurry_counts(rng, slurries.RADIUS, case.density, habit, slurries.EDGES)
    truth = case.dv(0.5) / (2 * 2 ** (1 / 3)) * solids.diameter(habit)
    data = cldfem.Measurement(slurries.EDGES, counts)
    low, high = (
        cldfem.scan(data, comm=MPI.COMM_SELF, progress=False).run["dv50_um"] or (np.nan,) * 2
    )
    return low <= truth <= high, high / low


def run(first: int = 7000) -> list[Table]:
    rows = []
    for k, kind in enumerate(HABITS):
        held, width = np.array([trial(first + 100 * k + i, kind) for i in range(TRIALS)]).T
        rows.append([kind, f"{held.sum():.0f} of {TRIALS}", np.nanmedian(width)])
    header = ["true habit", "range holds Dv50", "median of upper / lower end"]
    return [Table("The default scan, on 20,000 ray-cast chords", header, rows)]
