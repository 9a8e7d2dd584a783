"""Agglomeration: two crystals become one, whose volume is the sum of theirs.

For a test function v, with r*^3 = r1^3 + r2^3,

    d/dt (psi, v) = integral over r1 > r2 of beta psi(r1) psi(r2) [v(r*) - v(r1) - v(r2)].

The product beta psi psi is interpolated at the pairs of nodes. What is left is one sparse matrix
that holds only geometry, so that any kernel, however it changes, keeps number and mass.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from cldfem._types import Floats
from cldfem.balance import transfer
from cldfem.balance.grid import COUNTERS, ESCAPED, ESCAPED_R3, SizeGrid, gauss
from cldfem.balance.terms import Law

_CELL_PAIRS = 4000  # that are integrated at a time


class Agglomeration:
    """The term for a kernel beta(t, r1, r2), which is taken at the ``pairs``.

    An agglomerate beyond r_max has escaped. ``rate`` also takes PSDs in rows, with a beta for each.
    """

    def __init__(self, grid: SizeGrid, law: Law) -> None:
        transfer.check_grid(grid, "agglomeration")
        self._grid, self._law = grid, law
        self._larger, self._smaller = np.tril_indices(grid.size)
        self._outcome, self._diagonal = outcomes(grid)

    @staticmethod
    def pairs(grid: SizeGrid) -> tuple[Floats, Floats]:
        """The radii r1 >= r2 of every pair of nodes."""
        transfer.check_grid(grid, "agglomeration")
        larger, smaller = np.tril_indices(grid.size)
        return grid.radius[larger], grid.radius[smaller]

    def rate(self, t: float, psi: Floats) -> Floats:
        meetings = np.repeat(psi, np.arange(1, self._grid.size + 1), axis=-1)
        meetings *= psi.take(self._smaller, axis=-1)
        meetings *= self._law(t)
        return (self._outcome @ meetings.T).T  # type: ignore[no-any-return]

    def jacobian(self, t: float, psi: Floats) -> sparse.csr_matrix:
        nodes = np.column_stack([self._smaller, self._larger])
        partners = np.reshape(self._law(t), (-1, 1)) * psi[nodes[:, ::-1]]
        parts = (partners.ravel(), nodes.ravel(), np.arange(0, nodes.size + 1, 2))
        return self._outcome @ sparse.csr_matrix(parts, shape=(len(nodes), len(psi)))

    def frequency(self, t: float, psi: Floats) -> float:
        """Estimate it from the Jacobian's diagonal, in which a small partner counts for little."""
        psi, beta = np.abs(psi), self._law(t)
        size, (of_larger, of_smaller) = self._grid.size, self._diagonal
        as_larger = np.bincount(self._larger, of_larger * beta * psi[self._smaller], size)
        as_smaller = np.bincount(self._smaller, of_smaller * beta * psi[self._larger], size)
        return float(((self._grid.degree + 1) * np.abs(as_larger) + 2 * np.abs(as_smaller)).max())


@lru_cache(maxsize=1)
def outcomes(grid: SizeGrid) -> tuple[sparse.csr_matrix, Floats]:
    """The rates that beta psi psi = 1 at one pair gives, and those at the pair's own two nodes."""
    larger, smaller = np.tril_indices(grid.size)
    pair, shape = np.arange(len(larger)), (grid.size + COUNTERS, len(larger))
    share = np.where(larger == smaller, 0.5, 1.0)
    nodes, partners = np.append(larger, smaller), np.append(smaller, larger)
    mine = np.repeat(grid.owned, grid.degree + 1)[nodes]
    deaths = -np.tile(share, 2) * grid.weights[partners]
    entries: list[tuple[np.ndarray, ...]] = [(deaths[mine], nodes[mine], np.tile(pair, 2)[mine])]
    cells = np.array(np.tril_indices(grid.cells))
    for start in range(0, cells.shape[1], _CELL_PAIRS):
        entries.append(_births(grid, *cells[:, start : start + _CELL_PAIRS]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    own = [np.bincount(columns, values * (rows == node[columns])) for node in (larger, smaller)]
    return sparse.csr_matrix((values, (rows, columns)), shape=shape), np.array(own)


def _births(grid: SizeGrid, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """The entries for r1 in the cells ``first`` and r2 in ``second``: values, rows and columns."""
    both, partner, weights = _partners(grid, first, second)
    pieces = transfer.move(grid, first[both], np.ones_like(partner), partner**3)
    tested = grid.basis((partner - grid.edges[second[both]]) / grid.width[second[both]])
    # Within one cell, the whole square of r1 and r2 has each pair twice.
    tested *= (weights * np.where(first == second, 0.5, 1.0)[both])[:, None]
    both, tested = both[pieces.move], tested[pieces.move]
    nodes = grid.degree + 1
    beyond = pieces.target == grid.cells
    pieces.blocks[beyond] = 0
    pieces.blocks[beyond, 0], pieces.blocks[beyond, 1] = pieces.number[beyond], pieces.cubes[beyond]
    # Sum over the points in r2, for each pair of cells and each target.
    keys, group = np.unique(both * (grid.cells + 1) + pieces.target, return_inverse=True)
    where = (group[:, None] * nodes + np.arange(nodes)).ravel()
    parts = (tested.ravel(), where, np.arange(0, where.size + 1, nodes))
    summing = sparse.csc_matrix(parts, shape=(len(keys) * nodes, len(group)))
    values = (summing @ pieces.blocks.reshape(-1, nodes**2)).reshape(-1, nodes, nodes, nodes)
    both, target = np.divmod(keys, grid.cells + 1)
    rows = target[:, None] * nodes + np.arange(nodes)
    rows[target == grid.cells] = grid.size + np.array([ESCAPED] + [ESCAPED_R3] * grid.degree)
    i = (first[both, None] * nodes + np.arange(nodes))[:, None, None, :]
    j = (second[both, None] * nodes + np.arange(nodes))[:, :, None, None]
    high, low = np.maximum(i, j), np.minimum(i, j)
    index = (rows[:, None, :, None], high * (high + 1) // 2 + low)
    spread = (np.broadcast_to(k.astype(np.int32), values.shape).ravel() for k in index)
    return (values.ravel(), *spread)


def _partners(grid: SizeGrid, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """A rule in r2: for each point, its pair of cells, its radius and its weight.

    The integral over r1 has a kink where an end of its cell lands on a vertex, so the rule is cut
    there. On logarithmic cells the errors at those kinks would all add up.
    """
    cubes, pairs = grid.edges**3, np.arange(len(first))
    owner, cuts = [pairs, pairs], [grid.edges[second], grid.edges[second + 1]]
    for end in (cubes[first], cubes[first + 1]):
        lowest = cubes.searchsorted(end + cubes[second], side="right")
        pair, vertex = transfer.ranges(lowest, cubes.searchsorted(end + cubes[second + 1]))
        owner.append(pair)
        cuts.append(np.clip(np.cbrt(cubes[vertex] - end[pair]), cuts[0][pair], cuts[1][pair]))
    pair, cut = np.concatenate(owner), np.concatenate(cuts)
    order = np.lexsort((cut, pair))
    pair, cut = pair[order], cut[order]
    within = pair[1:] == pair[:-1]
    (x, weights), length = gauss(grid.degree + 2), np.diff(cut)[within, None]
    radius = cut[:-1][within, None] + length * x
    return np.repeat(pair[1:][within], len(x)), radius.ravel(), (length * weights).ravel()
