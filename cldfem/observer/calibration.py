"""Choose the channels' weights, the penalty and the noise level from the data."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from cldfem._petsc import event
from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.observer.domain import Domain
from cldfem.observer.frames import Block, Pools
from cldfem.observer.normal import Normal
from cldfem.observer.penalty import Penalty, Pilot, fit_even
from cldfem.parallel import on_root, sum_over

# Fixed numbers of passes make the outcome a smooth function of the data, which no rounding error
# can tip, and so the same on any number of ranks.
_FIRST_PASSES, _EVEN_PASSES, _SHAPED_PASSES = 3, 2, 5


@dataclass(frozen=True, eq=False)
class Calibration:
    """The least-squares problem that the observers solve.

    Attributes:
        weights: One over the relative variance of the counts of this rank's pools.
        blocks: The weighted equations of those pools.
        normal: The weighted data of all ranks.
        count: How many of the data carry noise.
        pilot: The direct fit with the final penalty.
        even: The direct fit with one delta throughout, which favours no split between shapes.
    """

    weights: Floats
    blocks: list[Block]
    normal: Normal
    count: float
    pilot: Pilot
    even: Pilot

    def precision(self) -> Floats:
        """Return the inverse of the state's posterior covariance."""
        return self.pilot.penalty.added_to(self.normal.matrix) / self.pilot.noise_level


def calibrate(pools: Pools, domain: Domain, rows: sparse.csr_matrix, noise: str) -> Calibration:
    """Alternate between weights from the fitted counts and a penalty from the fit. Collective."""
    with event("CLDCalibrate"):
        blocks, comm = pools.blocks(domain), pools.comm
        data = _Weighted(pools, blocks, domain.size, noise)
        if not data.normal.right.max() > 0:
            raise InputError(
                "no crystal in the radius range gives chords in the channels that hold the counts; "
                "check the radius range and its unit"
            )
        start = Penalty.initial(rows, data.normal)
        even = on_root(
            comm, partial(fit_even, data.normal, data.count, start, domain, _FIRST_PASSES)
        )
        data.reweight(even)
        start = even.even_penalty()
        even = on_root(
            comm, partial(fit_even, data.normal, data.count, start, domain, _EVEN_PASSES)
        )
        pilot = on_root(comm, partial(_fit_shaped, data, even, domain))
    return Calibration(data.weights, data.blocks, data.normal, data.count, pilot, even)


def count_weights(mean: Floats, floor: float) -> tuple[Floats, float]:
    """Return weights for a variance in proportion to the mean, and how many counts carry noise.

    ``floor`` is about one chord. It keeps the weight of an empty channel finite.
    """
    mean = np.maximum(mean, 0)
    weights = 1 / (mean + floor)
    return weights, float(np.sum(mean * weights))


class _Weighted:
    """The pooled equations under the weights of the noise model."""

    def __init__(self, pools: Pools, blocks: list[Block], size: int, noise: str) -> None:
        self._pools, self._raw, self._size, self._noise = pools, blocks, size, noise
        if noise == "gaussian":
            self._assemble(1 / pools.terms, pools.terms.size)
        else:
            self._assemble(*count_weights(pools.counts, 0.02 * pools.mean))

    def reweight(self, pilot: Pilot) -> None:
        """Weight by the fitted counts; the measured ones would favour low outcomes."""
        if self._noise == "counts":
            fitted = np.reshape([b.predict(pilot.state) for b in self._raw], self.weights.shape)
            floor = np.clip(pilot.noise_level, 1e-3 * self._pools.mean, self._pools.mean)
            self._assemble(*count_weights(fitted, floor))

    def _assemble(self, weights: Floats, count: float) -> None:
        self.weights = weights
        self.blocks = [block.weighted(row) for block, row in zip(self._raw, weights, strict=True)]
        self.normal = Normal.of(self._pools.comm, self._size, self.blocks)
        self.count = max(float(sum_over(self._pools.comm, count)), 1.0)


def _fit_shaped(data: _Weighted, even: Pilot, domain: Domain) -> Pilot:
    pilot = even
    for _ in range(_SHAPED_PASSES):
        pilot = Pilot(data.normal, pilot.shaped_penalty(domain, even), data.count)
    return pilot
