"""A field's speed and memory: the step in size, a large mesh on one and two ranks, and scaling."""

import json
import resource
import sys
import time

from mpi4py import MPI

# isort: split
import numpy as np
from dolfinx import fem

import cldfem
from benchmarks.harness import Table, best_time, launch
from tests.coupling.meshes import bell
from tests.field.vessels import box, linear, patch, radii, vortex

V = radii(40, 1, 2.0, 122.0)  # 80 unknowns a place


def make(comm, n, moving=True):
    """Crystals of all sizes that grow, dissolve and nucleate, on n by n cells."""
    vessel = box(comm, "quadrilateral", n)
    flow = {"velocity": vortex(vessel), "diffusivity": 1e-4} if moving else {}
    return cldfem.PopulationField(
        vessel,
        V,
        growth=linear(vessel, lambda x: 1.2 * x[0] - 0.3),
        nucleation=linear(vessel, lambda x: 1e-3 * x[0] ** 2),
        seeds=(linear(vessel, lambda x: patch(x, (0.3, 0.5), 0.2)), lambda r: bell(r, 50, 12)),
        **flow,
    )


def size_step():
    """One Runge-Kutta step and the limiter, against a loop of one unlimited balance."""
    G, R = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 1e-3)
    how = {"growth": G, "nucleation": R, "seeds": lambda r: bell(r, 50, 12), "nonnegative": False}
    with cldfem.PopulationBalance(V, **how) as one:
        state = np.tile(one.psd.x.array, (300, 1))

        def loop():
            for row, rate in zip(state, np.linspace(-0.3, 0.9, len(state)), strict=True):
                one.psd.x.array[:], G.value = row, rate
                row[:] = one.step(1.0).x.array

        looped = best_time(loop) / len(state)
    with make(MPI.COMM_SELF, 315, moving=False) as field:
        psi, sizes = field.snapshot()["density"], field.splitting.sizes
        sizes.refresh()
        each = [
            best_time(lambda on=on: sizes.advance(psi, 0.0, 1.0, limited=on)) / psi.shape[1]
            for on in (True, False)
        ]
        stream = best_time(lambda: np.multiply(psi, 1.0, out=psi)) / psi.shape[1]
    names = ["a loop over PopulationBalance", "the field", "without the limiter"]
    rows = zip([*names, "reading and writing the state"], [looped, *each, stream], strict=True)
    header = ["", "µs a place", "times faster than the loop", "times the memory's time"]
    rows = [[name, 1e6 * t, looped / t, t / stream] for name, t in rows]
    return Table("The step in size, on 100,000 places of 80 unknowns", header, rows)


def measure(n):
    """Print the seconds a step, and the memory above start-up in copies of the whole state."""
    comm = MPI.COMM_WORLD
    with make(comm, 4) as small:  # loads the compiled forms
        small.advance(1e-3)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with make(comm, n) as field:
        dt, seconds = 0.3 / n, []  # just within the automatic step
        for _ in range(3):
            comm.barrier()
            start = time.perf_counter()
            field.step(dt)
            seconds.append(time.perf_counter() - start)
    used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    unknowns = 80 * (n + 1) ** 2
    copies = (
        comm.allreduce(used, MPI.MAX) * (1 if sys.platform == "darwin" else 1024) / 8 / unknowns
    )
    if comm.rank == 0:
        print(json.dumps([unknowns, min(seconds), copies]))


def large():
    rows = []
    for n, ranks in (112, 1), (354, 1), (354, 2):
        output = launch([sys.executable, "-m", "benchmarks.field", n], ranks)[2]
        rows.append([n * n, ranks, *json.loads(output)])
    rows = [[*row, row[3] / rows[1][3], row[4] / rows[1][4]] for row in rows]
    header = [
        "cells",
        "ranks",
        "unknowns",
        "s a step",
        "copies a rank",
        "time ratio",
        "memory ratio",
    ]
    return Table("A whole step, with assembly and the default solvers", header, rows)


def run() -> list[Table]:
    return [size_step(), large()]


if __name__ == "__main__":
    measure(int(sys.argv[1]))
