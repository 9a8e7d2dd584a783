"""A model in closed form, which is cheap enough to be fitted many times."""

from functools import cache

import numpy as np
from scipy.special import ndtr

import cldfem
from tests.kinetics.batches import chord_counts

EDGES = np.geomspace(2, 400, 41)
TIMES = np.linspace(0, 1000, 40)
RADIUS = np.linspace(1, 120, 120)
ETA = 2.0
KERNEL = cldfem.Spheroid(ETA, sampling="width")
TRUTH = {"G": 0.04, "B": 2.0}
FAR = {"G": {"start": 0.005}, "B": {"start": 15.0}}


def density(p, times=TIMES, radius=RADIUS):
    """Seeds that grow at G, and nuclei that are born at the rate B behind a soft front."""
    start = radius - p["G"] * np.asarray(times)[:, None]
    seeds = 1000 * np.exp(-(((start - 30) / 6) ** 2) / 2) / (6 * np.sqrt(2 * np.pi))
    return seeds + p["B"] / p["G"] * ndtr((1 - start) / 4)


def model(p, comm):
    return RADIUS, density(p)


def solute(p, times):
    return 0.3 - 1e-10 * density(p, times) @ RADIUS**3


@cache
def expected(chords=5000):
    fine = np.arange(1.025, 120, 0.05)
    counts = np.array([chord_counts(fine, row, ETA, EDGES) for row in density(TRUTH, radius=fine)])
    return counts * chords / counts.sum(axis=1).mean()


def measure(counts):
    return cldfem.Measurement(EDGES, counts, TIMES)


def frames(seed=0):
    return measure(np.random.default_rng(seed).poisson(expected()))


def fit(function=model, data=None, parameters=FAR, **keywords):
    keywords = {"chords": None, "progress": False} | keywords
    return cldfem.fit(function, frames() if data is None else data, KERNEL, parameters, **keywords)


def rows(result):
    """Each parameter's (value, lo, hi, status)."""
    table = result["parameters"]
    return {
        name: tuple(table[key][i] for key in list(table)[1:])
        for i, name in enumerate(table["name"])
    }


def assert_true(result, truth=TRUTH, status="ok"):
    """The truth lies within twice the half-width, and that is under 10%."""
    for name, wanted in truth.items():
        value, low, high, found = rows(result)[name]
        assert abs(value - wanted) < high - low < 0.2 * abs(wanted) and found == status, (
            name,
            result,
        )
