"""The terms of the population balance that act between neighbouring sizes, and their protocol.

Each takes its coefficient as a function of time, whose value is a number or an array at the points
that the term names. A term works as well on a block of PSDs, one a row; its coefficient may then
have a row for each, with one column if it does not depend on the size.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from cldfem._types import Floats
from cldfem.balance import grid as counter
from cldfem.balance.grid import COUNTERS, SizeGrid, gauss, lobatto

Value: TypeAlias = float | Floats
Law: TypeAlias = Callable[[float], Value]

_DENSE_NODES = 150  # up to here a dense product is done before SciPy has begun a sparse one


class Term(Protocol):
    """One part of d(psi)/dt. ``psi`` holds the whole PSD's values at ``grid.radius``.

    The methods are called on every rank, at trial times and states, and must neither communicate
    nor change ``psi``. Of their results, only the rows in the cells ``grid.owned`` are read.
    """

    def rate(self, t: float, psi: Floats) -> Floats:
        """Return the term's d(psi)/dt at the nodes."""

    def jacobian(self, t: float, psi: Floats) -> Any:
        """Return the derivative of ``rate`` by ``psi``, as a SciPy sparse matrix or an array."""

    def frequency(self, t: float, psi: Floats) -> float:
        """Return about the Jacobian's spectral radius, which limits an explicit step, or 0."""


def times(matrix: Any, psi: Floats) -> Floats:
    """Apply a matrix to a PSD, or to each row of a block."""
    return matrix @ psi if psi.ndim == 1 else (matrix @ psi.T).T  # type: ignore[no-any-return]


class Growth:
    """-d(G psi)/dr, by upwind DG. For a test function v on a cell,

        d/dt (psi, v) = (G psi, v') - [F v],

    where the flux F through a vertex is what the cells on either side send out through it. G is
    taken at the ``points`` of each cell, so it may jump at a vertex.
    """

    def __init__(self, grid: SizeGrid, law: Law) -> None:
        self._grid, self._law = grid, law
        courant = (grid.degree + 1) * (grid.degree + 2) / grid.width
        self._courant, self._narrowest = np.repeat(courant, grid.degree + 2), float(courant.max())
        self._basis = grid.basis(self.points(grid))
        self._matrices: dict[tuple[bool, bool], sparse.csr_matrix] = {}
        self._arrays: dict[bool, Floats] = {}

    @staticmethod
    def points(grid: SizeGrid) -> Floats:
        """The reference points at which G is taken."""
        return lobatto(grid.degree + 2)[0]

    def rate(self, t: float, psi: Floats) -> Floats:
        G = self._law(t)
        if isinstance(G, float):
            small = psi.size <= _DENSE_NODES and psi.ndim == 1
            return G * times(self._dense(G >= 0) if small else self._matrix(G >= 0, True), psi)
        uniform = G.shape[-1] == 1
        if not uniform:
            psi = (self._grid.by_cell(psi) @ self._basis.T).reshape(*psi.shape[:-1], -1)
        rate = times(self._matrix(True, uniform), np.maximum(G, 0) * psi)
        if G.min() < 0:
            rate += times(self._matrix(False, uniform), np.minimum(G, 0) * psi)
        return rate

    def jacobian(self, t: float, psi: Floats) -> sparse.csr_matrix:
        G, grid = self._law(t), self._grid
        if isinstance(G, float):
            return G * self._matrix(G >= 0, True)
        up, down = (
            grid.banded({0: grid.by_cell(part(G, 0))[..., None] * self._basis})
            for part in (np.maximum, np.minimum)
        )
        return self._matrix(True, False) @ up + self._matrix(False, False) @ down

    def frequency(self, t: float, psi: Floats) -> float:
        """The spectral radius of upwind DG of degree p is at most (p + 1) (p + 2) |G| / h."""
        G = self._law(t)
        if isinstance(G, float):
            return abs(G) * self._narrowest
        return float((np.abs(G) * (self._narrowest if G.shape[-1] == 1 else self._courant)).max())

    def _dense(self, upwards: bool) -> Floats:
        if upwards not in self._arrays:
            self._arrays[upwards] = self._matrix(upwards, True).toarray()
        return self._arrays[upwards]

    def _matrix(self, upwards: bool, uniform: bool) -> sparse.csr_matrix:
        """The map from G psi of one sign, at the nodes if ``uniform`` and else at the points."""
        if (upwards, uniform) in self._matrices:
            return self._matrices[upwards, uniform]
        grid = self._grid
        x, weights = lobatto(grid.degree + 2)
        given = self._basis if uniform else np.eye(len(x))
        out, into, sign = (-1, 0, 1) if upwards else (0, -1, -1)
        own = (weights * grid.basis(x, slope=True).T) @ given
        own -= sign * np.outer(self._basis[out], given[out])
        next_ = sign * np.outer(self._basis[into], given[out])
        inverse_mass = 1 / grid.by_cell(grid.weights)[..., None]
        cubes = grid.by_cell(grid.moment_weights(3) / grid.weights)
        counters = np.zeros((COUNTERS, grid.cells, given.shape[1]))
        counters[counter.GROWN_R3] = cubes @ own
        if upwards:
            counters[counter.GROWN_R3, :-1] += cubes[1:] @ next_
            counters[counter.ESCAPED, -1] = given[out]
            counters[[counter.ESCAPED_R3, counter.GROWN_R3], -1] += given[out] * grid.edges[-1] ** 3
        else:
            counters[counter.GROWN_R3, 1:] += cubes[:-1] @ next_
            counters[counter.DISSOLVED, 0] = -given[out]
        blocks = {0: inverse_mass * own, -sign: inverse_mass * next_}
        self._matrices[upwards, uniform] = grid.banded(blocks, counters.reshape(COUNTERS, -1))
        return self._matrices[upwards, uniform]


class _Source:
    """A term that does not depend on the PSD."""

    def jacobian(self, t: float, psi: Floats) -> sparse.csr_matrix:
        return sparse.csr_matrix((len(psi), len(psi)))

    def frequency(self, t: float, psi: Floats) -> float:
        return 0.0


class Nucleation(_Source):
    """The inflow G psi = R at r_min."""

    def __init__(self, grid: SizeGrid, law: Law) -> None:
        self._law, self._one = law, np.zeros(grid.size + COUNTERS)
        first = slice(grid.degree + 1)
        self._one[first] = grid.basis(np.zeros(1))[0] / grid.weights[first]
        self._one[grid.size + counter.BORN] = 1
        self._one[grid.size + counter.GROWN_R3] = self._one[first] @ grid.moment_weights(3)[first]

    def rate(self, t: float, psi: Floats) -> Floats:
        return self._law(t) * self._one


def _counting(grid: SizeGrid, number: int, cubes: int) -> Floats:
    """The rows that add a PSD's zeroth and third moments to two counters."""
    rows = np.zeros((COUNTERS, grid.size))
    rows[number], rows[cubes] = grid.weights, grid.moment_weights(3)
    return rows


class Feed(_Source):
    """A feed of density f(t, r), taken at ``points``, that renews the tank at the rate ``flow``."""

    def __init__(self, grid: SizeGrid, law: Law, flow: float) -> None:
        self._grid, self._law, self._flow = grid, law, flow
        self._counting = _counting(grid, counter.FED, counter.FED_R3).T
        self._last: tuple[Value | None, Floats] = (None, np.empty(0))

    @staticmethod
    def points(grid: SizeGrid) -> Floats:
        """The reference points at which the source is taken."""
        return gauss(grid.degree + 6)[0]

    def rate(self, t: float, psi: Floats) -> Floats:
        source, grid = self._law(t), self._grid
        if source is not self._last[0]:
            rule = gauss(grid.degree + 6)
            rate = grid.project(source * np.full(grid.cells * len(rule[0]), self._flow), rule)
            self._last = (source, np.concatenate([rate, rate @ self._counting], axis=-1))
        return self._last[1]


class Withdrawal:
    """-k(t, r) psi. The ``points`` are many, so that a sharp cut need not lie on a vertex."""

    def __init__(self, grid: SizeGrid, law: Law) -> None:
        self._grid, self._law = grid, law
        self._counting = _counting(grid, counter.WITHDRAWN, counter.WITHDRAWN_R3)
        self._last: tuple[Value | None, Floats] = (None, np.empty(0))

    @staticmethod
    def points(grid: SizeGrid) -> Floats:
        """The reference points at which k is taken."""
        return gauss(grid.degree + 1, 16)[0]

    def rate(self, t: float, psi: Floats) -> Floats:
        k = self._law(t)
        if isinstance(k, float) or k.shape[-1] == 1:
            taken = k * psi
        else:
            taken = (self._blocks(k) @ self._grid.by_cell(psi)[..., None]).reshape(psi.shape)
        return np.concatenate([-taken, taken @ self._counting.T], axis=-1)

    def jacobian(self, t: float, psi: Floats) -> sparse.csr_matrix:
        k, grid = self._law(t), self._grid
        if isinstance(k, float):
            return k * self._of_all_sizes
        blocks = self._blocks(k)
        counters = np.einsum("kci,cij->kcj", grid.by_cell(self._counting), blocks)
        return grid.banded({0: -blocks}, counters.reshape(COUNTERS, -1))

    def frequency(self, t: float, psi: Floats) -> float:
        k = self._law(t)
        return k if isinstance(k, float) else float(k.max())

    @cached_property
    def _of_all_sizes(self) -> sparse.csr_matrix:
        blocks = np.tile(-np.eye(self._grid.degree + 1), (self._grid.cells, 1, 1))
        return self._grid.banded({0: blocks}, self._counting)

    def _blocks(self, k: Floats) -> Floats:
        if k is not self._last[0]:
            grid = self._grid
            x, weights = gauss(grid.degree + 1, 16)
            basis = grid.basis(x)
            products = np.einsum("q,qi,qj->qij", weights, basis / grid.node_weights, basis)
            self._last = (k, np.tensordot(grid.by_cell(k), products, 1))
        return self._last[1]


class Dispersion:
    """d/dr (D d(psi)/dr), with D at the nodes and no flux through the ends.

    This is local DG with alternating fluxes: the slope takes psi at a vertex from below.
    """

    def __init__(self, grid: SizeGrid, law: Law) -> None:
        self._law = law
        lower, upper = grid.basis(np.array([0.0, 1.0]))
        inverse_mass = 1 / grid.by_cell(grid.weights)[..., None]
        own = grid.basis(grid.nodes, slope=True) / grid.width[:, None, None]
        own[1:] += inverse_mass[1:] * np.outer(lower, lower)
        self._slope = grid.banded({0: own, -1: -inverse_mass * np.outer(lower, upper)})
        spread = -sparse.diags(1 / grid.weights) @ self._slope.T @ sparse.diags(grid.weights)
        counters = np.zeros((COUNTERS, grid.size))
        counters[counter.GROWN_R3] = spread.T @ grid.moment_weights(3)
        self._spread = sparse.vstack([spread, sparse.csr_matrix(counters)], format="csr")
        courant = (grid.degree + 1) * (grid.degree + 2) / grid.width
        self._bound = np.repeat(1.15 * courant**2, grid.degree + 1)

    @staticmethod
    def points(grid: SizeGrid) -> Floats:
        """The reference points at which D is taken."""
        return grid.nodes

    def rate(self, t: float, psi: Floats) -> Floats:
        return times(self._spread, self._law(t) * times(self._slope, psi))

    def jacobian(self, t: float, psi: Floats) -> sparse.csr_matrix:
        return self._spread @ sparse.diags(self._law(t) * np.ones_like(psi)) @ self._slope

    def frequency(self, t: float, psi: Floats) -> float:
        return float((self._law(t) * self._bound).max())
