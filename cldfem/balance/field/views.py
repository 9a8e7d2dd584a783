"""From a user's density to a field's array by size and place, and from that array to sizes."""

from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.balance import limiter
from cldfem.balance.field import laws
from cldfem.balance.field.places import Places
from cldfem.balance.grid import SizeGrid
from cldfem.balance.state import Cells
from cldfem.errors import InputError
from cldfem.kernels import Kernel
from cldfem.parallel import collective
from cldfem.psd.statistics import SIZE_NAMES, table_sizes

_BLOCK = 100_000  # values at a time
_PIECES = 8  # of a cell, on which a PSD is taken as straight


def nodal(values: Floats, cells: Cells, name: str) -> Floats:
    """Return the non-negative projections of rows at the points of ``cells.rule``, as columns."""
    if not np.isfinite(values).all():
        raise InputError(f"{name}: the density is not finite")
    # A PSD that was computed may ripple a little below zero.
    if values.min(initial=0) < -0.05 * values.max(initial=0):
        raise InputError(f"{name}: the density is negative, down to {values.min():g}")
    return limiter.limit(cells.grid, cells.grid.project(values, cells.rule).T.copy())


def project(density: Any, places: Places, cells: Cells) -> Floats:
    """Return a density by size and place. Collective."""
    grid = cells.grid
    if density is None:
        return np.zeros((grid.size, places.count))
    if not laws.takes_place(density):
        by_place, by_size = laws.factors(density, "seeds", places)
        factor = places.reader(by_place, "seeds")()
        with collective(places.comm):
            return np.outer(nodal(cells.sample(by_size, "seeds"), cells, "seeds"), factor)
    psi, radius = np.empty((grid.size, places.count)), grid.at(cells.rule[0]).ravel()
    with collective(places.comm):
        for part in _blocks(places.count, len(radius)):
            x = places.x[:, part, None]
            values = np.asarray(density(x.copy(), radius.copy()), dtype=float)
            if values.shape not in ((x.shape[1], len(radius)), radius.shape):
                raise InputError("seeds(x, r) must give a row for each x and a column for each r")
            psi[:, part] = nodal(np.atleast_2d(values), cells, "seeds")
    return psi


def size(psi: Floats, grid: SizeGrid, kernel: Kernel, name: str) -> Floats:
    """Return a diameter by place, or 0 where there is nothing."""
    if name not in SIZE_NAMES:
        raise InputError(f"there is no size {name!r}; the sizes are {', '.join(SIZE_NAMES)}")
    if not isinstance(kernel, Kernel):
        raise InputError("a size is a diameter of equal volume, and needs the crystals' kernel")
    points = np.linspace(0, 1, 1 + (_PIECES if grid.degree > 1 else 1))
    radius, basis, found = grid.at(points).ravel(), grid.basis(points), np.zeros(psi.shape[1])
    for part in _blocks(psi.shape[1], len(radius)):
        table = np.maximum(grid.by_cell(psi[:, part].T) @ basis.T, 0).reshape(-1, len(radius))
        table /= np.maximum(table.max(axis=1, keepdims=True), 1e-300)
        found[part] = table_sizes(radius, table, kernel.volume_factor)[name]
    return np.nan_to_num(found)


def _blocks(count: int, each: int) -> list[slice]:
    width = max(1, _BLOCK // each)
    return [slice(first, first + width) for first in range(0, count, width)]
