"""One frame of 100 channels, with automatic delta and intervals, against DeerLab.

Both sides get the same assembled matrix and are timed on the fit alone. DeerLab is run twice: on
that matrix as it is, and at the best of ten scalings tried, with rows weighted by their noise and
the volume per logarithmic size as the unknown. It is installed into ``.venv-deerlab``.
"""

import subprocess
import sys
import tempfile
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
        result = problem.solve(slurry.counts)
        seconds = time.perf_counter() - start
        matrix = K.transpose.getDenseArray()[np.argsort(dof_radii(V))].T
    return seconds, slurry.error(result.radius, result.number_density), matrix


def with_deerlab(python, cases, matrices, radius, *, scaled):
    """Return each case's time and error."""
    counts = np.array([case.counts for case in cases])
    weights = 1 / np.sqrt(np.maximum(counts, 1)) if scaled else np.ones_like(counts)
    to_density = radius**-4.0 if scaled else np.ones_like(radius)
    matrices, data = weights[:, :, None] * np.array(matrices) * to_density, weights * counts
    with tempfile.TemporaryDirectory() as folder:
        problems, fits = Path(folder, "problems.npz"), Path(folder, "fits.npz")
        # DeerLab searches a fixed range for its parameter, which suits numbers of order one.
        matrices /= matrices.max(axis=(1, 2), keepdims=True)
        np.savez(problems, matrices=matrices, data=data / data.max(axis=1, keepdims=True))
        script = Path(__file__).with_name("deerlab_fit.py")
        subprocess.run([python, script, problems, fits], check=True, timeout=1800)
        with np.load(fits) as stored:
            seconds, densities = stored["seconds"], stored["solutions"] * to_density
    return seconds, [case.error(radius, psd) for case, psd in zip(cases, densities, strict=True)]


def run(count: int = 36) -> list[Table]:
    python = own_python("deerlab", DEERLAB)
    cases = [slurries.slurry(seed) for seed in range(count)]
    V = cldfem.radius_space(MPI.COMM_SELF, 0.5, 500.0)
    radius = np.sort(dof_radii(V))
    seconds, errors, matrices = zip(*(with_cldfem(V, case) for case in cases), strict=True)
    results = {
        "cldfem, log": (seconds, errors),
        "DeerLab, scaled": with_deerlab(python, cases, matrices, radius, scaled=True),
        "DeerLab, matrix as it is": with_deerlab(python, cases, matrices, radius, scaled=False),
    }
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
