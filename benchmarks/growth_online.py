"""The forward observer against its own expected error, with the growth given and unknown."""

import time

import numpy as np
from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from tests import histories


def _row(number, known):
    run, rows, seconds = histories.draw(number), [], 0.0
    arguments = run.space(MPI.COMM_SELF), run.shapes(known), run.edges
    with cldfem.ForwardObserver(*arguments, residence_time=run.residence) as observer:
        for frame, (moment, counts) in enumerate(zip(run.times, run.poisson(number), strict=True)):
            seconds -= time.process_time()
            status = observer.update(moment, counts)
            seconds += time.process_time()
            if frame % 3 == 2:
                error = run.number_error(observer.latest(), frame)
                rows.append((100 * error, error / observer.expected_error, status == "ok"))
    errors, ratios, ok = np.transpose(rows)
    figures = np.median(errors), np.median(ratios), np.max(ratios * ok), 100 * ok.mean()
    kind = histories.KINDS[number % len(histories.KINDS)]
    return [kind, "given" if known else "found", *figures, seconds / len(run.times)]


def run() -> list[Table]:
    return [
        Table(
            "The forward observer at every third frame: L2 error in %, and over that expected",
            ["kind", "growth", "error", "ratio", "largest if ok", "ok %", "seconds a frame"],
            [_row(number, known) for known in (True, False) for number in range(6)],
        )
    ]
