"""The non-negative PSD that has the number and the mass of a DG solution.

Beside a jump, polynomials ripple below zero. In such a cell the polynomial is drawn towards its
mean until it touches zero, after Zhang and Shu, which keeps the order where the PSD is smooth. The
number and the mass that this changes are then taken back from the nearest cells that have them.
All functions here take PSDs on leading axes too.
"""

import math
from functools import cache, lru_cache

import numpy as np
from scipy.linalg import solveh_banded

from cldfem._types import Floats
from cldfem.balance.grid import SizeGrid, gauss

_PIECES = 32  # of a cell, on each of which Bernstein's coefficients bound the polynomial
_MARGIN = 1e-12  # of a cell's mean, which keeps the PSD above zero through a change of basis
_MOST = 0.5  # the largest relative change of a cell in one round of repayment
_NEGLIGIBLE = 1e-14


def limit(grid: SizeGrid, psi: Floats) -> Floats:
    """Return a PSD that is nowhere negative, with the same zeroth and third moments.

    A PSD that is not negative comes back as it is. If the cells cannot hold both moments, as when
    all crystals are at one end of a cell, the number is kept.
    """
    cells = grid.by_cell(psi)
    lowest = (cells @ _bounds(grid.degree, 1)).min(axis=-1)
    if grid.degree > 1 and (doubtful := lowest < 0).any():
        lowest[doubtful] = (cells[doubtful] @ _bounds(grid.degree, _PIECES)).min(axis=-1)
    if not (negative := lowest < 0).any():
        return psi
    rippled, limited = cells[negative], cells.copy()
    mean = np.maximum(rippled @ grid.node_weights, 0)[:, None]
    kept = (1 - _MARGIN) * mean / (mean - lowest[negative, None])
    limited[negative] = mean + kept * (rippled - mean)
    weights = grid.by_cell(np.array([grid.weights, grid.moment_weights(3)]))
    held, owed = (np.einsum("...ci,kci->k...c", v, weights) for v in (limited, cells - limited))
    return (limited * _repay(held, owed)[..., None]).reshape(psi.shape)


def continuous(grid: SizeGrid, psi: Floats, *, nonnegative: bool, mass: bool) -> Floats:
    """Return the L2 projection of one PSD onto continuous functions, at the same nodes.

    Args:
        grid: The grid, of degree 1 or more.
        psi: The PSD.
        nonnegative: Whether to lift a projection that is negative somewhere, as ``limit`` does.
        mass: Whether to restore the third moment, which the projection keeps from degree 3 on.
    """
    p = grid.degree
    basis = _bernstein(p, grid.nodes)
    dofs = p * np.arange(grid.cells)[:, None] + np.arange(p + 1)

    def tested(values: Floats) -> Floats:
        return np.bincount(dofs.ravel(), (grid.by_cell(values) @ basis).ravel())

    block, bands = (grid.node_weights * basis.T) @ basis, np.zeros((p + 1, p * grid.cells + 1))
    for i, j in zip(*np.tril_indices(p + 1), strict=True):
        bands[i - j, dofs[:, j]] += block[i, j] * grid.width
    found = solveh_banded(bands, tested(grid.weights * psi), lower=True)
    values = found[dofs] @ basis.T
    lift = nonnegative and (values @ _bounds(p, _PIECES)).min() < 0
    if lift or (mass and nonnegative and found.min() >= 0):
        lifted = np.maximum(found, _MARGIN * np.convolve(found.clip(0), np.ones(2 * p + 1))[p:-p])
        weights = np.array([tested(grid.weights), tested(grid.moment_weights(3))])
        owed = weights * (found - lifted)
        if mass:
            missed = grid.moment_weights(3) * (psi - values.ravel())
            shares = weights[1] * lifted
            owed[1] += missed.sum() * shares / (shares.sum() or 1.0)
        values = (lifted * _repay(weights * lifted, owed))[dofs] @ basis.T
    return values.ravel()


def unresolved(grid: SizeGrid, psi: Floats) -> Floats:
    """Estimate how many crystals each cell misplaces, from its negative part and its jumps."""
    bounds = grid.by_cell(psi) @ _bounds(grid.degree, 8)
    error = np.maximum(-bounds, 0).mean(axis=-1) * grid.width
    jumps = np.abs(bounds[..., 1:, 0] - bounds[..., :-1, -1])
    error[..., 1:] += jumps * grid.width[1:] / (2 * grid.degree + 4)
    return error  # type: ignore[no-any-return]


def _repay(held: Floats, owed: Floats) -> Floats:
    """Return the cells' positive factors that add the ``owed`` number and mass to the ``held``.

    Blocks of cells settle what they can, and leave the rest to shifted and then to wider blocks.
    """
    count, factor = held.shape[-1], np.ones(held.shape[1:])
    total = held.sum(axis=-1) + owed.sum(axis=-1)
    negligible = _NEGLIGIBLE * np.abs(total)
    for block, starts in _rounds(count):
        if (np.abs(owed).sum(axis=-1) <= negligible).all():
            break
        change, share = _settle(held * factor, owed, block, starts)
        factor, owed = factor * (1 + change), owed * (1 - share)
    number = (held[0] * factor).sum(axis=-1)
    return factor * _ratio(np.maximum(total[0], 0), number)[..., None]


@lru_cache(maxsize=8)
def _rounds(count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each round, the block of each cell, and the first cell of each block."""
    sizes = [size for size in 6 * 4 ** np.arange(12) if size < count]
    rounds = [(size, shift) for size in sizes for shift in (0, size // 2)] + [(count, 0)] * 8
    return [
        ((np.arange(count) + shift) // size, np.arange(-shift, count, size).clip(0))
        for size, shift in rounds
    ]


def _settle(
    held: Floats, owed: Floats, block: np.ndarray, starts: np.ndarray
) -> tuple[Floats, Floats]:
    """Return each cell's relative change, and the share of its block's debts that this pays.

    With v the mean r^3 of a cell and V that of its block, the change is (a + b v) / (V + v).
    """

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, starts, axis=-1)[..., block]

    sums, (number, mass) = total(held), total(owed)
    typical = _ratio(sums[1], sums[0])
    v = _ratio(_ratio(held[1], held[0]), typical)
    weight = _ratio(held[0], sums[0]) / (1 + v)
    weights = total(weight)
    centre = _ratio(total(weight * v), weights)
    spread = total(weight * (v - centre) ** 2)
    number, mass = _ratio(number, sums[0], 1e-100), _ratio(mass, sums[1], 1e-100)
    able = (spread > 1e-16) & (np.abs(number) < 1e50) & (np.abs(mass) < 1e50)
    slope = _ratio(able * (mass - centre * number), spread)
    change = (_ratio(able * number, weights) + slope * (v - centre)) / (1 + v) * (held[0] > 0)
    largest = np.maximum.reduceat(np.abs(change), starts, axis=-1)[..., block]
    share = able * _MOST / np.maximum(largest, _MOST)
    return share * change, share


def _ratio(a: Floats, b: Floats, least: float = 0.0) -> Floats:
    """a / b, but 0 where b is not positive, and no larger than 1 / ``least``."""
    divisor = np.where(b > 0, b, np.inf)
    return a / (np.maximum(divisor, least * np.abs(a)) if least else divisor)


def _bernstein(degree: int, x: Floats) -> Floats:
    k = np.arange(degree + 1)
    return (
        np.array([math.comb(degree, i) for i in range(degree + 1)])
        * x[:, None] ** k
        * (1 - x[:, None]) ** (degree - k)
    )


@cache
def _bounds(degree: int, pieces: int) -> Floats:
    """The map from a cell's nodal values to its Bernstein coefficients on equal pieces."""
    cell = SizeGrid(np.array([0.0, 1.0]), degree)
    values = cell.basis(gauss(degree + 1, pieces)[0]).reshape(pieces, degree + 1, degree + 1)
    return (np.linalg.inv(_bernstein(degree, cell.nodes)) @ values).reshape(-1, degree + 1).T
