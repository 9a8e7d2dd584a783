"""Crystals that jump from one size to another, with their number and their mass kept."""

from typing import NamedTuple

import numpy as np

from cldfem._types import Floats
from cldfem.balance.grid import SizeGrid, gauss
from cldfem.errors import InputError

MAX_NODES = 3000  # every size meets every other, so that memory goes with the square


def check_grid(grid: SizeGrid, what: str) -> None:
    """Refuse a grid on which sizes cannot all exchange crystals."""
    if grid.degree == 0:
        raise InputError(f"{what} needs elements of degree 1 or more, to keep number and mass")
    if grid.size > MAX_NODES:
        raise InputError(
            f"{what} takes at most {MAX_NODES // (grid.degree + 1):,} cells of degree "
            f"{grid.degree}, not {grid.cells:,}; logarithmic cells cover a wide range with few"
        )


def deposit(grid: SizeGrid, cell: np.ndarray, radius: Floats) -> Floats:
    """Return, on a new axis, the nodal values in ``cell`` of one crystal of this radius.

    They are the L2 projection, tilted to the crystal's r^3 if that is no test function.
    """
    basis = grid.basis((radius - grid.edges[cell]) / grid.width[cell])
    values = basis / grid.by_cell(grid.weights)[cell]
    if grid.degree < 3:
        kept = np.einsum("...i,...i", values, grid.by_cell(grid.moment_weights(3))[cell])
        values += (radius * radius * radius - kept)[..., None] * grid.tilt[cell]
    return values


class Pieces(NamedTuple):
    """Parts of cells that each land in one cell, or below the grid (-1), or above it (``cells``).

    Attributes:
        move: The move to which each piece belongs.
        target: The cell in which it lands.
        blocks: By piece, node of the target and basis function of the source: the values that land.
        number: By piece and basis function: the crystals that land.
        cubes: Likewise, the sum of their r^3.
    """

    move: np.ndarray
    target: np.ndarray
    blocks: Floats
    number: Floats
    cubes: Floats


def ranges(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all the ranges, joined: for each member, which range it is of, and itself."""
    counts = np.maximum(stop - start, 0)
    which = np.repeat(np.arange(len(start)), counts)
    return which, np.arange(len(which)) - (np.cumsum(counts) - counts - start)[which]


def move(grid: SizeGrid, source: np.ndarray, scale: Floats, shift: Floats) -> Pieces:
    """Take the crystals of each cell in ``source`` from r^3 to ``scale`` r^3 + ``shift``.

    A cell is cut where its image crosses a vertex. A small shift acts like growth, and plain Gauss
    points would miss its flux. Pieces that land in another rank's cells are left out.
    """
    cubes = grid.edges**3
    first = np.searchsorted(cubes, scale * cubes[source] + shift, side="right") - 1
    last = np.maximum(np.searchsorted(cubes, scale * cubes[source + 1] + shift) - 1, first)
    which, target = ranges(first, last + 1)
    inside = np.clip(target, 0, grid.cells - 1)
    mine = grid.owned[inside] | (target != inside)
    which, target, inside = which[mine], target[mine], inside[mine]
    cell, scale, shift = source[which, None], scale[which, None], shift[which, None]
    ends = np.concatenate([[-np.inf], cubes, [np.inf]])[target[:, None] + [1, 2]]
    ends = np.clip(np.cbrt((ends - shift) / scale), grid.edges[cell], grid.edges[cell + 1])
    x, weights = gauss(grid.degree + 2)
    length = ends[:, 1:] - ends[:, :1]
    radius = ends[:, :1] + length * x
    tested = grid.basis((radius - grid.edges[cell]) / grid.width[cell])
    tested *= (length * weights)[..., None]
    landed = scale * radius * radius * radius + shift
    blocks = deposit(grid, inside[:, None], np.cbrt(landed)).transpose(0, 2, 1) @ tested
    totals = (np.einsum("pqi->pi", tested), np.einsum("pq,pqi->pi", landed, tested))
    return Pieces(which, target, blocks, *totals)
