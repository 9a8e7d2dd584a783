"""Chords by casting rays at randomly turned solid spheroids. No formula is shared with the kernel.

The beam runs along z and scans along x. A scan line at height y crosses the shadow wherever a ray
(x, y, *) meets the solid p' A p <= r^2, that is, where a quadratic in z has a root.
"""

import numpy as np


def _quadrics(rng, count, eta):
    axis = rng.normal(size=(3, count))
    return quadrics(axis / np.linalg.norm(axis, axis=0), eta)


def quadrics(axis, eta):
    """A, for each column of unit vectors along the spheroid's axis."""
    return np.eye(3)[:, :, None] + (eta**-2 - 1) * axis[:, None] * axis[None]


def scan(A, y):
    """The length of the scan line y inside the shadow of a unit spheroid; 0 for a miss."""
    # The ray's discriminant is -(a x^2 + 2 b x + c): the ray hits between the two roots in x.
    a = A[0, 0] * A[2, 2] - A[0, 2] ** 2
    b = (A[0, 1] * A[2, 2] - A[0, 2] * A[1, 2]) * y
    c = (A[1, 1] * A[2, 2] - A[1, 2] ** 2) * y**2 - A[2, 2]
    return 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a


def chords(rng, radii, eta):
    """One chord from each particle: scan lines are thrown at it until one hits (`uniform`)."""
    A = _quadrics(rng, len(radii), eta)
    lengths = np.zeros(len(radii))
    missed = np.arange(len(radii))
    while len(missed):
        y = max(1, eta) * rng.uniform(-1, 1, len(missed))
        lengths[missed] = scan(A[:, :, missed], y)
        missed = missed[lengths[missed] == 0]
    return lengths * radii


def scanned_chords(rng, radii, eta):
    """The hits among one scan line thrown at each particle's bounding sphere (`width`)."""
    y = max(1, eta) * rng.uniform(-1, 1, len(radii))
    lengths = scan(_quadrics(rng, len(radii), eta), y) * radii
    return lengths[lengths > 0]


def _draw_radii(rng, radius, density, count):
    mass = np.append(0, np.cumsum(np.diff(radius) * (density[1:] + density[:-1]) / 2))
    return np.interp(rng.uniform(0, mass[-1], count), mass, radius)


def slurry_counts(rng, radius, density, eta, edges, chords=20000, sampling="width"):
    """The histogram of `chords` chords from a finely tabulated number density."""
    if sampling == "uniform":
        return _histogram(_one_each(rng, radius, density, eta, chords), edges)
    lengths = np.empty(0)
    while len(lengths) < chords:
        # A scan line meets a bounding sphere in proportion to its radius.
        radii = _draw_radii(rng, radius, density * radius, 2 * chords)
        lengths = np.append(lengths, scanned_chords(rng, radii, eta))
    return _histogram(lengths[:chords], edges)


def expected_scale_counts(rng, radius, density, eta, edges, sampling):
    """Poisson counts whose mean is the integral of density * w * [k(upper) - k(lower)]."""
    lines = density if sampling == "uniform" else density * 2 * max(1, eta) * radius
    count = rng.poisson(np.sum(np.diff(radius) * (lines[1:] + lines[:-1]) / 2))
    if sampling == "uniform":
        return _histogram(_one_each(rng, radius, lines, eta, count), edges)
    return _histogram(scanned_chords(rng, _draw_radii(rng, radius, lines, count), eta), edges)


def _one_each(rng, radius, density, eta, count):
    return chords(rng, _draw_radii(rng, radius, density, count), eta)


def _histogram(lengths, edges):
    return np.histogram(lengths, edges)[0].astype(float)
