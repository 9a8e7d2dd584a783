"""Slurries of varied form with ray-cast CLDs, and the paper's one-shape case. Lengths in um."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from tests import raycast

EDGES = np.geomspace(1, 1000, 101)
RADIUS = np.geomspace(0.5, 500, 6001)
ETAS = (0.25, 0.5, 1.0, 2.0, 4.0, 7.0)
FORMS = ("log-normal", "gamma", "Rosin-Rammler", "bimodal", "sieved", "cut above")
OTHER_FORMS = (
    "soft cuts",
    "cut gamma",
    "uniform",
    "triangle",
    "exponential",
    "trimodal",
    "two gammas",
    "seeds and fines",
)


def integral(values, radius=RADIUS):
    return np.sum(np.diff(radius) * (values[1:] + values[:-1]) / 2)


@dataclass
class Slurry:
    form: str
    eta: float
    density: np.ndarray  # by number, on RADIUS
    counts: np.ndarray

    @property
    def volume(self):
        return self.density * RADIUS**3 / integral(self.density * RADIUS**3)

    def dv(self, level):
        """The true quantile by volume of the diameter of the sphere of equal volume."""
        below = np.cumsum(np.diff(RADIUS) * (self.volume[1:] + self.volume[:-1]) / 2)
        return 2 * self.eta ** (1 / 3) * np.interp(level, below, RADIUS[1:])

    def error(self, radius, density):
        """The L1 error of the volume PSD of a number density that is linear between radii."""
        volume = np.interp(RADIUS, radius, density, left=0, right=0) * RADIUS**3
        return integral(np.abs(volume / integral(volume) - self.volume))


def log_normal(median, sigma):
    return np.exp(-(np.log(RADIUS / median) ** 2) / (2 * sigma**2)) / (RADIUS * sigma)


def _density(rng, form, size, harsh):
    x = RADIUS / size
    if form == "log-normal":
        return log_normal(size * 0.7, rng.uniform(0.2, 0.5))
    if form == "gamma":
        shape = rng.uniform(2, 8)
        return x ** (shape - 1) * np.exp(-(shape + 2) * x)
    if form == "Rosin-Rammler":
        shape = rng.uniform(1.5, 4)
        return x ** (shape - 1) * np.exp(-(x**shape))
    if form == "bimodal":
        ratio = rng.uniform(3.5, 5) if harsh else rng.uniform(2, 3.5)
        share = rng.uniform(0.4, 0.6) if harsh else rng.uniform(0.1, 0.4)  # of the volume, in fines
        fine = log_normal(1.3 * size / ratio, rng.uniform(0.2, 0.35)) * share * ratio**3
        return fine + log_normal(1.3 * size, rng.uniform(0.15, 0.3)) * (1 - share)
    # A log-normal by volume, cut this many standard deviations from its median.
    sigma = rng.uniform(0.3, 0.5)
    low, high = rng.uniform(0.5, 1.5, 2) if harsh else rng.uniform(1.5, 2.5, 2)
    kept = (np.log(x) < high * sigma) & ((np.log(x) > -low * sigma) | (form == "cut above"))
    return log_normal(size, sigma) / x**3 * kept


def _other(rng, form, size):
    """Forms that are neither a log-normal with sharp cuts nor a sum of two."""
    x, draw = RADIUS / size, rng.uniform
    if form == "soft cuts":
        sigma, width = draw(0.3, 0.5), draw(0.04, 0.12)
        low, high = ((sigma * draw(0.5, 1.5) + side * np.log(x)) / width for side in (1, -1))
        return log_normal(size, sigma) / x**3 * ndtr(low) * ndtr(high)
    if form == "cut gamma":
        shape = draw(1.5, 5)
        return x ** (shape - 1) * np.exp(-(shape + 2) * x) * (x < draw(1, 1.7))
    if form == "uniform":
        return 1.0 * (x > draw(0.3, 0.9)) * (x < 1.3)
    if form == "triangle":
        return np.maximum(1 - np.abs(x - 1) / draw(0.3, 0.9), 0)
    if form == "exponential":
        return np.exp(-4 * x)
    if form == "trimodal":
        shares = {1.4: 1, 0.6: draw(2, 6), 0.22: draw(5, 30)}
        return sum(share * log_normal(size * at, 0.2) for at, share in shares.items())
    if form == "two gammas":
        fine = x * draw(2, 4)
        return draw(10, 40) * fine**5 * np.exp(6 - 6 * fine) + x**15 * np.exp(15 - 15 * x)
    return (x > 1) * (x < 1.4) + draw(1, 6) * size * log_normal(0.35 * size, 0.35)


def slurry(seed, chords=20000, eta=None, harsh=False, forms=FORMS):
    """The seed picks the form in turn, and at random the size and an eta from 0.25 to 7.

    Harsh slurries are cut near the peak, or have a coarse mode of only a few hundred chords.
    """
    rng = np.random.default_rng(seed)
    form = forms[seed % len(forms)]
    drawn = rng.choice(ETAS)
    eta = float(drawn if eta is None else eta)
    size = np.exp(rng.uniform(np.log(20), np.log(90))) / max(1, eta) ** 0.5
    density = _density(rng, form, size, harsh) if form in FORMS else _other(rng, form, size)
    counts = raycast.slurry_counts(rng, RADIUS, density, eta, EDGES, chords)
    return Slurry(form, eta, density, counts)


PAPER_EDGES = np.linspace(0, 1200, 201)
PAPER_RADIUS = np.linspace(100, 300, 2001)
PAPER_PSD = sum(np.exp(-30 * ((PAPER_RADIUS - mode) / 100) ** 2) for mode in (150, 250))
PAPER_PSD /= integral(PAPER_PSD, PAPER_RADIUS)


def paper_frames(draws, chords=2_000_000):
    """The paper's CLD (eta = 2, `uniform`), ray-cast, plus noise of 2% of its largest value."""
    rng = np.random.default_rng(0)
    clean = sum(
        raycast.slurry_counts(rng, PAPER_RADIUS, PAPER_PSD, 2, PAPER_EDGES, chords // 20, "uniform")
        for _ in range(20)
    )
    return clean + 0.02 * clean.max() * rng.normal(size=(draws, len(clean)))


def paper_error(radius, density):
    """The relative L2 error of a density that is linear between radii, once normalised."""
    found = np.interp(PAPER_RADIUS, radius, density) / integral(density, radius)
    squares = (integral(values**2, PAPER_RADIUS) for values in (found - PAPER_PSD, PAPER_PSD))
    return np.sqrt(np.divide(*squares))
