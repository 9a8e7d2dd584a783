"""The chord operator as seen from the mesh's vertices in ascending order."""

import numpy as np

from cldfem._petsc import Owner
from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.estimation.window import seen_radii
from cldfem.parallel import gather_rows, sum_over
from cldfem.probe.operator import ChordOperator
from cldfem.probe.products import Products
from cldfem.psd import spaces


class NodalModel(Owner):
    """Products with a P1 chord operator, for nodal values that every rank knows. Collective.

    The penalties couple neighbours in radius, which the degrees of freedom are not sorted by. The
    operator stays distributed: each rank multiplies by the columns of its own nodes.

    Attributes:
        radius: All nodes, ascending.
        mine: Where this rank's degrees of freedom are in ``radius``.
        log_radius: log(r / r_min), in which the penalties take their derivatives.
        unit: 1 / (r w): the PSD of one chord per unit of log r, which frees the unknowns of the
            unit of length.
    """

    def __init__(self, K: ChordOperator) -> None:
        self.comm = K.comm
        unsorted = gather_rows(K.comm, spaces.dof_radii(K.V))
        self._order = np.argsort(unsorted)
        self.radius: Floats = unsorted[self._order]
        self.mine = np.argsort(self._order)[slice(*K.V.dofmap.index_map.local_range)]
        if self.radius[0] <= 0 or len(self.radius) < 5:
            raise InputError("methods 'log' and 'smooth' need positive radii and at least 4 cells")
        self.log_radius = np.log(self.radius / self.radius[0])
        self.unit = 1 / (self.radius * K.kernel.weight(self.radius))
        self._products = self._own(Products(K.transpose))
        self._chords = self.gather(spaces.basis_integrals(K.V)) / (self.radius * self.unit)

    def seen(self, used: Flags) -> Flags:
        """Say which nodes the channels ``used`` see. The PSD is held at 0 on the others."""
        return seen_radii(self.radius, self.backward(np.ones(used.sum()), used) / self._chords)

    def gather(self, owned: Floats) -> Floats:
        """Return the values at all nodes, from those at this rank's degrees of freedom."""
        return gather_rows(self.comm, owned)[self._order]

    def forward(self, values: Floats) -> Floats:
        """Return A values."""
        return self._products.forward(values[self.mine])

    def backward(self, weights: Floats, used: Flags) -> Floats:
        """Return A^T weights, for weights on the channels ``used``."""
        padded = np.zeros(len(used))
        padded[used] = weights
        return self.gather(self._products.backward(padded))

    def jacobian(self, scale: Floats, local_basis: Floats) -> Floats:
        """Return A diag(scale) basis, from the basis' rows ``mine``."""
        return sum_over(self.comm, self._products.rows.T @ (scale[self.mine, None] * local_basis))
