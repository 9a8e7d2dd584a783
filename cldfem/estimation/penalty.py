"""Roughness penalties on nodal values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded

from cldfem._types import Floats


def derivative(x: Floats, values: Floats, order: int) -> Floats:
    """Return divided differences of each column, weighted so that their squares sum to the
    integral over x of the squared derivative of that order."""
    for k in range(1, order + 1):
        values = np.diff(values, axis=0) / (x[k:] - x[:-k])[:, None]
    return values * math.factorial(order) * np.sqrt((x[order:] - x[:-order]) / order)[:, None]


def roughness(pieces: Sequence[Floats], length: float) -> sparse.csr_matrix:
    """Return D, with |D z|^2 the integral of ((d/dx + 1/length)^2 z)^2 over pieces of nodes.

    On scales below ``length`` that is the integral of z''^2. The lower terms, and two rows for the
    start of each piece, make D square and triangular, so that no z goes unpenalised. As a prior,
    delta |D z|^2 gives z the variance length^3 / (4 delta) everywhere.
    """
    bands = []
    for x in pieces:
        h, band = np.diff(x), np.zeros((3, len(x)))
        span = (h[1:] + h[:-1]) / 2
        before, after = (1 / h[:-1] - 1 / length) / span, (1 / h[1:] + 1 / length) / span
        root, first = np.sqrt(span), 2 / (h[0] * np.sqrt(length))
        band[0] = np.concatenate([[2 / length**1.5, first], after * root])
        band[1, :-1] = np.append(-first, (1 / length**2 - before - after) * root)
        band[2, :-2] = before * root
        bands.append(band)
    size = sum(map(len, pieces))
    return sparse.dia_matrix((np.hstack(bands), [0, -1, -2]), (size, size)).tocsr()


@dataclass(frozen=True, eq=False)
class Penalty:
    """z' R z = sum of delta (D z)^2 + sum of hold z^2, with weights that vary from node to node.

    Attributes:
        rows: D, as ``roughness`` gives it.
        delta: The weight of each row of D.
        hold: How firmly each node is held at zero.
    """

    rows: sparse.csr_matrix
    delta: Floats
    hold: Floats

    def __call__(self, z: Floats) -> float:
        return float(self.delta @ (self.rows @ z) ** 2 + self.hold @ z**2)

    @cached_property
    def _band(self) -> Floats:
        """The diagonals 2, 1 and 0 of R, in LAPACK's storage."""
        size = len(self.delta)
        rows, band = np.zeros((3, size)), np.zeros((3, size))
        for k in range(min(3, size)):
            rows[k, k:] = self.rows.diagonal(-k)
        for k in range(min(3, size)):
            for m in range(min(3, size) - k):
                band[2 - k, k : size - m] += (self.delta * rows[m] * rows[m + k])[m + k :]
        band[2] += self.hold
        return band

    def added_to(self, matrix: Floats) -> Floats:
        """Return matrix + R."""
        total, index = matrix.copy(), np.arange(len(matrix))
        total[index, index] += self._band[2]
        for k in (1, 2):
            total[index[:-k], index[k:]] += self._band[2 - k, k:]
            total[index[k:], index[:-k]] += self._band[2 - k, k:]
        return total

    def root(self) -> sparse.csr_matrix:
        """Return the upper triangular U with R = U' U."""
        shape = (len(self.delta),) * 2
        return sparse.dia_matrix((cholesky_banded(self._band), [2, 1, 0]), shape).tocsr()

    def log_det(self) -> float:
        """Return the logarithm of the determinant of R."""
        return 2 * float(np.log(cholesky_banded(self._band)[2]).sum())
