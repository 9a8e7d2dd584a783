"""The basis in which nodal values are solved for, at a cost that is linear in the nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from cldfem._types import Floats
from cldfem.estimation.penalty import derivative

# A CLD resolves far fewer features than these.
MAX_UNKNOWNS = 256
MAX_MODES = 128
_SAMPLES = 2049
_BLOCK = 1024  # rows at a time, which bounds the work space


@dataclass(frozen=True, eq=False)
class Basis:
    """The matrix B = splines @ mix, with a row for each node, which is never formed whole.

    Attributes:
        splines: Cubic B-splines at the nodes; None stands for the identity.
        mix: Each basis function's coefficients, in a column.
    """

    splines: sparse.csr_matrix | None
    mix: Floats

    @classmethod
    def on(cls, x: Floats) -> Self:
        """Return a non-negative basis for values at ascending nodes.

        It is the identity up to ``MAX_UNKNOWNS`` nodes, and that many cubic B-splines above, with
        knots as dense as the nodes.
        """
        if len(x) <= MAX_UNKNOWNS:
            return cls(None, np.eye(len(x)))
        from scipy.interpolate import BSpline  # slow to import, and seldom needed

        inner = np.interp(np.linspace(0, len(x) - 1, MAX_UNKNOWNS - 2), np.arange(len(x)), x)
        knots = np.concatenate([[x[0]] * 3, inner, [x[-1]] * 3])
        return cls(sparse.csr_matrix(BSpline.design_matrix(x, knots, 3)), np.eye(MAX_UNKNOWNS))

    def __len__(self) -> int:
        return len(self.mix) if self.splines is None else int(self.splines.shape[0])

    def times(self, matrix: Floats) -> Self:
        """Return the basis B @ matrix."""
        return type(self)(self.splines, np.ascontiguousarray(self.mix @ matrix))

    def first(self, count: int) -> Self:
        """Return the first functions of the basis."""
        return type(self)(self.splines, np.ascontiguousarray(self.mix[:, :count]))

    def rows(self, nodes: slice | np.ndarray) -> Self:
        """Return the basis at some of the nodes."""
        if self.splines is None:
            return replace(self, mix=self.mix[nodes])
        return replace(self, splines=self.splines[nodes])

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of nodes, each with its rows of B."""
        for start in range(0, len(self), _BLOCK):
            nodes = slice(start, start + _BLOCK)
            yield nodes, self.mix[nodes] if self.splines is None else self.splines[nodes] @ self.mix

    def sample(self) -> tuple[np.ndarray, Floats]:
        """Return evenly spread nodes, enough for the penalties' integrals, and their rows of B."""
        nodes = np.unique(np.linspace(0, len(self) - 1, _SAMPLES).round().astype(int))
        return nodes, np.vstack([rows for _, rows in self.rows(nodes).blocks()])

    def expand(self, coefficients: Floats) -> Floats:
        """Return B @ coefficients."""
        values = self.mix @ coefficients
        return values if self.splines is None else self.splines @ values

    def project(self, values: Floats) -> Floats:
        """Return values @ B."""
        return (values if self.splines is None else values @ self.splines) @ self.mix

    def gram(self, weights: Floats) -> Floats:
        """Return B' diag(weights) B."""
        if self.splines is None:
            return (self.mix.T * weights) @ self.mix
        return self.mix.T @ (self._scaled(weights).T @ self.splines @ self.mix)

    def seen_through(self, rows: Floats, scale: Floats) -> Floats:
        """Return rows' diag(scale) B, for ``rows`` with one row a node and stored by columns."""
        if self.splines is None:
            return rows.T @ (scale[:, None] * self.mix)
        scaled = self._scaled(scale).T
        return np.array([scaled @ column for column in rows.T]) @ self.mix

    def _scaled(self, scale: Floats) -> sparse.csr_matrix:
        assert self.splines is not None
        values = self.splines.data * np.repeat(scale, np.diff(self.splines.indptr))
        return sparse.csr_matrix(
            (values, self.splines.indices, self.splines.indptr), self.splines.shape
        )


def smoothest_modes(x: Floats, order: int) -> tuple[Basis, Floats]:
    """Diagonalise the penalty, whose range of scales would otherwise swamp the data in rounding.

    Returns:
        The smoothest orthonormal modes on the nodes x, from smooth to rough, and the integral of
        each one's squared derivative. The first ``order`` are the polynomials, which cost nothing.
    """
    basis = Basis.on(x)
    nodes, values = basis.sample()
    orthonormal, triangle = np.linalg.qr(values)
    # A triangular factor has the same singular values and right vectors, at a fraction of the size.
    factor = np.linalg.qr(derivative(x[nodes], orthonormal, order), mode="r")
    _, singular, right = np.linalg.svd(factor)
    rough = len(triangle) - order
    polynomials, _ = np.linalg.qr(np.vander(x[nodes] - x.mean(), order, increasing=True))
    modes = np.hstack([orthonormal.T @ polynomials, right[:rough][::-1].T])
    roughness = np.concatenate([np.zeros(order), singular[:rough][::-1] ** 2])
    # Modes with a wavelength under three cells are more than linear elements can follow.
    kept = min(max(2 * len(x) // 3, MAX_MODES // 2), MAX_MODES)
    return basis.times(np.linalg.solve(triangle, modes[:, :kept])), roughness[:kept]
