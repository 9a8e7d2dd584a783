"""Breakage: a crystal of radius R leaves fragments of density b(r, R), which hold its volume.

    d(psi)/dt = integral over R > r of b(r, R) S(R) psi(R) - S(r) psi(r).

S psi is interpolated at the nodes, so that one matrix serves any rate S. The volume of fragments
below r_min stays solid, in the first cell.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cldfem._types import Floats
from cldfem.balance import transfer
from cldfem.balance.grid import SizeGrid, gauss
from cldfem.balance.terms import Law
from cldfem.errors import InputError

Daughters: TypeAlias = Callable[[Floats, Floats], ArrayLike] | Sequence[float] | None

MAX_FRAGMENTS = 1000
_MASS_SLACK = 0.02  # what quadrature may miss of a parent's volume, and scaling then restores
_POINTS = 500_000  # that are integrated at a time


class Breakage:
    """The term for a rate S(t, r), which is taken at the nodes.

    ``daughters`` is a function b(r, R), or the fragments' shares of the volume. By default there
    are two fragments, uniform in volume: b = 6 r^2 / R^3. ``rate`` also takes PSDs in rows, with an
    S for each.
    """

    def __init__(self, grid: SizeGrid, law: Law, daughters: Daughters = None) -> None:
        transfer.check_grid(grid, "breakage")
        self._law = law
        if callable(daughters):
            self._outcome = _spread(grid, daughters)
        else:
            self._outcome = in_two(grid) if daughters is None else _shared(grid, daughters)

    @staticmethod
    def points(grid: SizeGrid) -> Floats:
        """The reference points at which S is taken."""
        return grid.nodes

    def rate(self, t: float, psi: Floats) -> Floats:
        return self._outcome.dot((self._law(t) * psi).T).T  # type: ignore[no-any-return]

    def jacobian(self, t: float, psi: Floats) -> sparse.csr_matrix:
        return sparse.csr_matrix(self._outcome * self._law(t))

    def frequency(self, t: float, psi: Floats) -> float:
        return float(np.asarray(self._law(t)).max())


@lru_cache(maxsize=1)
def in_two(grid: SizeGrid) -> Floats:
    """The matrix for two fragments that are uniform in volume; the last grid's is kept."""
    return _spread(grid, lambda r, parent: 6 * r * r / (parent * parent * parent))


def _spread(grid: SizeGrid, density: Callable[[Floats, Floats], ArrayLike]) -> Floats:
    """The rates that S psi = 1 at one node gives, for fragments of a density."""
    (x, weights), (y, across) = gauss(grid.degree + 3), gauss(grid.degree + 3, 2)
    parents, nodes = grid.at(x), grid.degree + 1
    tested = grid.width[:, None, None] * (weights[:, None] * grid.basis(x))
    # The fragments lie below r_min, in whole cells, or in the parent's own cell up to its radius.
    edges = np.append(0.0, grid.edges)
    radius = edges[:-1, None] + np.diff(edges)[:, None] * y
    measure = np.diff(edges)[:, None] * across
    landing = np.zeros((*radius.shape, nodes))
    landing[1:] = transfer.deposit(grid, np.arange(grid.cells)[:, None], radius[1:])
    landing[0] = np.outer(radius[0] ** 3, _unit_cube(grid))
    landing, volume = landing * measure[..., None], radius**3 * measure
    outcome = np.zeros((grid.cells + 1, nodes, grid.cells, nodes))
    step = max(1, _POINTS // (radius.size * len(x)))
    for start in range(0, grid.cells, step):
        cells = np.arange(start, min(start + step, grid.cells))
        parent, below = parents[cells, :, None], slice(cells[-1] + 1)
        whole = (np.arange(cells[-1] + 1) <= cells[:, None])[:, None, :, None] & (radius[below] > 0)
        far = _values(density, radius[below], parent[..., None], whole)
        length = parent - grid.edges[cells, None, None]
        close = grid.edges[cells, None, None] + length * y
        near = _values(density, close, parent, np.array(True)) * length * across
        share = np.tensordot(far, volume[below]) + (near * close**3).sum(axis=-1)
        scaled = tested[cells] / _checked(share / parents[cells] ** 3, parents[cells])[..., None]
        far = scaled.transpose(0, 2, 1) @ far.reshape(len(cells), len(x), -1)
        far = far.reshape(len(cells) * nodes, -1, len(y)).transpose(1, 2, 0)
        landed = landing[below].transpose(0, 2, 1) @ far
        outcome[below, :, cells] = landed.reshape(-1, nodes, len(cells), nodes)
        own = np.einsum("cqy,cqyi->ciq", near, transfer.deposit(grid, cells[:, None, None], close))
        outcome[cells + 1, :, cells] = own @ scaled
    outcome[1] += outcome[0]
    return outcome[1:].reshape(grid.size, grid.size) - np.eye(grid.size)


def _shared(grid: SizeGrid, fragments: Sequence[float]) -> Floats:
    """The same for fragments of fixed shares of the volume."""
    try:
        shares = np.array(fragments, dtype=float)
    except (TypeError, ValueError):
        shares = np.empty(0)
    if shares.ndim != 1 or not 2 <= len(shares) <= MAX_FRAGMENTS or not (shares > 0).all():
        raise InputError(
            "daughters must be a function of the fragment's and the parent's radius, "
            f"or 2 to {MAX_FRAGMENTS:,} positive shares of the volume"
        )
    if abs(shares.sum() - 1) > _MASS_SLACK:
        raise InputError(f"daughters must have shares that add up to 1, not {shares.sum():.4g}")
    source = np.tile(np.arange(grid.cells), len(shares))
    scale = np.repeat(shares / shares.sum(), grid.cells)
    pieces = transfer.move(grid, source, scale, np.zeros_like(scale))
    below = pieces.target < 0
    pieces.blocks[below] = _unit_cube(grid)[:, None] * pieces.cubes[below, None]
    outcome = np.zeros((grid.cells, grid.degree + 1) * 2)
    where: Any = (np.maximum(pieces.target, 0), slice(None), source[pieces.move])
    np.add.at(outcome, where, pieces.blocks)
    return outcome.reshape(grid.size, grid.size) - np.eye(grid.size)


def _unit_cube(grid: SizeGrid) -> Floats:
    """The level density in the first cell whose third moment is 1."""
    return np.full(grid.degree + 1, 4 / (grid.edges[1] ** 4 - grid.edges[0] ** 4))


def _values(density: Callable, radius: Floats, parent: Floats, where: np.ndarray) -> Floats:
    radius, parent, where = np.broadcast_arrays(radius, parent, where)
    values = np.zeros(where.shape)
    values[where] = density(radius[where], parent[where])
    if not 0 <= values.min() <= values.max() < np.inf:
        raise InputError("daughters is negative or not finite for a fragment below its parent")
    return values


def _checked(share: Floats, parent: Floats) -> Floats:
    worst = np.abs(share - 1).argmax()
    if abs(share.flat[worst] - 1) > _MASS_SLACK:
        raise InputError(
            f"daughters must hold their parent's volume, but hold {share.flat[worst]:.3g} times it "
            f"at the radius {parent.flat[worst]:.4g}. Give fragments per unit of radius; "
            "a peak that is narrower than a cell is better given as shares of the volume"
        )
    return share
