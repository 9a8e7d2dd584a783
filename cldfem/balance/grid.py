"""The discretisation in size: discontinuous polynomials, held by their values at Gauss points."""

from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from cldfem._types import Floats
from cldfem.errors import InputError

# A term's rate may go on, after its values at the nodes, with the rates of these counters. The
# integrator then sums them with the weights that it gives psi, so that balances close to rounding.
BORN, DISSOLVED, ESCAPED, FED, WITHDRAWN = range(5)  # crystals
ESCAPED_R3, FED_R3, WITHDRAWN_R3, GROWN_R3 = range(5, 9)  # sums of r^3; the last is from solution
COUNTERS = 9
COUNTED = ("born", "dissolved", "escaped", "fed", "withdrawn")

_DENSE_NODES = 150  # up to here a dense product is done before SciPy has begun a sparse one


@cache
def gauss(count: int, pieces: int = 1) -> tuple[Floats, Floats]:
    """Return the points and weights of Gauss's rule on equal pieces of [0, 1]."""
    x, weights = legendre.leggauss(count)
    points = (np.arange(pieces)[:, None] + (x + 1) / 2) / pieces
    return points.ravel(), np.tile(weights / (2 * pieces), pieces)


@cache
def lobatto(count: int) -> tuple[Floats, Floats]:
    """Return the points and weights of Lobatto's rule on [0, 1], which has both ends."""
    polynomial = legendre.Legendre.basis(count - 1)
    x = np.array([-1, *np.sort(polynomial.deriv().roots().real), 1.0])
    return (x + 1) / 2, 1 / (count * (count - 1) * polynomial(x) ** 2)


@cache
def _powers(degree: int) -> Floats:
    """The coefficients of the nodal basis in powers of x - 1/2, one column a function."""
    return np.linalg.inv(np.vander(gauss(degree + 1)[0] - 0.5, increasing=True))


class SizeGrid:
    """Cells of radii, with a polynomial on each.

    A PSD is the array of its values at ``radius``. Every rank holds all of it, and arrays of PSDs
    have the nodes on their last axis. At Gauss points the mass matrix is the diagonal ``weights``.

    Args:
        edges: The ascending vertices.
        degree: The degree of the polynomials.
        owned: For each cell, whether this rank answers for it. By default it does for all.

    Attributes:
        radius: The nodes, ascending, ``degree + 1`` in each cell.
        weights: ``psi @ weights`` is the number of crystals.
        size: The number of nodes.
        width: The width of each cell.
    """

    def __init__(self, edges: Floats, degree: int, owned: np.ndarray | None = None) -> None:
        self.edges, self.degree, self.width = edges, degree, np.diff(edges)
        if not (self.width > 0).all():
            raise InputError("the radius mesh has a cell of no width")
        self.cells, self.size = len(self.width), len(self.width) * (degree + 1)
        self.owned = np.ones(self.cells, dtype=bool) if owned is None else owned
        self.nodes, self.node_weights = gauss(degree + 1)
        self.radius = self.at(self.nodes).ravel()
        self.weights = np.outer(self.width, self.node_weights).ravel()
        self._moments: dict[float, Floats] = {0: self.weights}
        self._key = (edges.tobytes(), degree, self.owned.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SizeGrid) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def at(self, reference: Floats) -> Floats:
        """Return the radii of reference points in [0, 1], one row a cell."""
        return self.edges[:-1, None] * (1 - reference) + self.edges[1:, None] * reference

    def basis(self, reference: Floats, *, slope: bool = False) -> Floats:
        """Return a cell's basis functions, or their slopes, at reference points, on a new axis."""
        powers = _powers(self.degree)
        if slope:
            powers = np.roll(powers * np.arange(len(powers))[:, None], -1, axis=0)
        vander = np.vander(reference.ravel() - 0.5, self.degree + 1, increasing=True)
        return (vander @ powers).reshape(*reference.shape, self.degree + 1)

    def by_cell(self, values: Floats) -> Floats:
        """Split the last axis into the cells and what each of them has."""
        return values.reshape(*values.shape[:-1], self.cells, -1)

    def moment_weights(self, k: float) -> Floats:
        """Return the vector whose product with a PSD is the integral of r^k psi."""
        if k not in self._moments:
            x, weights = gauss(self.degree + 6)
            tested = self.at(x) ** k @ (weights[:, None] * self.basis(x))
            self._moments[k] = (self.width[:, None] * tested).ravel()
        return self._moments[k]

    @cached_property
    def tilt(self) -> Floats:
        """By cell, the straight line with no crystals and a third moment of 1; 0 at degree 0."""
        line = self.nodes - 0.5
        moment = self.by_cell(self.moment_weights(3)) @ line
        return np.outer(1 / moment, line) if self.degree else np.zeros((self.cells, 1))

    def project(self, values: Floats, rule: tuple[Floats, Floats], *, mass: bool = True) -> Floats:
        """Return the L2 projection of values at the points of a rule, flat as ``at`` gives them.

        With ``mass``, each cell is then tilted to the values' third moment, which the projection
        alone keeps only from degree 3 on.
        """
        x, weights = rule
        cells = self.by_cell(values)
        psi = cells @ (weights[:, None] * self.basis(x) / self.node_weights)
        if mass and self.degree < 3:
            kept = (psi * self.by_cell(self.moment_weights(3))).sum(axis=-1)
            psi += ((cells * self.at(x) ** 3) @ weights * self.width - kept)[..., None] * self.tilt
        return psi.reshape(*values.shape[:-1], self.size)

    def banded(
        self, blocks: dict[int, Floats], counters: Floats | None = None
    ) -> sparse.csr_matrix:
        """Return a matrix from its blocks, and then the rows of the ``counters``.

        ``blocks[k][c]`` maps the values in cell c + k to those in cell c.
        """
        offsets = np.array(list(blocks))
        data = np.stack(list(blocks.values()), axis=2)
        _, rows, _, width = data.shape
        source = np.clip(np.arange(self.cells)[:, None] + offsets, -1, self.cells)
        columns = source[:, None, :, None] * width + np.arange(width) + np.zeros((rows, 1, 1), int)
        keep = (columns >= 0) & (columns < self.cells * width) & (data != 0)
        values, indices, lengths = data[keep], columns[keep], keep.sum(axis=(2, 3)).ravel()
        if counters is not None:
            counters = counters.reshape(COUNTERS, -1)
            values = np.append(values, counters[counters != 0])
            indices = np.append(indices, np.nonzero(counters)[1])
            lengths = np.append(lengths, np.count_nonzero(counters, axis=1))
        shape = (len(lengths), self.cells * width)
        return sparse.csr_matrix((values, indices, np.append(0, lengths.cumsum())), shape=shape)

    def product(self, blocks: dict[int, Floats], counters: Floats) -> Any:
        """Return the same matrix in the form whose ``dot`` is quickest."""
        if self.size > _DENSE_NODES:
            return self.banded(blocks, counters)
        matrix, cells = np.zeros((self.cells, self.degree + 1, *counters.shape[1:])), self.cells
        for k, block in blocks.items():
            rows = np.arange(max(-k, 0), cells - max(k, 0))
            matrix[rows, :, rows + k] = block[rows]
        return np.vstack([matrix.reshape(self.size, -1), counters.reshape(COUNTERS, -1)])
