"""How often ``observe`` gives a wrong size by volume, and how often its status then says ``ok``."""

import warnings
from dataclasses import replace

import numpy as np
from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from cldfem.psd.statistics import table_sizes
from tests import histories
from tests.batches import bell

_SIZES = ("dv10", "dv50", "dv90", "d43")


def _with_coarse_seeds(number):
    """A batch with a second mode of few large seeds, of 5 to 40% of the others' volume."""
    run, rng = histories.draw(number), np.random.default_rng(number)
    (first, *others), r = run.populations, np.linspace(*run.radius, 1000)
    mode = bell(rng.uniform(110, 150), rng.uniform(6, 15))
    height = rng.choice([0.05, 0.15, 0.4]) * (first.seeds(r) @ r**3) / (mode(r) @ r**3)
    both = replace(first, seeds=lambda r: first.seeds(r) + height * mode(r))
    return replace(run, populations=(both, *others))


def _tally(run, counts, noise):
    history = run.solve(MPI.COMM_SELF, counts, run.shapes(known=True), noise=noise, method="batch")
    for shape, density, kernel in zip(run.populations, run.densities, run.kernels, strict=True):
        true = table_sizes(run.grid, density, kernel.volume_factor)
        found = history.sizes(shape.name)
        error = np.max([abs(found[size] / true[size] - 1) for size in _SIZES], axis=0)
        status = np.array(history.status(shape.name))
        seen, ok = np.char.find(status, "trace") < 0, status == "ok"
        cases = seen, seen & (error > 0.05), ok, ok & (error > 0.05), ok & (error > 0.15)
        yield np.sum(cases, axis=1)


def _rows(name, draw, numbers):
    tallies = {"gaussian": [], "counts": []}
    for number in numbers:
        run, rng = draw(number), np.random.default_rng([7, number])
        clean = run.clean()
        tallies["gaussian"] += _tally(run, rng.normal(clean, 0.02 * clean.max()), "gaussian")
        tallies["counts"] += _tally(run, rng.poisson(clean + 1e-9), "counts")
    return [[name, noise, *np.sum(found, axis=0).tolist()] for noise, found in tallies.items()]


def run() -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cldfem.CldfemWarning)  # the statuses are counted
        rows = _rows("plain", histories.draw, range(300, 312))
        rows += _rows("coarse seeds", _with_coarse_seeds, range(312, 318))
    return [
        Table(
            "Frames of a shape whose Dv10, Dv50, Dv90 or D43 is off, with the rates given.\n"
            "30,000 chords a frame, counted or with Gaussian noise of 2% of the largest count",
            ["batches", "noise", "frames", "5% off", "ok", "ok, 5% off", "ok, 15% off"],
            rows,
        )
    ]
