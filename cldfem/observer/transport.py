"""The operator of a frame, H = A T: the transport, and then the chords.

A is a ``ChordOperator`` on piecewise constants, finer than the state. T is the L2 projection on
those of the density that has moved, which is sparse and integrated exactly. So growth of any kind
costs no new quadrature of the kernel, and whatever ``ChordOperator`` takes, the observers take.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy import sparse

# isort: split
from petsc4py import PETSc

from cldfem._petsc import Scope
from cldfem._types import Floats
from cldfem.kernels import Kernel, Optics
from cldfem.observer.characteristics import Moved, runs
from cldfem.parallel import collective, share
from cldfem.probe.operator import ChordOperator
from cldfem.psd import spaces


class Response:
    """One shape's A, which every rank holds, since the ranks share out the frames.

    Attributes:
        grid: The vertices of its mesh.
        rows: A^T, with the cells in ascending order.
    """

    def __init__(self, grid: Floats, rows: Floats) -> None:
        self.grid, self.rows = grid, np.asfortranarray(rows)

    def combined(self, channels: sparse.csr_matrix) -> "Response":
        """Return the response of the sums of channels that the rows of ``channels`` give."""
        if channels.shape[0] == channels.shape[1]:  # nothing is dropped or joined
            return self
        return Response(self.grid, (channels @ self.rows.T).T)

    def coarser(self, cells: int, top: float) -> "Response":
        """Return the response up to the radius ``top``, with neighbours joined into few cells."""
        count = min(int(np.searchsorted(self.grid, top)), len(self.rows))
        starts = np.arange(0, count, max(count // cells, 1))
        grid = np.append(self.grid[starts], self.grid[count])
        return Response(grid, np.add.reduceat(self.rows[:count], starts))


def assemble(
    comm: MPI.Comm, kernels: Sequence[Kernel], grid: Floats, edges: Floats, optics: Optics | None
) -> list[Response]:
    """Return each kernel's response, with the kernels shared out over the ranks. Collective."""
    mine = []
    with collective(comm):
        V = spaces.space_on(MPI.COMM_SELF, grid, ("DG", 0))
        order = np.argsort(spaces.dof_radii(V))
        for kernel in kernels[share(len(kernels), comm)]:
            with ChordOperator(V, kernel, edges, optics=optics) as K:
                mine.append(K.transpose.getDenseArray()[order])
    return [Response(grid, rows) for part in comm.allgather(mine) for rows in part]


class Transport:
    """T for several pools of frames, each a weighted sum over a few times.

    Args:
        response: The shape's A.
        moved: Its nodes at the times.
        pool: The pool of each time, ascending from 0.
        weights: The weight of each time.
    """

    def __init__(self, response: Response, moved: Moved, pool: np.ndarray, weights: Floats) -> None:
        self._response, self._moved, self._pools = response, moved, int(pool[-1]) + 1
        grid, self._nodes = response.grid, moved.radius.shape[1]
        time, cell = self._alive = np.nonzero(moved.upper > moved.lower)
        self._left, self._pool = time * self._nodes + cell, pool[time]
        lower, upper = moved.lower[time, cell], moved.upper[time, cell]
        first, stop = np.searchsorted(grid, lower, side="right") - 1, np.searchsorted(grid, upper)
        # A piece is the overlap of a cell that has moved with a cell of the grid.
        self._owner, self._fine = owner, fine = runs(first, stop)
        self._starts = np.append(0, np.cumsum(stop - first))
        a, b = np.maximum(grid[fine], lower[owner]), np.minimum(grid[fine + 1], upper[owner])
        self._origin = moved.radius.ravel()[self._left]
        self._width = moved.radius.ravel()[self._left + 1] - self._origin
        self._density = weights[time][owner] / np.diff(grid)[fine]
        whole = (b - a) * self._density
        right = whole * ((a + b) / 2 - self._origin[owner]) / self._width[owner]
        self._hats = whole - right, right

    def operators(self) -> tuple[slice, Floats]:
        """Return the nodes that some pool sees, and each pool's H by channel and such node."""
        (time, cell), rows = self._alive, self._response.rows
        if not len(cell):
            return slice(0, 0), np.empty((self._pools, rows.shape[1], 0))
        seen = slice(int(cell.min()), int(cell.max()) + 2)
        count = seen.stop - seen.start
        node = (self._pool * count + cell - seen.start)[self._owner]
        entries = [
            h * self._moved.factor[time, cell + k][self._owner] for k, h in enumerate(self._hats)
        ]
        places = np.append(node, node + 1), np.tile(self._fine, 2)
        T = sparse.csr_matrix((np.concatenate(entries), places), (self._pools * count, len(rows)))
        csr = T.indptr.astype(PETSc.IntType), T.indices.astype(PETSc.IntType), T.data
        with Scope() as scope:
            transport = PETSc.Mat().createAIJWithArrays(T.shape, csr, comm=MPI.COMM_SELF)
            chords = PETSc.Mat().createDense(rows.shape, array=rows.ravel("F"), comm=MPI.COMM_SELF)
            chords.assemble()
            product = scope.own(scope.own(transport).matMult(scope.own(chords)))
            operators = product.getDenseArray().T.reshape(-1, self._pools, count)
            return seen, operators.transpose(1, 0, 2).copy()

    def counts(self, z: Floats) -> Floats:
        """Return H z, one row a pool."""
        left, right = self._ends(self._moved.factor * z)
        pieces = self._hats[0] * left[self._owner] + self._hats[1] * right[self._owner]
        cells = len(self._response.rows)
        averages = np.bincount(self._rows(), pieces, self._pools * cells)
        return averages.reshape(-1, cells) @ self._response.rows

    def changes(self, z: Floats, nearby: Sequence[Moved]) -> Floats:
        """Return to first order what H z gains by pool and channel, if the nodes lie elsewhere."""
        moved, (time, cell) = self._moved, self._alive
        left, right = self._ends(moved.factor * z)
        slope, lower, upper = (
            (right - left) / self._width,
            moved.lower[time, cell],
            moved.upper[time, cell],
        )
        at_lower, at_upper = (left + slope * (x - self._origin) for x in (lower, upper))
        # At a fixed radius, each hat's coefficient changes, and the cell's two ends move.
        gains = np.empty((len(nearby), 4, len(cell)))
        for gain, other in zip(gains, nearby, strict=True):
            gain[:2] = self._ends(other.radius - moved.radius)
            gain[:2] *= -slope
            gain[:2] += self._ends((other.factor - moved.factor) * z)
            gain[2] = at_lower * (lower - other.lower[time, cell])
            gain[3] = at_upper * (other.upper[time, cell] - upper)
        rows, ends = self._rows(), np.append(self._starts[:-1], self._starts[1:] - 1)
        starts = np.append(self._starts, self._starts[1:] + len(rows))
        starts = np.append(starts, 2 * len(rows) + 1 + np.arange(len(ends)))
        entries = np.concatenate([*self._hats, self._density[ends]])
        places = np.concatenate([rows, rows, rows[ends]])
        shape = self._pools * len(self._response.rows), 4 * len(cell)
        averages = (
            sparse.csc_matrix((entries, places, starts), shape) @ gains.reshape(len(nearby), -1).T
        )
        return self._response.rows.T @ averages.reshape(self._pools, -1, len(nearby))

    def _rows(self) -> np.ndarray:
        return self._pool[self._owner] * len(self._response.rows) + self._fine

    def _ends(self, nodal: Floats) -> tuple[Floats, Floats]:
        flat = nodal.ravel()
        return flat[self._left], flat[self._left + 1]
