"""The population balance's own terms, on a block of PSDs that are the columns of an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from cldfem._types import Floats
from cldfem.balance.agglomeration import Agglomeration
from cldfem.balance.breakage import Breakage, Daughters
from cldfem.balance.field.laws import FieldRate
from cldfem.balance.grid import COUNTERS, SizeGrid
from cldfem.balance.terms import Growth, Nucleation, Value
from cldfem.errors import InputError


class BlockEquations:
    """The right-hand side on one block. It must not refer to the TS, or PETSc would keep that.

    Attributes:
        terms: By name.
        backwards: Whether there is only growth, reversed, and the time is negated.
        failure: What the last ``rate`` raised.
    """

    def __init__(
        self, grid: SizeGrid, rates: Mapping[str, FieldRate], daughters: Daughters, width: int
    ) -> None:
        if daughters is not None and "breakage" not in rates:
            raise InputError("daughters needs a rate of breakage")
        kinds: dict[str, Any] = {
            "growth": Growth,
            "nucleation": Nucleation,
            "agglomeration": Agglomeration,
            "breakage": lambda grid, law: Breakage(grid, law, daughters),
        }
        self.terms = {kind: kinds[kind](grid, rate) for kind, rate in rates.items()}
        self._rates, self._size, self._width = rates, grid.size, width
        self._others = [self.terms[k] for k in ("agglomeration", "breakage") if k in rates]
        self._bands: dict[int, _Bands] = {}
        # Nuclei reach only a few rows.
        unit = Nucleation(grid, lambda t: 1.0).rate(0.0, grid.radius)
        self._inlet = [(row, unit[row]) for row in np.flatnonzero(unit)]
        self.backwards = False
        self.failure: Exception | None = None

    def order(self, count: int) -> np.ndarray:
        """Return the places in the order that ``select`` needs: by the sign of their growth."""
        if "growth" not in self._rates:
            return np.arange(count)
        return np.argsort(self._rates["growth"].by_place >= 0, kind="stable")

    def select(self, places: np.ndarray, births: Floats | None) -> None:
        """Take the coefficients of these places, and a further rate of nucleation by place."""
        for rate in self._rates.values():
            rate.block = rate.by_place[places, None]
        self._births = None if births is None else births[places]
        if growth := self._rates.get("growth"):
            self._speed = np.abs(growth.by_place[places])
            split = np.count_nonzero(growth.by_place[places] < 0)
            sides = (-1, slice(0, split)), (1, slice(split, self._width))
            self._sides = [(sign, side) for sign, side in sides if side.start < side.stop]

    def rate(self, ts: PETSc.TS, t: float, unknowns: PETSc.Vec, rates: PETSc.Vec) -> None:
        """The TS's callback."""
        psi = unknowns.array_r.reshape(-1, self._width)[: self._size]
        out = rates.array_w.reshape(-1, self._width)
        # An error must not pass through PETSc, or the TS would be of no more use.
        try:
            self._grow(t, psi, out)
            if not self.backwards:
                self._add_others(t, psi, out)
        except Exception as error:
            self.failure, out[:] = error, 0

    def _grow(self, t: float, psi: Floats, out: Floats) -> None:
        """At the rate f g, by place and by size, the term is |f| times that for g or for -g."""
        if "growth" not in self._rates:
            out[:] = 0
            return
        way = -1 if self.backwards else 1
        g, speed = self._rates["growth"].rate(way * t), self._speed
        if isinstance(g, float):
            way, g, speed = way if g >= 0 else -way, 1.0, abs(g) * speed
        for sign, side in self._sides:
            bands = self._bands.get(way * sign)
            if bands is None or bands.g is not g:
                blocks = self.terms["growth"].blocks(way * sign * g)
                bands = self._bands[way * sign] = _Bands(g, *blocks)
            bands.multiply(psi, side, out)
        out *= speed

    def _add_others(self, t: float, psi: Floats, out: Floats) -> None:
        for term in self._others:
            rate = term.rate(t, psi.T).T
            out[: len(rate)] += rate
        born = self._births
        if nucleation := self._rates.get("nucleation"):
            born = np.ravel(nucleation(t)) if born is None else np.ravel(nucleation(t)) + born
        if born is not None:
            for row, unit in self._inlet:
                out[row] += unit * born


class _Bands:
    """Growth's matrix for the rate ``g``, as a small dense product for each cell.

    On a block that is quicker than a sparse product, and needs no array beside the result.
    """

    def __init__(self, g: Value, blocks: dict[int, Floats], counters: Floats) -> None:
        self.g, (cells, nodes, _) = g, blocks[0].shape
        below, above = int(blocks[-1].any()), int(blocks[1].any())
        bands = np.concatenate([blocks[k] for k in range(-below, above + 1)], axis=2)
        self._bands, self._first = bands[below : cells - above], below * nodes
        # The rows of a cell at an end, and the counters', by the columns that they read.
        ends = [(0, bands[0, :, nodes:], 0)] * below
        ends += [(cells - 1, bands[-1, :, :-nodes], cells - 1 - below)] * above
        self._rest = [(cell * nodes, matrix, first * nodes) for cell, matrix, first in ends]
        for row, weights in enumerate(counters.reshape(COUNTERS, -1), cells * nodes):
            if (used := np.flatnonzero(weights)).size:
                self._rest.append((row, weights[None, used[0] : used[-1] + 1], used[0]))

    def multiply(self, psi: Floats, side: slice, out: Floats) -> None:
        """Set these columns of ``out`` to the product with those of ``psi``."""
        (cells, nodes, span), (row, item) = self._bands.shape, psi.strides
        windows = np.ndarray((cells, span, psi.shape[1]), float, psi, 0, (nodes * row, row, item))
        inner = out[self._first : self._first + cells * nodes].reshape(cells, nodes, psi.shape[1])
        np.matmul(self._bands, windows[..., side], out=inner[..., side])
        out[-COUNTERS:, side] = 0
        for row, matrix, first in self._rest:
            rows, columns = matrix.shape
            np.matmul(matrix, psi[first : first + columns, side], out=out[row : row + rows, side])
