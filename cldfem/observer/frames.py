"""The frames that a fit uses, and their sums over runs of frames and of channels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.ndimage import gaussian_filter1d, median_filter

from cldfem._counts import zero_round_off
from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.estimation.likelihood import robust_variance, rough_noise_level
from cldfem.observer.state import graded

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
    zero_round_off(counts, np.isfinite(counts))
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
