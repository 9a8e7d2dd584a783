"""Counts from a piecewise-linear density that has moved along the radius."""

import numpy as np
from mpi4py import MPI
from scipy import sparse

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.kernels import Kernel
from cldfem.parallel import collective, gather_rows, share
from cldfem.probe.quadrature import cell_moments

_POINTS_AT_ONCE = 100_000


class Response:
    """The chord operator of one shape, for a density on any nodes and at any shift.

    With g(r) = w(r) [k(upper, r) - k(lower, r)] inside the radius range and 0 outside, and g2 its
    second antiderivative, the integral of g against a hat function is a second difference of g2.
    So one table of g2 serves every frame, and a shift costs no quadrature.

    Args:
        radius: The table's ascending radii, from r_min to r_max.
        table: For each radius a row of g2 and then a row of its slope, one column a channel.
    """

    def __init__(self, radius: Floats, table: Floats) -> None:
        self.radius, self.table = radius, table

    @classmethod
    def assemble(cls, comm: MPI.Comm, kernel: Kernel, radius: Floats, edges: Floats) -> "Response":
        """Tabulate a kernel, with the cells shared out over the ranks. Collective."""
        mine = share(len(radius) - 1, comm)
        with collective(comm):
            local = cell_moments(kernel, radius[:-1][mine], radius[1:][mine], edges, 1)
            if not np.isfinite(local).all():
                raise InputError("the kernel's cdf or weight is not finite on the radius range")
        level, tilt = np.diff(gather_rows(comm, local), axis=2).transpose(1, 0, 2)
        table = np.zeros((len(radius), 2, len(edges) - 1))
        table[1:, 1] = np.cumsum(level, axis=0)
        rise = np.diff(radius)[:, None] * (table[:-1, 1] + (level - tilt) / 2)
        table[1:, 0] = np.cumsum(rise, axis=0)
        return cls(radius, table.reshape(2 * len(radius), -1))

    @property
    def below(self) -> Floats:
        """For each radius, the counts of a density of 1 from r_min up to that radius."""
        return self.table[1::2]

    def combined(self, channels: sparse.spmatrix) -> "Response":
        """Return the response of the sums of channels that the rows of ``channels`` give."""
        return Response(self.radius, np.ascontiguousarray((channels @ self.table.T).T))

    def matrix(self, nodes: Floats, shifts: Floats) -> tuple[slice, Floats]:
        """Return the nodes that the probe sees at any of the shifts, and their summed counts.

        The matrix has a row for each channel and a column for each of those nodes.
        """
        first = np.searchsorted(nodes, self.radius[0] - shifts.max(), side="right") - 1
        last = np.searchsorted(nodes, self.radius[-1] - shifts.min())
        seen = slice(max(int(first), 0), min(int(last) + 1, len(nodes)))
        x = nodes[seen]
        g2 = self._sum_rows(x[:, None] + shifts, np.ones(1))
        slopes = np.diff(g2, axis=0) / np.diff(x)[:, None]
        ends = np.zeros_like(g2[:1]), len(shifts) * self.table[-1:]
        return seen, np.diff(slopes, axis=0, prepend=ends[0], append=ends[1]).T

    def counts(self, nodes: Floats, values: Floats, shifts: Floats) -> Floats:
        """Return the counts of one density, one row for each shift."""
        kinks = np.diff(np.diff(values) / np.diff(nodes), prepend=0.0, append=0.0)
        parts = np.array_split(shifts, len(shifts) * len(nodes) // _POINTS_AT_ONCE + 1)
        rows = [self._sum_rows(part[:, None] + nodes, kinks) for part in parts]
        return np.concatenate(rows) + values[-1] * self.table[-1]

    def _sum_rows(self, points: Floats, factors: Floats) -> Floats:
        """Sum factors * g2(points) along each row of points, by cubic Hermite interpolation."""
        inside = np.clip(points, self.radius[0], self.radius[-1])
        cell = np.minimum(np.searchsorted(self.radius, inside, side="right"), len(self.radius) - 1)
        width = self.radius[cell] - self.radius[cell - 1]
        s = (inside - self.radius[cell - 1]) / width
        right = s * s * (3 - 2 * s)
        beyond = np.maximum(points - inside, 0)
        weights = [1 - right, width * s * (1 - s) ** 2, right, width * s * s * (s - 1) + beyond]
        entries = np.stack(weights, axis=2) * factors[:, None]
        columns = 2 * cell[..., None] + np.arange(-2, 2)
        starts = 4 * points.shape[1] * np.arange(len(points) + 1)
        shape = len(points), len(self.table)
        return sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), shape) @ self.table
