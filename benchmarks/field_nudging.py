"""Nudging on the PDE: the paper's batch beside --plain, and patchy seeds in a vortex."""

import warnings

from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from tests.field import loops


def batch() -> Table:
    rows = [[sweeps, *loops.paper(MPI.COMM_SELF, sweeps)] for sweeps in (20, 100)]
    return Table("The paper's batch: last L2 error", ["sweeps", "on the PDE", "--plain"], rows)


def vortex(seeds=(1, 2, 3)) -> Table:
    rows = []
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cldfem.CldfemWarning)
            error, mixed, result = loops.Loop(seed).recover(MPI.COMM_SELF, 20)
        doubts = " ".join(result.warnings)
        rows.append([seed, error, mixed, len(result.misfits) - 1, result.misfits[-1], doubts])
    header = ["case", "last L2 error", "of the true mean PSD", "sweeps", "misfit", "warnings"]
    return Table("Patchy seeds in a vortex, from four probes of 10,000 chords", header, rows)


def run() -> list[Table]:
    return [batch(), vortex()]
