"""Nudging on the PDE: the paper's batch beside --plain, and patchy seeds in a vortex."""

import warnings

from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from tests.field import loops


def batch() -> Table:
    rows = [[sweeps, *loops.paper(MPI.COMM_SELF, sweeps)] for sweeps in (20, 100)]
    return Table("The paper's batch: last L2 error", ["sweeps", "on the PDE", "--plain"], rows)


# The diffusivity, the cells and their number across, and whether the truth is the observer's model.
CASES = [
    (2e-3, "triangle", 16, False),
    (2e-4, "quadrilateral", 32, False),
    (0, "triangle", 20, False),
    (0, "quadrilateral", 32, False),
    (0, "quadrilateral", 64, False),
    (0, "quadrilateral", 32, True),
]


def vortex(diffusivity, cell, n, twin, seeds=(1, 2, 3)) -> Table:
    rows = []
    for seed in seeds:
        loop = loops.Loop(seed, diffusivity or None, cell)
        with warnings.catch_warnings(action="ignore", category=cldfem.CldfemWarning):
            error, best, result = loop.recover(n, 3 if n > 32 else None, twin)
        doubts = " ".join(result.warnings)
        rows.append([seed, error, best, len(result.misfits) - 1, result.misfits[-1], doubts])
    header = ["case", "last L2 error", "from the true seeds", "sweeps", "misfit", "warnings"]
    title = f"Patchy seeds in a vortex: four probes, {n} {cell}s across, diffusivity {diffusivity}"
    return Table(title + ", against its own model" * twin, header, rows)


def run() -> list[Table]:
    return [batch(), *(vortex(*case) for case in CASES)]
