"""The frames that a fit uses, and their operators H = A T: the transport, and then the chords.

A is a ``ChordOperator`` on piecewise constants, finer than the state. T is the L2 projection on
those of the density that has moved, which is sparse and integrated exactly. So growth of any kind
costs no new quadrature of the kernel, and whatever ``ChordOperator`` takes, the observers take.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.ndimage import gaussian_filter1d, median_filter

# isort: split
from petsc4py import PETSc

from cldfem._petsc import Scope
from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.estimation.likelihood import robust_variance, rough_noise_level
from cldfem.kernels import Kernel, Optics
from cldfem.observer.characteristics import Moved, runs
from cldfem.observer.state import graded
from cldfem.parallel import collective, share
from cldfem.probe.operator import ChordOperator
from cldfem.psd import spaces

_MOST_CHANNELS, _FRAMES_AT_ONCE = 160, 256


def in_runs(frames: int) -> Iterator[slice]:
    """Split the frames into runs, so that the work space does not grow with them."""
    for start in range(0, max(frames, 1), _FRAMES_AT_ONCE):
        yield slice(start, min(start + _FRAMES_AT_ONCE, frames))


def check_counts(counts: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Return counts as an array, with negative round-off as 0, or refuse them."""
    counts = np.array(counts, dtype=float)
    if counts.shape != shape:
        raise InputError(f"the counts have shape {counts.shape}, and {shape} is needed")
    highest = np.nan_to_num(counts, posinf=0).max(axis=-1, keepdims=True)
    counts[(counts < 0) & (counts >= -1e-9 * highest)] = 0.0
    return counts


def frame_problems(counts: Floats, noise: str) -> np.ndarray:
    """Return, for each frame, "" or the status that says why it cannot be used."""
    problems = np.full(len(counts), "", dtype=object)
    problems[~counts.any(axis=1)] = "empty"
    problems[~np.isfinite(counts).all(axis=1)] = "bad_frame"
    if noise == "counts":
        problems[(counts < 0).any(axis=1)] = "bad_frame"
    return problems


def merge_channels(edges: Floats, used: Flags) -> sparse.csr_matrix:
    """Return the matrix that picks the used channels, and joins those finer than any mesh."""
    columns = np.flatnonzero(used)
    if len(columns) <= _MOST_CHANNELS:
        return _summing(columns, columns, len(used))
    marks = graded(edges[columns[0]], edges[columns[-1] + 1], _MOST_CHANNELS)
    return _summing(np.searchsorted(marks * (1 - 1e-9), edges[columns]), columns, len(used))


def _summing(groups: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_matrix:
    rows = np.unique(groups, return_inverse=True)[1]
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (rows[-1] + 1, size))


@dataclass(frozen=True, eq=False)
class Pools:
    """Runs of frames whose counts are summed, and whose operators are summed over a few times.

    Attributes:
        channels: The matrix that turns a frame's counts into the channels that are fitted.
        counts: The sums, one row a pool.
        times: The points of every pool's rule in time.
        weights: Their weights, whose sum in a pool is its number of frames.
        pool: The pool of each point, ascending.
    """

    channels: sparse.csr_matrix
    counts: Floats
    times: Floats
    weights: Floats
    pool: np.ndarray

    @classmethod
    def of(cls, counts: Floats, times: Floats) -> "Pools":
        """Make a pool of each frame, with all its channels."""
        channels, size = sparse.identity(counts.shape[1], format="csr"), len(times)
        return cls(
            channels,
            np.where(np.isfinite(counts), counts, 0),
            times,
            np.ones(size),
            np.arange(size),
        )

    def on(self, channels: sparse.csr_matrix) -> "Pools":
        """Return the pools in the sums of their channels that the rows of a matrix give."""
        return replace(self, channels=channels @ self.channels, counts=self.counts @ channels.T)

    def net(self, background: Floats) -> Floats:
        """Return the counts less a background, which is given for one frame in all channels."""
        return self.counts - np.outer(self.frames, self.channels @ background)

    def scatter(self, noise: str) -> float:
        """Return the noise level by the scatter of neighbouring channels, without any model."""
        some = slice(None, None, len(self) // 40 + 1)
        if noise == "counts":
            return float(np.median([rough_noise_level(row) for row in self.counts[some]]))
        bends = np.diff(self.counts[some], 2) / np.sqrt(self.frames[some, None])
        return robust_variance(bends.ravel()) / 6 if bends.size else math.nan

    def like_counts(self, noise: str) -> "Pools":
        """Rescale pools of unknown totals by about their chords' number, which the noise shows."""
        shares = self.counts / np.abs(self.counts).sum(axis=1, keepdims=True).clip(1e-300)
        chords = np.zeros(len(self))  # in one frame, as a logarithm
        if noise == "counts":
            chords -= np.log(
                np.clip([rough_noise_level(row) for row in shares], 1e-9, 1) * self.frames
            )
            chords = gaussian_filter1d(
                median_filter(chords, 5, mode="nearest"), 2.0, mode="nearest"
            )
        return replace(self, counts=shares * (np.exp(chords) * self.frames)[:, None])

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def frames(self) -> Floats:
        """The number of frames in each pool."""
        return np.bincount(self.pool, self.weights, len(self))

    @property
    def middle(self) -> Floats:
        """The mean time of each pool."""
        return np.bincount(self.pool, self.weights * self.times, len(self)) / self.frames

    def part(self, pools: slice) -> "Pools":
        """Return a run of the pools."""
        points = slice(*np.searchsorted(self.pool, [pools.start, pools.stop]))
        rule = self.times[points], self.weights[points], self.pool[points] - pools.start
        return Pools(self.channels, self.counts[pools], *rule)

    def then(self, later: "Pools") -> "Pools":
        """Return these pools, followed by others."""
        times, weights = np.append(self.times, later.times), np.append(self.weights, later.weights)
        pool = np.append(self.pool, later.pool + len(self))
        return Pools(self.channels, np.vstack([self.counts, later.counts]), times, weights, pool)

    def joined(self, most: int, progress: Floats, points: int) -> "Pools":
        """Join neighbours into ``most`` pools, short both in frames and in progress.

        Args:
            most: The most pools.
            progress: For each pool, how far the batch has come, from 0 to 1.
            points: The most points in a pool's rule. Each pair of them has the mean and the
                variance of the times that it stands for.
        """
        group = np.arange(len(self))
        if len(self) > most:
            before = np.cumsum(self.frames) - (self.frames + 1) / 2
            # The offset keeps evenly spaced frames off the borders, where rounding would decide.
            place = (progress + before / (self.frames.sum() - 1)) / 2 * (most - 0.1) + 0.0314159
            group = np.unique(np.floor(place), return_inverse=True)[1]
        counts = np.add.reduceat(self.counts, np.unique(group, return_index=True)[1])
        return Pools(
            self.channels, counts, *_rule(self.times, self.weights, group[self.pool], points)
        )

    def coarser(self, channels: int) -> "Pools":
        """Join neighbouring channels, and most of all those with few counts."""
        worth = np.cbrt(np.abs(self.counts.sum(axis=0)))
        group = np.floor((np.cumsum(worth) - worth / 2) / worth.sum() * channels)
        return self.on(_summing(group, np.arange(len(group)), len(group)))


def _rule(
    times: Floats, weights: Floats, pool: np.ndarray, points: int
) -> tuple[Floats, Floats, np.ndarray]:
    """Return the times, weights and pools of a rule with at most ``points`` in each pool."""
    size = np.bincount(pool)[pool]
    within, pairs = np.arange(len(pool)) - np.searchsorted(pool, pool), max(points // 2, 1)
    key = pool * points + np.where(size <= points, within, within * pairs // size)
    _, first, run, length = np.unique(key, True, True, True)
    weight = np.bincount(run, weights)
    offset = times - times[first][run]
    mean = np.bincount(run, weights * offset) / weight
    deviation = np.sqrt(np.bincount(run, weights * (offset - mean[run]) ** 2) / weight)
    copies = np.minimum(length, min(points, 2))
    sides = np.column_stack([1 - copies, np.ones(len(copies))])
    kept = np.arange(2) < copies[:, None]
    found = ((times[first] + mean)[:, None] + sides * deviation[:, None])[kept]
    found = np.clip(found, times.min(), times.max())
    return found, np.repeat(weight / copies, copies), np.repeat(pool[first], copies)


@dataclass(frozen=True, eq=False)
class Frames:
    """Times and counts, and which of them are fitted.

    Attributes:
        problems: For each frame "", or why it is left out.
        channels: The channels that are fitted.
        speck: Whether some were left out as a speck.
    """

    times: Floats
    counts: Floats
    problems: np.ndarray
    channels: Flags
    speck: bool = False

    @property
    def usable(self) -> Flags:
        """The frames that are fitted."""
        return np.asarray(self.problems == "")

    @property
    def pools(self) -> Pools:
        """Those frames, with all their channels."""
        return Pools.of(self.counts[self.usable], self.times[self.usable])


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
