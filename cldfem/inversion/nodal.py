"""The chord operator as seen from the mesh's vertices in ascending order."""

from collections.abc import Callable
from functools import lru_cache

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


def sight(K: ChordOperator, products: Products) -> Callable[[Flags], Flags]:
    """Return what tells which of this rank's degrees of freedom some channels see. Collective.

    The PSD is 0 on the others.
    """
    comm, own = K.comm, spaces.dof_radii(K.V)
    radius, mine = gather_rows(comm, own), slice(*K.V.dofmap.index_map.local_range)
    chords = spaces.basis_integrals(K.V) * K.kernel.weight(own)

    @lru_cache(maxsize=16)  # the frames of a series share a few windows
    def seen(used: bytes) -> Flags:
        share = products.backward(1.0 * np.frombuffer(used, dtype=bool)) / chords
        return seen_radii(radius, gather_rows(comm, share))[mine]

    return lambda used: seen(used.tobytes())


class NodalModel(Owner):
    """Products with a P1 chord operator, for values at this rank's nodes. Collective.

    The penalties couple neighbours in radius, which the degrees of freedom are not sorted by. So a
    basis is built on all nodes in ascending order, and each rank works with its own rows of it.

    Attributes:
        radius: All nodes, ascending.
        x: log(r / r_min) at those, and ``own_x`` at this rank's.
        mine: Where this rank's degrees of freedom are in ``radius``.
        unit: 1 / (r w) at this rank's nodes: the PSD of one chord per unit of log r, which frees
            the unknowns of the unit of length.
        seen: As ``sight`` gives it.
    """

    def __init__(self, K: ChordOperator) -> None:
        self.comm, own = K.comm, spaces.dof_radii(K.V)
        unsorted = gather_rows(K.comm, own)
        self._order = np.argsort(unsorted)
        self.radius: Floats = unsorted[self._order]
        self.mine = np.argsort(self._order)[slice(*K.V.dofmap.index_map.local_range)]
        if self.radius[0] <= 0 or len(self.radius) < 5:
            raise InputError("methods 'log' and 'smooth' need positive radii and at least 4 cells")
        self.x, self.own_x = np.log(self.radius / self.radius[0]), np.log(own / self.radius[0])
        self.unit = 1 / (own * K.kernel.weight(own))
        self._products = self._own(Products(K.transpose))
        self.seen = sight(K, self._products)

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
        return self._products.backward(weights, used)

    def jacobian(self, scale: Floats, local: Basis) -> Floats:
        """Return A diag(scale) basis, from the basis' rows ``mine``."""
        return self.total(local.seen_through(self._products.rows, scale))
