"""Batches with no growth rate given: the errors of the PSDs and of G(t), and the band's cover."""

import os
import time
import warnings

import numpy as np
from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from tests import histories

# The tests use batches from 100 on. GROWTH_BATCHES="0 12" runs a part.
_BATCHES = range(*map(int, os.environ.get("GROWTH_BATCHES", "0 24").split()))
_HARMLESS = {"ok", "trace", "noisy", "empty"}


def _timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def _row(number):
    run, comm = histories.draw(number), MPI.COMM_SELF
    counts = run.cast(number)
    known, short = _timed(lambda: run.solve(comm, counts, run.shapes(known=True)))
    found, long = _timed(lambda: run.solve(comm, counts))
    errors, held = run.growth_errors(found).T
    flags = {s for p in run.populations for s in found.status(p.name)[-1].split(";")} - _HARMLESS
    figures = 100 * np.array([run.error(known), run.error(found), errors.max(), held.mean()])
    kind = histories.KINDS[number % len(histories.KINDS)]
    return [number, kind, *figures, long, long / short, ";".join(sorted(flags)) or "ok"]


def run() -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cldfem.CldfemWarning)  # the last column has them
        _row(5)  # the first solve also compiles and imports
        rows = [_row(number) for number in _BATCHES]
    figures = np.array([row[2:-1] for row in rows])
    for name, function in (("median", np.median), ("mean", np.mean), ("largest", np.max)):
        rows.append([name, "", *function(figures, axis=0), ""])
    header = ["PSD, rates known", "PSD", "G(t)", "band holds", "seconds", "time / known", "status"]
    return [
        Table(
            "No rate given; 120 frames of 30,000 ray-cast chords.\n"
            "Errors in %: L1 of the last volume PSDs, and L2 of the worse shape's G(t),\n"
            "over the frames in which that shape gives 2% of the chords",
            ["batch", "kind", *header],
            [[f"{x:.1f}" if isinstance(x, float) else x for x in row] for row in rows],
        )
    ]
