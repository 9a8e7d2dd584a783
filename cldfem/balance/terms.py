"""The terms of the population balance that act between neighbouring sizes, and their protocol.

Each takes its coefficient as a function of time, whose value is a number or an array at the points
that the term names.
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
        self._uniform: dict[bool, Any] = {}

    @staticmethod
    def points(grid: SizeGrid) -> Floats:
        """The reference points at which G is taken."""
        return lobatto(grid.degree + 2)[0]

    def rate(self, t: float, psi: Floats) -> Floats:
        G = self._law(t)
        if isinstance(G, float):
            if (upwards := G >= 0) not in self._uniform:
                self._uniform[upwards] = self._grid.product(*self.blocks(1.0 if upwards else -1.0))
            return abs(G) * self._uniform[upwards].dot(psi)  # type: ignore[no-any-return]
        psi = (self._grid.by_cell(psi) @ self._basis.T).ravel()
        rate = self._products[0].dot(np.maximum(G, 0) * psi)
        if G.min() < 0:
            rate += self._products[1].dot(np.minimum(G, 0) * psi)
        return rate  # type: ignore[no-any-return]

    def jacobian(self, t: float, psi: Floats) -> sparse.csr_matrix:
        return self._grid.banded(*self.blocks(self._law(t)))

    def frequency(self, t: float, psi: Floats) -> float:
        """The spectral radius of upwind DG of degree p is at most (p + 1) (p + 2) |G| / h."""
        G = self._law(t)
        if isinstance(G, float):
            return abs(G) * self._narrowest
        return float((np.abs(G) * self._courant).max())

    def blocks(self, G: Value) -> tuple[dict[int, Floats], Floats]:
        """Return the term's matrix for this rate, as ``SizeGrid.banded`` takes it."""
        G = self._grid.by_cell(G * np.ones_like(self._courant))[..., None]
        up, down = np.maximum(G, 0) * self._basis, np.minimum(G, 0) * self._basis
        (rising, counted), (falling, more) = self._fluxes
        blocks = {k: np.zeros_like(up[:, 1:]) for k in (-1, 0, 1)}
        blocks[-1][1:], blocks[1][:-1] = rising[-1][1:] @ up[:-1], falling[1][:-1] @ down[1:]
        blocks[0] = rising[0] @ up + falling[0] @ down
        return blocks, (counted.swapaxes(0, 1) @ up + more.swapaxes(0, 1) @ down).swapaxes(0, 1)

    @cached_property
    def _products(self) -> list[Any]:
        return [self._grid.product(*flux) for flux in self._fluxes]

    @cached_property
    def _fluxes(self) -> list[tuple[dict[int, Floats], Floats]]:
        """The maps from G psi at the points, where it is positive and where it is negative."""
        grid = self._grid
        fluxes: list[tuple[dict[int, Floats], Floats]] = []
        x, weights = lobatto(grid.degree + 2)
        inner = weights * grid.basis(x, slope=True).T
        inverse_mass = 1 / grid.by_cell(grid.weights)[..., None]
        cubes = grid.by_cell(grid.moment_weights(3) / grid.weights)
        for out, into, sign in (-1, 0, 1), (0, -1, -1):
            own, next_ = inner.copy(), np.zeros_like(inner)
            own[:, out] -= sign * self._basis[out]
            next_[:, out] = sign * self._basis[into]
            counters = np.zeros((COUNTERS, grid.cells, len(x)))
            counters[counter.GROWN_R3] = cubes @ own
            if sign > 0:
                counters[counter.GROWN_R3, :-1] += cubes[1:] @ next_
                counters[counter.ESCAPED, -1, out] = 1
                counters[[counter.ESCAPED_R3, counter.GROWN_R3], -1, out] += grid.edges[-1] ** 3
            else:
                counters[counter.GROWN_R3, 1:] += cubes[:-1] @ next_
                counters[counter.DISSOLVED, 0, out] = -1
            fluxes.append(({0: inverse_mass * own, -sign: inverse_mass * next_}, counters))
        return fluxes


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
            self._last = (source, np.concatenate([rate, rate @ self._counting]))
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
        if isinstance(k, float):
            taken = k * psi
        else:
            taken = (self._blocks(k) @ self._grid.by_cell(psi)[..., None]).reshape(psi.shape)
        return np.concatenate([-taken, self._counting.dot(taken)])

    def jacobian(self, t: float, psi: Floats) -> sparse.csr_matrix:
        k, grid = self._law(t), self._grid
        if isinstance(k, float):
            return k * self._of_all_sizes
        blocks = self._blocks(k)
        counters = np.einsum("kci,cij->kcj", grid.by_cell(self._counting), blocks)
        return grid.banded({0: -blocks}, counters)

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
        return self._spread @ (self._law(t) * (self._slope @ psi))  # type: ignore[no-any-return]

    def jacobian(self, t: float, psi: Floats) -> sparse.csr_matrix:
        return self._spread @ sparse.diags(self._law(t) * np.ones_like(psi)) @ self._slope

    def frequency(self, t: float, psi: Floats) -> float:
        return float((self._law(t) * self._bound).max())
