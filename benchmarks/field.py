"""A field's speed and memory: the step in size, a large mesh on one and two ranks, and scaling."""

import json
import math
import resource
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

# isort: split
import numpy as np

import cldfem
from benchmarks.harness import Table, best_time, launch
from tests.coupling.meshes import bell
from tests.field.vessels import box, linear, patch, radii, vortex
from tests.launch import ROOT, run_python

RELEASE = "383eaeb"
V = radii(40, 1, 2.0, 122.0)  # 80 unknowns a place


def make(comm, n, moving=True, **more):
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
        **more,
    )


def looped(root, **how):
    """The seconds a place of a loop over the ``PopulationBalance`` in a folder."""
    script = Path(__file__).with_name("field_loop.py")
    done = run_python(script, json.dumps(how), env={"PYTHONPATH": root})
    done.check_returncode()
    return float(done.stdout)


def released_loop():
    """The same for version 0.1.0, which has no limiter; NaN where git has no history."""
    with tempfile.TemporaryDirectory() as folder:
        command = f"git archive {RELEASE} cldfem | tar -x -C {shlex.quote(folder)}"
        subprocess.run(command, shell=True, cwd=ROOT, capture_output=True, check=False)
        return looped(folder) if Path(folder, "cldfem").is_dir() else math.nan


def one_round():
    """The seconds a place of one Runge-Kutta step, by a loop over one balance and by the field."""
    rows = {
        "a loop over version 0.1.0's PopulationBalance": released_loop(),
        "a loop over today's": looped(ROOT),
        "a loop over today's, without the limiter": looped(ROOT, nonnegative=False),
    }
    with make(MPI.COMM_SELF, 315, moving=False) as field:
        psi, sizes = field.snapshot()["density"], field.splitting.sizes
        sizes.refresh(0.0)

        def each(work):
            return best_time(work, 10) / psi.shape[1]

        rows["the field"] = each(lambda: sizes.advance(psi, 0.0, 1.0))
        rows["without the limiter"] = each(lambda: sizes.advance(psi, 0.0, 1.0, limited=False))
        # The limiter's worst case: no cell is far from a ripple.
        rough = np.random.default_rng(0).uniform(0, 1, psi.shape) ** 2
        rough = iter([rough.copy() for _ in range(10)])
        rows["with ripples at all sizes"] = each(lambda: sizes.advance(next(rough), 0.0, 1.0))
    with make(MPI.COMM_SELF, 315, moving=False, petsc_options={"ts_rk_type": "4"}) as field:
        psi, sizes = field.snapshot()["density"], field.splitting.sizes
        sizes.refresh(0.0)
        rows["with four stages, as in the loop"] = each(lambda: sizes.advance(psi, 0.0, 1.0))
        rows["reading and writing the state"] = each(lambda: np.multiply(psi, 1.0, out=psi))
    return rows


def size_step():
    rounds = [one_round() for _ in range(3)]  # in turn, since the machine's speed drifts
    rows = {name: min(times[name] for times in rounds) for name in rounds[0]}
    loop, *_, stream = rows.values()
    header = ["", "µs a place", "times faster than 0.1.0", "times the memory's time"]
    rows = [[name, 1e6 * t, loop / t, t / stream] for name, t in rows.items()]
    title = (
        f"The step in size, on 100,000 places of 80 unknowns; memory {1280e-9 / stream:.0f} GB/s"
    )
    return Table(title, header, rows)


def measure(n, apart):
    """Print the seconds a step, and the memory above start-up in copies of the whole state.

    If the ranks are ``apart``, each has a vessel of its own, and only waits for the others.
    """
    world = MPI.COMM_WORLD
    comm = MPI.COMM_SELF if apart else world
    with make(comm, 4) as small:  # loads the compiled forms
        small.advance(1e-3)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with make(comm, n) as field:
        dt = 0.3 / n  # just within the automatic step
        seconds = best_time(lambda: (field.step(dt), world.barrier()), 4)
    used = world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before, MPI.MAX)
    unknowns = 80 * (n + 1) ** 2 * (world.size if apart else 1)
    copies = used * (1 if sys.platform == "darwin" else 1024) / 8 / unknowns
    if world.rank == 0:
        print(json.dumps([unknowns, seconds, copies]))


def large():
    runs = {
        "a tenth of the cells": (112, 1, 0),
        "one rank": (354, 1, 0),
        "two ranks": (354, 2, 0),
        "two separate halves": (250, 2, 1),
    }
    rows = []
    for name, (n, ranks, apart) in runs.items():
        output = launch([sys.executable, "-m", "benchmarks.field", n, apart], ranks)[2]
        rows.append([name, *json.loads(output)])
    rows = [[*row, rows[1][2] / row[2], row[3] / rows[1][3]] for row in rows]
    header = ["", "unknowns", "s a step", "copies a rank", "times faster", "share of the copies"]
    return Table("A whole step in a steady flow, with the default solvers", header, rows)


def run() -> list[Table]:
    return [size_step(), large()]


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:]))
