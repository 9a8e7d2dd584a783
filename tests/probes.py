"""Simulated probes, applied chord by chord to ray-cast chords. Lengths in um.

None of their laws is among those of `cldfem.Optics`; docs/calibration.md says how each relates to
the choice of that family. Each is a function of a generator, the geometric chords, and the
diameter of each chord's particle.
"""

import numpy as np

import cldfem
from tests import solids
from tests.slurries import EDGES, RADIUS


def _cut(lengths, where, gap=0.0):
    pieces = np.concatenate([lengths * where, lengths * (1 - where)]) - gap / 2
    return pieces[pieces > 0]


def defocused(rng, lengths, sizes):
    """The beam widens with depth, and sees no chord much below its width. A quarter are cut."""
    cut = rng.uniform(size=len(lengths)) < 0.25
    lengths = np.append(lengths[~cut], _cut(lengths[cut], rng.beta(2, 2, cut.sum()), 3.0))
    beam = 2 + 18 * rng.uniform(size=len(lengths)) ** 2
    return (lengths + beam)[lengths > beam * rng.uniform(0.2, 0.8, len(lengths))]


def clear_faces(rng, lengths, sizes):
    """Up to half of the long chords show only as two bright rims."""
    clear = rng.uniform(size=len(lengths)) < -0.5 * np.expm1(-lengths / 150)
    rims = np.tile(lengths[clear], 2) * rng.uniform(0.05, 0.35, 2 * clear.sum())
    lengths = np.append(lengths[~clear], rims)
    lengths = lengths * rng.uniform(0.9, 1.1, len(lengths)) + 5
    return lengths[lengths > rng.logistic(8, 1.5, len(lengths))]


def rough(rng, lengths, sizes):
    """Up to three cuts, a slow clock, a trailing signal, a hard threshold, and a deep view."""
    lengths = lengths[rng.uniform(size=len(lengths)) < (sizes / 1000) ** 0.25]
    chance = np.minimum(0.15 * np.sqrt(lengths / 100), 0.4)[:, None]
    places = np.where(
        rng.uniform(size=(len(lengths), 3)) < chance, rng.uniform(size=(len(lengths), 3)), 0
    )
    pieces = (np.diff(np.sort(places), prepend=0, append=1) * lengths[:, None]).ravel()
    pieces = pieces[pieces > 3]
    return 0.92 * pieces + rng.exponential(6, len(pieces))


def crowded(rng, lengths, sizes):
    """Nearer particles cut chords short, and some chords run into the next."""
    lengths = np.minimum(lengths, rng.exponential(300, len(lengths)))
    joined = rng.uniform(size=len(lengths)) < 0.06
    lengths = np.hypot(lengths + joined * np.roll(lengths, 1), 6)
    return lengths[rng.exponential(6, len(lengths)) < lengths - 5]


def dappled(rng, lengths, sizes):
    """Dark patches lie along half the chords, and a dim signal crosses the threshold late."""
    patches = rng.poisson(lengths / 70) * (rng.uniform(size=len(lengths)) < 0.5)
    owner = np.repeat(np.arange(len(lengths)), patches + 1)
    parts = rng.uniform(0.2, 1, len(owner))
    lengths = lengths[owner] * parts / np.bincount(owner, parts)[owner] - 8 * (patches[owner] > 0)
    level = 0.25 * rng.lognormal(0, 0.5, len(lengths))
    return (lengths + 14 * (1 - 2 * level))[lengths > 14 * level]


def ideal(rng, lengths, sizes):
    return lengths


PROBES = (defocused, clear_faces, rough, crowded, dappled)
SIEVES = ((45, 63), (90, 125), (180, 250))
SIZE = 2 * RADIUS  # diameters of equal volume


def sieve_fraction(lower, upper):
    """The volume per unit of log size, on SIZE, of a cut from a broad powder."""
    return ((lower < SIZE) & (upper > SIZE)) * log_normal(110, 0.9)


def log_normal(median, sigma):
    return np.exp(-(np.log(SIZE / median) ** 2) / (2 * sigma**2)) / sigma


POWDERS = {
    "log-normal 60": log_normal(60, 0.3),
    "log-normal 100": log_normal(100, 0.45),
    "log-normal 190": log_normal(190, 0.25),
    "Rosin-Rammler 140": (SIZE / 140) ** 3.5 * np.exp(-((SIZE / 140) ** 3.5)) * (SIZE > 10),
    "bimodal 55, 160": 0.3 * log_normal(55, 0.25) + 0.7 * log_normal(160, 0.22),
    "sieved 63 to 180": sieve_fraction(63, 180),
}


def undersize(volume, sizes):
    below = np.cumsum(volume) - volume / 2
    return np.interp(sizes, SIZE, below / volume.sum())


def dv50(volume):
    return np.interp(0.5, undersize(volume, SIZE), SIZE)


def counts(rng, probe, volume, habit, chords=100_000):
    """What `probe` counts, in EDGES, of this many geometric chords of a powder."""
    factor = solids.diameter(habit)
    lengths, radii = solids.slurry_chords(rng, SIZE / factor, volume / SIZE**4, habit, chords)
    return np.histogram(probe(rng, lengths, factor * radii), EDGES)[0].astype(float)


def sieve_samples(rng, probe, habit, chords=100_000):
    """Samples for `calibrate`. A reference knows its two sieves, but not the slope between them."""
    samples = []
    for lower, upper in SIEVES:
        measured = counts(rng, probe, sieve_fraction(lower, upper), habit, chords)
        radius = np.geomspace(lower, upper, 20) / solids.diameter(habit)
        samples.append((cldfem.Measurement(EDGES, [measured]), (radius, radius**-4)))
    return samples
