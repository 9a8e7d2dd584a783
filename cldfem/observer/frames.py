"""Which frames and channels a fit uses, and how it pools them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from cldfem._types import Flags, Floats
from cldfem.observer.domain import Domain, graded
from cldfem.observer.response import Response
from cldfem.parallel import share

_MOST_CHANNELS = 160
_FEWEST_POOLS, _MOST_POOLS = 36, 200
_POOLS_PER_RANGE = 16  # so that crystals cross a sixteenth of the radius range in one pool


@dataclass(frozen=True, eq=False)
class Block:
    """The equations ``matrix @ state[columns] = target``, for a few runs of columns."""

    runs: Sequence[slice]
    matrix: Floats
    target: Floats

    @cached_property
    def columns(self) -> np.ndarray:
        """The entries of the state that the equations involve."""
        return np.r_[tuple(self.runs)]

    def predict(self, state: Floats) -> Floats:
        """Return the left-hand side."""
        return self.matrix @ state[self.columns]

    def weighted(self, weights: Floats) -> "Block":
        """Return the equations whose sum of squared residuals is the weighted one of these."""
        root = np.sqrt(weights)
        return Block(self.runs, root[:, None] * self.matrix, root * self.target)


def frame_problems(counts: Floats, noise: str) -> np.ndarray:
    """Return, for each frame, "" or the status that says why it cannot be used."""
    problems = np.full(len(counts), "", dtype=object)
    problems[~counts.any(axis=1)] = "empty"
    problems[~np.isfinite(counts).all(axis=1)] = "bad_frame"
    if noise == "counts":
        problems[(counts < 0).any(axis=1)] = "bad_frame"
    return problems


def merge_channels(edges: Floats, window: slice) -> tuple[Floats, sparse.csr_matrix]:
    """Join the window's channels where they are finer than any mesh could use.

    Returns:
        The new edges, and the matrix that sums channels into the new ones.
    """
    kept = np.arange(window.start, window.stop + 1)
    if len(kept) > _MOST_CHANNELS + 1:
        marks = graded(edges[kept[0]], edges[kept[-1]], _MOST_CHANNELS)
        kept = np.unique(np.searchsorted(edges, marks * (1 - 1e-9)))
    columns = np.arange(kept[0], kept[-1])
    entries = np.ones(len(columns)), columns, kept - kept[0]
    return edges[kept], sparse.csr_matrix(entries, (len(kept) - 1, len(edges) - 1))


def pool_frames(domain: Domain, usable: Flags, *, finest: bool = False) -> list[np.ndarray]:
    """Split the usable frames into runs, short both in frames and in growth.

    The counts of a run and its operators are summed exactly, so pooling adds no model error.
    """
    frames = np.flatnonzero(usable)
    crossings = domain.shifts[:, -1].max() / (domain.bounds[1] - domain.bounds[0])
    pools = np.clip(round(_POOLS_PER_RANGE * crossings), _FEWEST_POOLS, _MOST_POOLS)
    pools = _MOST_POOLS if finest else pools
    if len(frames) <= pools:
        return list(frames[:, None])
    grown = (domain.shifts[:, frames] / domain.shifts[:, -1:]).mean(axis=0)
    progress = (grown + np.linspace(0, 1, len(frames))) / 2
    # The offset keeps evenly spaced frames off the borders, where rounding would decide.
    pool = np.floor(progress * (pools - 0.1) + 0.0314159)
    return np.split(frames, np.flatnonzero(np.diff(pool)) + 1)


class Pools:
    """The pooled counts of a batch. Each rank builds the equations of its own share of the pools.

    Attributes:
        edges: The edges of the merged channels.
        counts: The summed counts, one row for each of this rank's pools.
        terms: How many measured values each of those is the sum of.
        mean: The mean magnitude of the summed counts, over all pools.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        responses: Sequence[Response],
        edges: Floats,
        window: slice,
        counts: Floats,
        pools: list[np.ndarray],
    ) -> None:
        self.comm = comm
        self.edges, merge = merge_channels(edges, window)
        self._responses = [response.combined(merge) for response in responses]
        summed = np.array([merge @ counts[pool].sum(axis=0) for pool in pools])
        self.mean = float(np.abs(summed).mean())
        mine = share(len(pools), comm)
        self.frames, self.counts = pools[mine], summed[mine]
        self.terms = np.outer([len(pool) for pool in self.frames], np.diff(merge.indptr))

    def blocks(self, domain: Domain) -> list[Block]:
        """Return H z = y for each of this rank's pools."""
        return [
            frame_block(self._responses, domain, pool, target)
            for pool, target in zip(self.frames, self.counts, strict=True)
        ]


def frame_block(
    responses: Sequence[Response], domain: Domain, frames: np.ndarray, target: Floats
) -> Block:
    """Return the equations that say that these frames' counts sum to ``target``."""
    runs, matrices = [], []
    for response, (part, nodes, shifts) in zip(responses, domain, strict=True):
        seen, matrix = response.matrix(nodes, shifts[frames])
        runs.append(slice(part.start + seen.start, part.start + seen.stop))
        matrices.append(matrix)
    return Block(runs, np.hstack(matrices), target)
