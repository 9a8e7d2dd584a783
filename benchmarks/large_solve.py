"""One rank of the large solve: ``python -m benchmarks.large_solve COUNTS.npy CELLS HOW``.

Solves the paper's case by the method HOW, and prints the time of each phase as JSON.
"""

import json
import resource
import sys
import time

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import cldfem
from tests import slurries

COMM = MPI.COMM_WORLD


def clock() -> float:
    COMM.Barrier()
    return time.perf_counter()


def solve(counts: np.ndarray, cells: int, method: str) -> dict[str, float]:
    kernel = cldfem.Spheroid(2.0, sampling="uniform")
    start = clock()
    V = cldfem.radius_space(COMM, 100.0, 300.0, cells=cells, spacing="linear")
    meshed = clock()
    with cldfem.ChordOperator(V, kernel, slurries.PAPER_EDGES) as K:
        assembled = clock()
        settings = {"method": method, "noise": "gaussian", "chords": None}
        settings["delta"] = 0.22 if method == "l2" else "auto"
        with cldfem.TikhonovProblem(K, **settings) as problem:
            result = problem.solve(counts)
            solved = clock()
    return {
        "mesh": meshed - start,
        "assembly": assembled - meshed,
        "solve": solved - assembled,
        "error": slurries.paper_error(result.radius, result.number_density),
    }


if __name__ == "__main__":
    counts = np.load(sys.argv[1])
    solve(counts, 300, sys.argv[3])  # loads the modules and compiles the forms
    unit = 1 if sys.platform == "darwin" else 1024
    idle = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit, op=MPI.MAX)
    with PETSc.Log.Stage("Large"):
        figures = solve(counts, int(sys.argv[2]), sys.argv[3])
    if COMM.rank == 0:
        print(json.dumps(figures | {"idle bytes": idle}))
