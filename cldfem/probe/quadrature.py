"""Integrals of a chord kernel against polynomials, accurate across the kernel's breaks."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import ArrayLike

from cldfem._types import Flags, Floats
from cldfem.kernels import Kernel, Optics
from cldfem.probe.optics import Seen, transfer

# A piece that touches a square-root break leaves an error of about 2e-4 * 2^(-1.5 * _LEVELS).
_LEVELS = 13
# Kernel values are computed in blocks that stay in the processor's cache.
_BLOCK = 30_000


def cell_moments(
    kernel: Kernel,
    lower: ArrayLike,
    upper: ArrayLike,
    edges: ArrayLike,
    degree: int,
    optics: Optics | None = None,
) -> Floats:
    """Integrate P_p(x) w(r) k(edge, r) dr over intervals of radius.

    P_p is the Legendre polynomial of degree p, and x runs from -1 at ``lower`` to 1 at ``upper``.
    With ``optics``, k is the number of chords that are counted from the first edge to this one.
    An interval's integrals do not depend on the other intervals, and so not on the ranks.

    Returns:
        An array indexed by interval, p from 0 to ``degree``, and edge.
    """
    lower, upper, edges = (np.asarray(values, dtype=float) for values in (lower, upper, edges))
    moments = np.zeros((len(lower), degree + 1, len(edges)))
    if optics is not None:
        bins, counted = transfer(optics, edges, 2 * max(kernel.breaks) * upper.max(initial=0))
        for part in np.array_split(np.arange(len(lower)), 1 + len(lower) // 500):
            chords = cell_moments(Seen(kernel, optics), lower[part], upper[part], bins, degree)
            moments[part, :, 1:] = np.cumsum(np.diff(chords) @ counted.T, axis=2)
        return moments
    left = np.ones(len(lower), dtype=bool)
    for points, reach, widest in _rules(degree):
        these = left & (upper - lower < widest * upper)
        if these.any():
            moments[these] = _gauss(
                kernel, lower[these], upper[these], edges, degree, points, reach
            )
        left &= ~these
    return moments


def _gauss(
    kernel: Kernel,
    lower: Floats,
    upper: Floats,
    edges: Floats,
    degree: int,
    points: int,
    reach: float,
) -> Floats:
    """Return the moments by one Gauss rule, refined within ``reach`` lengths of a singularity."""
    x, weights = leggauss(points)
    basis = (legvander(x, degree) * weights[:, None]).T
    moments = np.empty((len(lower), degree + 1, len(edges)))
    near = np.empty((len(lower), len(edges)), dtype=bool)
    breaks = edges / (2 * np.sort(np.asarray(kernel.breaks, dtype=float))[::-1, None])
    step = max(1, _BLOCK // (len(x) * len(edges)))
    for start in range(0, len(lower), step):
        block = slice(start, start + step)
        a, b = lower[block, None], upper[block, None]
        radius = (a + b) / 2 + (b - a) / 2 * x
        factor = (kernel.weight(radius) * (b - a) / 2)[:, None, :] * basis
        moments[block] = factor @ kernel.cdf(edges, radius[:, :, None])
        near[block] = _is_near(a, b, breaks[:, None, :], reach)
    cell, edge = np.nonzero(near)
    moments[cell, :, edge] = _refined(
        kernel, lower[cell], upper[cell], edges[edge], breaks[:, edge], degree
    )
    return moments


def _rules(degree: int) -> Iterator[tuple[int, float, float]]:
    """Yield Gauss points, the reach of a singularity, and the widest relative cell that they suit.

    With a singularity R lengths away, p points leave about (4 R)^(degree - 2p) of its effect. On
    a fine mesh, few cells are near one even for a large R, and the others need few points.
    """
    for points in range(degree // 2 + 1, _points(degree)):
        reach = 10 ** (9 / (2 * points - degree)) / 4
        yield points, reach, 0.02 / reach
    yield _points(degree), 1.0, np.inf


def _points(degree: int) -> int:
    return 6 + degree // 2


def _is_near(a: Floats, b: Floats, breaks: Floats, reach: float = 1.0) -> Flags:
    """Say where a singularity lies within ``reach`` lengths of [a, b].

    The singularities are the break radii, ascending along the first axis, and r = 0. Below the
    first break every chord is shorter than the edge and k = 1; for an edge at 0, k = 0.
    """
    length = 0.999 * reach * (b - a)  # halving leaves pieces exactly one length away
    near = ((breaks > a - length) & (breaks < b + length)).any(axis=0) | (a < length)
    return near & (b > breaks[0]) & (breaks[0] > 0)


def _refined(
    kernel: Kernel, lower: Floats, upper: Floats, edge: Floats, breaks: Floats, degree: int
) -> Floats:
    """Return the moments of (interval, edge) pairs, one row a pair, by a graded composite rule."""
    pair, a, b = _graded_pieces(lower, upper, breaks)
    x, weights = leggauss(_points(degree))
    sums = np.empty((degree + 1, len(pair)))
    step = _BLOCK // len(x)
    for start in range(0, len(pair), step):
        block = slice(start, start + step)
        owner, half = pair[block], (b[block] - a[block]) / 2
        radius = a[block] + half * (1 + x[:, None])
        values = kernel.weight(radius) * kernel.cdf(edge[owner], radius) * half
        local = 2 * (radius - lower[owner]) / (upper[owner] - lower[owner]) - 1
        sums[:, block] = weights @ (np.moveaxis(legvander(local, degree), -1, 0) * values)
    return np.array([np.bincount(pair, row, minlength=len(lower)) for row in sums]).T


def _graded_pieces(a: Floats, b: Floats, breaks: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """Cut intervals at their breaks, then halve the pieces that are near a singularity.

    Returns:
        For each piece, the index of its interval and its two ends.
    """
    cuts = np.vstack([a, np.clip(breaks, a, b), b])
    piece, pair = np.nonzero(cuts[1:] > cuts[:-1])
    a, b = cuts[piece, pair], cuts[piece + 1, pair]
    # A piece far longer than its break's radius needs more halvings to resolve the break.
    shortest = np.minimum(cuts[-1] - cuts[0], breaks[0]) * 2.0**-_LEVELS
    done = [(pair[:0], a[:0], b[:0])]
    while len(pair):
        middle = (a + b) / 2
        near = _is_near(a, b, breaks[:, pair]) & (b - a > shortest[pair])
        near &= (a < middle) & (middle < b)
        done.append((pair[~near], a[~near], b[~near]))
        pair, a, b, middle = pair[near], a[near], b[near], middle[near]
        pair, a, b = np.tile(pair, 2), np.concatenate([a, middle]), np.concatenate([middle, b])
    pair, a, b = (np.concatenate(column) for column in zip(*done, strict=True))
    return pair, a, b
