"""The direct fit of the state to all frames, with weights and a penalty chosen from the data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from cldfem._petsc import event
from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.estimation.evidence import LinearFit, Normal
from cldfem.estimation.penalty import Penalty
from cldfem.estimation.residuals import weights_of
from cldfem.observer.characteristics import Characteristics, Growth
from cldfem.observer.frames import Pools
from cldfem.observer.smoothing import FIRST_PASSES, RIDGE, fit_even, fit_shaped
from cldfem.observer.state import Meshes
from cldfem.observer.transport import Response, Transport
from cldfem.parallel import gather_rows, on_root, share, sum_over


@dataclass(frozen=True, eq=False)
class Block:
    """The operators of a run of pools.

    Attributes:
        pools: Which pools.
        transports: Each shape's T.
        columns: The entries of the state that they see.
        operators: H, by pool, channel and such entry.
    """

    pools: slice
    transports: list[Transport]
    columns: np.ndarray
    operators: Floats


@dataclass(frozen=True, eq=False)
class Calibration:
    """The least-squares problem that the observers solve.

    Attributes:
        normal: The weighted data of all ranks.
        fit: The direct fit with the final penalty.
        even: The direct fit with one delta throughout, which favours no split between shapes.
    """

    normal: Normal
    fit: LinearFit
    even: LinearFit

    def hessian(self) -> Floats:
        """Return the inverse of the state's covariance, times the noise level."""
        return self.fit.penalty.added_to(self.normal.matrix)


class Misfit(NamedTuple):
    """A weighted sum of squares, and the noise level."""

    objective: float
    level: float


class LeastSquares:
    """The equations scale H z + background = counts of some pools. Every method is collective.

    Each rank assembles the operators of its own share of the pools.

    Attributes:
        responses: Each shape's A, in the pools' channels.
        target: The counts less the background.
        weights: One over the relative variance of the counts.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        responses: Sequence[Response],
        meshes: Meshes,
        pools: Pools,
        noise: str,
        background: Floats,
    ) -> None:
        self.comm, self.meshes, self.pools, self._noise = comm, meshes, pools, noise
        self.responses = [response.combined(pools.channels) for response in responses]
        self.target, self._mean = pools.net(background), np.abs(pools.counts).mean()
        self.background = pools.counts - self.target
        # In a long state a short run of pools sees few nodes.
        mine, step = share(len(pools), comm), 48 if meshes.size <= 400 else 8
        runs = [slice(k, min(k + step, mine.stop)) for k in range(mine.start, mine.stop, step)]
        self.runs = [(run, pools.part(run)) for run in runs]
        self.reweight(self.target, 0.02 * self._mean)

    def reweight(
        self, fitted: Floats, level: float, scales: Floats | None = None, noise: str = ""
    ) -> None:
        """Take the weights from fitted counts; the measured ones would favour low outcomes."""
        floor = float(np.clip(level, 1e-3 * self._mean, self._mean))
        noise = noise or self._noise
        self.weights, self.count = weights_of(noise, fitted + self.background, floor)
        if noise == "gaussian":
            self.weights /= np.outer(self.pools.frames, np.diff(self.pools.channels.indptr))
        elif scales is not None:
            self.weights /= scales[:, None]

    def blocks(self, paths: Sequence[Characteristics], scales: Floats | None = None) -> list[Block]:
        """Return the operators of this rank's pools."""
        blocks = []
        for run, pools in self.runs:
            weights = pools.weights if scales is None else pools.weights * scales[run][pools.pool]
            transports = [
                Transport(response, path.at(pools.times), pools.pool, weights)
                for response, path in zip(self.responses, paths, strict=True)
            ]
            seen, operators = zip(*(t.operators() for t in transports), strict=True)
            places = zip(self.meshes.parts, seen, strict=True)
            columns = np.concatenate([np.arange(p.start, p.stop)[s] for p, s in places])
            blocks.append(Block(run, transports, columns, np.concatenate(operators, axis=2)))
        return blocks

    def equations(self, blocks: Sequence[Block]) -> Iterator[tuple[Block, Floats, Floats]]:
        """Yield each block with its weighted operators and its weighted counts."""
        for block in blocks:
            root = np.sqrt(self.weights[block.pools])
            yield block, block.operators * root[..., None], self.target[block.pools] * root

    def normal(self, blocks: Sequence[Block]) -> Normal:
        """Return the weighted misfit of all ranks' pools."""
        size = self.meshes.size
        sums: Floats = np.zeros((size + 1, size))
        for block, operators, target in self.equations(blocks):
            rows = operators.reshape(target.size, -1)
            sums[np.ix_(block.columns, block.columns)] += rows.T @ rows
            sums[-1, block.columns] += target.ravel() @ rows
        sums = sum_over(self.comm, sums)
        return Normal(sums[:-1], sums[-1], float(np.sum(self.weights * self.target**2)), self.count)

    def fitted(self, blocks: Sequence[Block], z: Floats) -> Floats:
        """Return H z for all pools."""
        mine = [block.operators @ z[block.columns] for block in blocks]
        return gather_rows(self.comm, np.concatenate([self.target[:0], *mine]))

    def first_penalty(self, normal: Normal) -> Penalty:
        """Return an even penalty that weighs as much as the data."""
        if not normal.right.max() > 0:
            raise InputError(
                "no crystal in the radius range gives chords in the channels that hold the counts; "
                "check the radius range and its unit, and any background or residence time"
            )
        rows, diagonal = self.meshes.roughness, normal.matrix.diagonal()
        delta = np.full(len(diagonal), diagonal.sum() / np.sum(rows.data**2))
        return Penalty(rows, delta, RIDGE * diagonal)

    def lasting_misfit(self, growths: Sequence[Growth], percent: bool) -> Misfit:
        """Return the misfit of the sum of all frames, in which a fault of the probe shows."""
        paths, scales = self.meshes.paths(growths), np.ones(len(self.pools))
        for _ in range(4 if percent else 1):
            blocks = self.blocks(paths, scales)
            normal = self.normal(blocks)
            fit = on_root(self.comm, partial(fit_even, normal, self.first_penalty(normal), 4))
            fitted = self.fitted(blocks, fit.z)
            ratio = self.target.sum(axis=1) / np.maximum(fitted.sum(axis=1), 1e-3 * self._mean)
            scales *= np.clip(ratio, 0.3, 3)
        self.reweight(fitted, fit.level)
        error, variance = (fitted - self.target).sum(axis=0), (1 / self.weights).sum(axis=0)
        return Misfit(float(np.sum(error**2 / variance)), fit.level)

    def calibrate(
        self,
        blocks: Sequence[Block],
        scales: Floats | None = None,
        young: Flags | None = None,
        tell: Callable[[int], None] = lambda _: None,
    ) -> Calibration:
        """Alternate between weights from the fitted counts and a penalty from the fit.

        The nodes ``young`` are yet to be seen, so no envelope holds them. ``tell`` hears how many
        of the three stages are done.
        """
        with event("CLDCalibrate"):
            self.reweight(self.target, 0.02 * self._mean, scales)
            normal = self.normal(blocks)
            start = self.first_penalty(normal)
            tell(1)
            even = on_root(self.comm, partial(fit_even, normal, start, FIRST_PASSES))
            if self._noise == "counts":
                self.reweight(self.fitted(blocks, even.z), even.level, scales)
                normal = self.normal(blocks)
            tell(2)
            fits = on_root(self.comm, partial(fit_shaped, normal, even, self.meshes, young))
        return Calibration(normal, *fits)
