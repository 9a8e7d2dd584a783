"""The limiter between the steps of a field, where ``limiter.limit`` alone would take too long.

It too draws a rippled cell towards its mean and keeps each PSD's number and mass. But it looks only
at a cell's nodes and ends, and repays from the whole PSD at once. What it cannot settle so, it
hands to that limiter.
"""

import numpy as np

from cldfem._types import Floats
from cldfem.balance import limiter
from cldfem.balance.grid import SizeGrid

_TINY = 1e-300
_MOST = 0.5  # the largest relative change of a cell


class BlockLimiter:
    """Makes PSDs non-negative at the nodes. They are the columns of an array."""

    def __init__(self, grid: SizeGrid) -> None:
        self._grid = grid
        ends = grid.basis(np.array([0.0, 1.0]))
        self._tests = np.vstack([grid.node_weights, ends])
        self._weights = np.array([grid.weights, grid.moment_weights(3)])
        self._by_cell = np.ascontiguousarray(grid.by_cell(self._weights).transpose(1, 0, 2))

    def __call__(self, psi: Floats) -> Floats:
        """Return the limited PSDs, which may be ``psi`` itself."""
        grid = self._grid
        cells = psi.reshape(grid.cells, grid.degree + 1, -1)
        mean, left, right = (self._tests @ cells).transpose(1, 0, 2)
        lowest = np.minimum(left, right)
        if grid.degree > 1:
            np.minimum(lowest, cells.min(axis=1), out=lowest)
        if lowest.min(initial=0) >= 0:
            return psi
        level = np.maximum(mean, 0)
        kept = level / (level - np.minimum(lowest, -_TINY, out=lowest))
        limited = cells * kept[:, None]
        limited += (level - kept * level)[:, None]
        np.maximum(limited, 0, out=limited)

        # Each cell changes by a + b s, where s rises from 0 to 1 with its crystals' volume.
        held = self._by_cell @ limited
        totals = np.maximum(held.sum(axis=0), _TINY)
        owed = np.maximum(self._weights @ psi, 0) / totals - 1
        held /= totals
        s = held[:, 1] / (held[:, 0] + held[:, 1] + _TINY)
        by_number, by_mass = np.einsum("ckw,cw->kw", held, s)
        b = (owed[1] - owed[0]) / np.maximum(by_mass - by_number, 1e-6)
        a = owed[0] - b * by_number
        hard = ~((np.abs(a) + np.abs(b) < _MOST) & (by_mass - by_number > 1e-6))
        a[hard] = b[hard] = 0
        s *= b
        s += 1 + a
        limited *= s[:, None]
        limited = limited.reshape(psi.shape)
        if (hard := hard & (totals[0] > 1e-200)).any():
            limited[:, hard] = np.maximum(limiter.limit(grid, psi[:, hard].T.copy()).T, 0)
        return limited
