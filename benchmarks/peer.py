"""One frame of 100 channels, with automatic delta and intervals, against DeerLab.

Both sides get the same assembled matrix and are timed on the fit alone, in turns, so that a drift
of the machine's speed meets both. DeerLab is run twice: on that matrix as it is, and at the best of
ten scalings tried, with rows weighted by their noise and the volume per logarithmic size as the
unknown. It is installed into ``.venv-deerlab``.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from cldfem.psd.spaces import dof_radii
from tests import slurries
from tests.launch import ROOT

DEERLAB = "deerlab==1.2.0"
REPEATS = 20  # of our solve: one is too short to even out the machine's jitter, as DeerLab's does


def own_python(name: str, *packages: str) -> Path:
    """Install a peer apart from cldfem, whose NumPy it might replace."""
    folder = ROOT / f".venv-{name}"
    python = folder / "bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
    return python


def with_cldfem(V, slurry):
    """Return the time, the error, and the matrix with its columns in the order of the radii."""
    kernel = cldfem.Spheroid(slurry.eta, sampling="width")
    with cldfem.ChordOperator(V, kernel, slurries.EDGES) as K, cldfem.TikhonovProblem(K) as problem:
        problem.solve(slurry.counts)  # what the first call sets up is not timed
        start = time.perf_counter()
        for _ in range(REPEATS):
            result = problem.solve(slurry.counts)
        seconds = (time.perf_counter() - start) / REPEATS
        matrix = K.transpose.getDenseArray()[np.argsort(dof_radii(V))].T
    return seconds, slurry.error(result.radius, result.number_density), matrix


def with_deerlab(deerlab, slurry, matrix, radius, *, scaled):
    """Return the time and the error."""
    counts = slurry.counts
    weights = 1 / np.sqrt(np.maximum(counts, 1)) if scaled else np.ones_like(counts)
    to_density = radius**-4.0 if scaled else np.ones_like(radius)
    # DeerLab searches a fixed range for its parameter, which suits numbers of order one.
    parts = weights[:, None] * matrix * to_density, weights * counts
    print(json.dumps([(p / p.max()).tolist() for p in parts]), file=deerlab.stdin, flush=True)
    seconds, solution = json.loads(deerlab.stdout.readline())
    return seconds, slurry.error(radius, solution * to_density)


def run(count: int = 36) -> list[Table]:
    command = [own_python("deerlab", DEERLAB), Path(__file__).with_name("deerlab_fit.py")]
    V = cldfem.radius_space(MPI.COMM_SELF, 0.5, 500.0)
    radius, found = np.sort(dof_radii(V)), []
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:
        for case in map(slurries.slurry, range(count)):
            *ours, matrix = with_cldfem(V, case)
            theirs = (with_deerlab(peer, case, matrix, radius, scaled=s) for s in (True, False))
            found.append([ours, *theirs])
    names = ("cldfem, log", "DeerLab, scaled", "DeerLab, matrix as it is")
    results = dict(zip(names, np.transpose(found, (1, 2, 0)), strict=True))
    seconds = results[names[0]][0]
    rows = [
        [
            name,
            1e3 * np.mean(times),
            np.mean(times) / np.mean(seconds),
            np.mean(error),
            np.median(error),
        ]
        for name, (times, error) in results.items()
    ]
    title = f"One frame against {DEERLAB}: {count} ray-cast slurries, L1 error of the volume PSD"
    return [Table(title, ["fit", "mean ms", "over cldfem", "mean error", "median error"], rows)]
