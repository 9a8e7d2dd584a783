"""The chord operator as seen from the mesh's vertices in ascending order."""

import numpy as np

from cldfem._petsc import Owner
from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.estimation.basis import Basis
from cldfem.estimation.window import seen_radii
from cldfem.parallel import gather_rows, sum_over
from cldfem.probe.operator import ChordOperator
from cldfem.probe.products import Products
from cldfem.psd import spaces


class NodalModel(Owner):
    """Products with a P1 chord operator, for values at this rank's nodes. Collective.

    The penalties couple neighbours in radius, which the degrees of freedom are not sorted by. So a
    basis is built on all nodes in ascending order, and each rank works with its own rows of it.

    Attributes:
        radius: All nodes, ascending.
        mine: Where this rank's degrees of freedom are in ``radius``.
        unit: 1 / (r w) at this rank's nodes: the PSD of one chord per unit of log r, which frees
            the unknowns of the unit of length.
    """

    def __init__(self, K: ChordOperator) -> None:
        self.comm, own = K.comm, spaces.dof_radii(K.V)
        unsorted = gather_rows(K.comm, own)
        self._order = np.argsort(unsorted)
        self.radius: Floats = unsorted[self._order]
        self.mine = np.argsort(self._order)[slice(*K.V.dofmap.index_map.local_range)]
        if self.radius[0] <= 0 or len(self.radius) < 5:
            raise InputError("methods 'log' and 'smooth' need positive radii and at least 4 cells")
        weight = K.kernel.weight(own)
        self.unit, self._chords = 1 / (own * weight), spaces.basis_integrals(K.V) * weight
        self._products = self._own(Products(K.transpose))
        self._seen = np.empty(0, dtype=bool), np.empty(0, dtype=bool)

    def seen(self, used: Flags) -> Flags:
        """Say which of this rank's nodes the channels ``used`` see. The PSD is 0 on the others."""
        if not np.array_equal(used, self._seen[0]):
            share = self.gather(self._products.backward(1.0 * used) / self._chords)
            self._seen = used, seen_radii(self.radius, share)[self.mine]
        return self._seen[1]

    def gather(self, owned: Floats) -> Floats:
        """Return the values at all nodes, in ascending order."""
        return gather_rows(self.comm, owned)[self._order]

    def total(self, part: Floats) -> Floats:
        """Return the sum of the ranks' parts."""
        return sum_over(self.comm, part)

    def forward(self, owned: Floats) -> Floats:
        """Return A values."""
        return self._products.forward(owned)

    def backward(self, weights: Floats, used: Flags) -> Floats:
        """Return this rank's part of A^T weights, for weights on the channels ``used``."""
        padded = np.zeros(len(used))
        padded[used] = weights
        return self._products.backward(padded)

    def jacobian(self, scale: Floats, local: Basis) -> Floats:
        """Return A diag(scale) basis, from the basis' rows ``mine``."""
        return self.total(local.seen_through(self._products.rows, scale))
