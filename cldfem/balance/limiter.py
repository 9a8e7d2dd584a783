"""The non-negative PSD that has the number and the mass of a DG solution.

Beside a jump, polynomials ripple below zero. In such a cell the polynomial is drawn towards its
mean until it touches zero, after Zhang and Shu, which keeps the order where the PSD is smooth. The
number and the mass that this changes are then taken back from the cells nearby, and what those
cannot give, from all. Inside, arrays are by cell and then by PSD, which suits a block of many.
"""

import math
from functools import cache, lru_cache

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import convolve1d

from cldfem._types import Floats
from cldfem.balance.grid import SizeGrid, gauss

_PIECES = 8  # of a cell, on each of which Bernstein's coefficients bound the polynomial
_MARGIN = 1e-12  # of a cell's mean, which keeps the PSD above zero through a change of basis
_REACH = 4  # cells on either side that repay
_MOST = 0.5  # the largest relative change of a cell in one round of repayment
_ROUNDS = 20
_ALIKE = 1e-14  # cells whose volumes spread less cannot pay mass apart from number
_TINY = 1e-300
_NEAR = 1.0 * (np.abs(np.subtract.outer(*[np.arange(100)] * 2)) <= _REACH)


def limit(grid: SizeGrid, psi: Floats) -> Floats:
    """Make a PSD nowhere negative, with the same zeroth and third moments, and return it.

    ``psi`` is changed in place, and may have a column for each of many PSDs. One that is not
    negative stays as it is. If the cells cannot hold both moments, as when all crystals are at one
    end of a cell, the number is kept.
    """
    rough, bounds, averages, measures = _tests(grid)
    cells = psi.reshape(grid.cells, grid.degree + 1, -1)
    rows = _in_reach((rough @ cells).min(axis=(1, 2)) < 0).nonzero()[0]
    if not len(rows):
        return psi
    part, measured = cells.take(rows, axis=0), measures.take(rows, axis=2)
    means = np.empty((2, *part.shape[::2]))
    np.matmul(averages.take(rows, axis=0), part, out=means.swapaxes(0, 1))
    debt = (bounds @ part).max(axis=1)
    zero = np.zeros(debt.shape)  # NumPy's maximum is three times slower with a number
    np.maximum(debt, zero, out=debt)
    flat = np.maximum(means[1], zero)
    kept = flat / (flat + debt + _TINY)
    flat -= kept * flat
    held = means * kept
    held += flat
    means -= held
    owed = measured @ means
    factor, paid = _settle(measured, held, owed, _shares(held[1], debt))
    part *= (kept * factor)[:, None]
    part += (flat * factor)[:, None]
    cells[rows] = part
    if paid.min() < 1:
        left = np.flatnonzero(paid < 1)
        held = (averages @ cells[..., left]).swapaxes(0, 1)
        cells[..., left] *= _from_all(measures, held, (owed * (1 - paid))[..., left])[:, None]
    return psi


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
        measures = np.array([[tested(grid.moment_weights(k))] for k in (3, 0)])
        held, debt = np.array([lifted, lifted])[..., None], (lifted - found)[:, None]
        owed = -measures @ debt
        factor, paid = _settle(measures, held, owed, _shares(held[1], np.abs(debt)))
        owed *= 1 - paid
        owed[0] += mass * grid.moment_weights(3) @ (psi - values.ravel())
        if owed.any():
            factor *= _from_all(measures, held * factor, owed)
        values = (lifted * factor[:, 0])[dofs] @ basis.T
    return values.ravel()


def unresolved(grid: SizeGrid, psi: Floats) -> Floats:
    """Estimate how many crystals each cell misplaces, from its negative part and its jumps."""
    bounds = grid.by_cell(psi) @ _bounds(grid.degree, 8)
    error = np.maximum(-bounds, 0).mean(axis=-1) * grid.width
    jumps = np.abs(bounds[..., 1:, 0] - bounds[..., :-1, -1])
    error[..., 1:] += jumps * grid.width[1:] / (2 * grid.degree + 4)
    return error  # type: ignore[no-any-return]


def _shares(density: Floats, debt: Floats) -> Floats:
    """Return what part of its crystals each cell gives, if those in reach share a cell's debt."""
    able = _in_reach(density + debt)
    able += _TINY
    return _in_reach(np.divide(debt, able, out=able))


def _in_reach(values: np.ndarray) -> Floats:
    """Return, for each cell, the sum over those in reach."""
    if (count := len(values)) <= len(_NEAR):
        return _NEAR[:count, :count] @ values
    return convolve1d(values, np.ones(2 * _REACH + 1), 0, float, "constant")  # type: ignore[no-any-return]


def _from_all(measures: Floats, held: Floats, owed: Floats) -> Floats:
    """Return the factors with which all cells pay what they can of the mass, and the number."""
    factor = even = np.ones_like(held[1])
    number = np.maximum(measures[1] @ held[1] + owed[1], 0)
    for _ in range(_ROUNDS):
        more, paid = _settle(measures, held * factor, owed, even)
        factor, owed = factor * more, owed * (1 - paid) * (paid > 0.1 / _ROUNDS)
        if not owed.any():
            break
    return factor * (number / (measures[1] @ (held[1] * factor) + _TINY))  # type: ignore[no-any-return]


def _settle(measures: Floats, held: Floats, owed: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Return the cells' positive factors, and the share of each PSD's debts that they pay.

    A factor is 1 + weight (a + b s), where s rises from 0 to 1 with the volume of a crystal, and is
    a half at the mean volume of those that pay.

    Args:
        measures: For the mass and then the number, a row whose product with ``held`` gives it.
        held: For each of the two, the mean density by cell and PSD.
        owed: For each of the two, a row by PSD.
        weight: By cell and PSD.
    """
    paying = held * weight
    totals = measures @ paying + _TINY
    cubes = (measures[0] / measures[1]).T
    s = cubes + totals[0] / totals[1]
    paying *= np.divide(cubes, s, out=s)
    centres = measures @ paying / totals
    shares = owed / np.maximum(totals, 1e-100 * np.abs(owed))
    spread = (centres[0] - centres[1])[0]
    b = (shares[0] - shares[1]) / np.maximum(spread, _ALIKE)
    s *= b
    s += shares[1] - b * centres[1]
    s *= weight
    paid = np.ones(len(spread))
    if np.abs(s).max() > _MOST or spread.min() <= _ALIKE:
        paid = _MOST / np.abs(s).max(axis=0, initial=_MOST)
        paid *= (spread > _ALIKE) | ~owed.any(axis=(0, 1))
        s *= paid
    s += 1
    return s, paid


@lru_cache(maxsize=8)
def _tests(grid: SizeGrid) -> tuple[Floats, ...]:
    """Return the maps from a cell to a few lower bounds, to minus closer ones, and to two means.

    Those are the mean density by mass and by number. Their ``measures`` come last.
    """
    rough, close = (
        np.delete(_bounds(grid.degree, pieces).T, np.s_[grid.degree + 1 :: grid.degree + 1], axis=0)
        - _MARGIN * grid.node_weights
        for pieces in (1, _PIECES if grid.degree > 1 else 1)
    )
    weights = grid.by_cell(np.array([grid.moment_weights(3), grid.weights]))
    measures = weights.sum(axis=2)
    averages = np.ascontiguousarray((weights / measures[..., None]).swapaxes(0, 1))
    return rough, -(1 + _MARGIN) * close, averages, measures[:, None]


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
