"""Nudging on the PDE: the paper's batch beside --plain, and patchy seeds in a vortex."""

import warnings

from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from tests.field import loops


def batch() -> Table:
    rows = [[sweeps, *loops.paper(MPI.COMM_SELF, sweeps)] for sweeps in (20, 100)]
    return Table("The paper's batch: last L2 error", ["sweeps", "on the PDE", "--plain"], rows)


def vortex(diffusivity, n, seeds=(1, 2, 3)) -> Table:
    rows = []
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cldfem.CldfemWarning)
            error, best, result = loops.Loop(seed, diffusivity).recover(n)
        doubts = " ".join(result.warnings)
        rows.append([seed, error, best, len(result.misfits) - 1, result.misfits[-1], doubts])
    header = ["case", "last L2 error", "from the true seeds", "sweeps", "misfit", "warnings"]
    title = f"Patchy seeds in a vortex: four probes, {n} cells across, diffusivity {diffusivity}"
    return Table(title, header, rows)


def run() -> list[Table]:
    return [batch(), vortex(2e-3, 16), vortex(None, 20)]
