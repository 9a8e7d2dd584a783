"""Descents of a rough model from several starts, which the ranks share out."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from cldfem._types import Floats
from cldfem.estimation.descent import Descent, newton_gain
from cldfem.estimation.evidence import LinearFit, Normal
from cldfem.estimation.steps import Steps
from cldfem.observer.fit import LeastSquares
from cldfem.observer.frames import Pools
from cldfem.observer.growth import Parameters
from cldfem.observer.profile import Profile, operators
from cldfem.observer.shapes import Model
from cldfem.observer.smoothing import fit_even, fit_shaped
from cldfem.observer.state import Meshes
from cldfem.parallel import collective, share

ROUGH_POOLS, ROUGH_CHANNELS, ROUGH_CELLS, _ROUGH_COEFFICIENTS = 20, 32, 40, 14
_CONSTANT_RATES = (-0.4, 0.05, 0.2, 0.45, 0.9)  # of the span of radii in one batch
_MOST_RANKED, _WAVES, _ROUGH_ROUNDS = 64, (4, 2, 2, 2), 6
_CLOSE = 40.0  # a difference of -2 log evidence within which a second end is worth refining

Start = tuple[Parameters, Floats]


@dataclass(frozen=True)
class Survey:
    """Looks for the basin of the best growth. Collective.

    Attributes:
        model: The rough model.
        good: The noise level below which a fit needs no further starts.
    """

    model: Model
    descent: Descent
    steps: Steps
    good: float

    def run(
        self, frames: Pools, unknowns: Callable[[int, Pools], Parameters], known: Start | None
    ) -> tuple[list[Start], float]:
        """Return the best end, another if one comes close, and the noise level.

        ``unknowns`` gives the parameters for a size of spline and some pools. A ``known`` start is
        tried first.
        """
        model = self.model
        elapsed = (frames.middle - frames.middle[0]) / np.ptp(frames.middle)
        pools = frames.joined(ROUGH_POOLS, elapsed, 1).coarser(ROUGH_CHANNELS)
        parameters = unknowns(_ROUGH_COEFFICIENTS, pools)
        growths = parameters.growths(parameters.constant(0.3))
        meshes = Meshes.create(growths, model.reach, model.cells, model.residence, model.loose)
        problem = LeastSquares(
            MPI.COMM_SELF, model.responses, meshes, pools, model.noise, model.background
        )
        queue = list(self.steps.step("ranking", 1, 1, partial(self._rank, problem, parameters)))
        queue = queue if known is None else [parameters.like(*known), *queue]
        size, swapped = parameters.size, math.inf
        ends = np.empty((0, 2 + size + size**2))
        for number, count in enumerate(_WAVES, 1):
            starts, queue = queue[:count], queue[count:]
            wave = partial(self._wave, problem, parameters, starts)
            ends = np.vstack([ends, self.steps.step("survey", number, len(_WAVES), wave)])
            ends = ends[np.argsort(ends[:, 0], kind="stable")]
            (score, level), thetas, swaps = ends[0, :2], ends[:, 2 : size + 2], []
            if score < swapped - _CLOSE:
                # A false minimum often gives each shape the growth of another.
                for swap in parameters.swapped(thetas[0]):
                    distances = np.abs(thetas - swap).mean(axis=1)
                    swaps += [swap] if distances.min() > 0.5 * distances[0] else []
                swapped, queue = score, swaps + queue
            if not queue or (level < self.good and not swaps):
                break
        away, behind = thetas - thetas[0], ends[:, 0] - score
        # In the best end's own basin, the distance from it is about what the score is behind.
        apart = (
            np.sum(away @ ends[0, size + 2 :].reshape(size, size) * away, axis=1) > 100 + 4 * behind
        )
        rivals = np.flatnonzero(apart & (behind < _CLOSE))[:1]
        return [(parameters, thetas[k]) for k in [0, *rivals]], level

    def _rank(self, problem: LeastSquares, parameters: Parameters) -> Floats:
        """Return constant rates as starts, the best first."""
        rates = np.array(list(itertools.product(_CONSTANT_RATES, repeat=len(parameters.splines))))
        rates = np.random.default_rng(0).permutation(rates)[:_MOST_RANKED]
        starts, comm = np.array([parameters.constant(row) for row in rates]), self.model.comm
        with collective(comm):
            normal = problem.normal(operators(problem, parameters, parameters.constant(0.2)))
            even = fit_even(normal, problem.first_penalty(normal), 3)
            profile = Profile(problem, parameters, even.penalty, even.level)
            values = [profile(theta) for theta in starts[share(len(starts), comm)]]
        return starts[np.argsort(np.concatenate(comm.allgather(values)), kind="stable")]

    def _wave(self, problem: LeastSquares, parameters: Parameters, starts: list[Floats]) -> Floats:
        comm = self.model.comm
        with collective(comm):
            mine = range(comm.rank, len(starts), comm.size)
            ends = {k: self._descend_roughly(problem, parameters, starts[k]) for k in mine}
        ends = {k: end for part in comm.allgather(ends) for k, end in part.items()}
        return np.array([ends[k] for k in range(len(starts))])

    def _descend_roughly(
        self, problem: LeastSquares, parameters: Parameters, theta: Floats
    ) -> Floats:
        """Return the score and the noise level where a descent ends, theta and its Hessian.

        While the growth is far off, the misfit passes for noise, which makes both penalties stiff
        and the basin wide. Each round loosens them.
        """
        prior, penalty, levels = parameters.prior(), None, [math.inf]
        for number in range(_ROUGH_ROUNDS + 1):
            blocks = operators(problem, parameters, theta)
            normal = problem.normal(blocks)
            fit = fit_even(
                normal, penalty or problem.first_penalty(normal), 3 if penalty is None else 2
            )
            penalty = fit.penalty
            if number >= 2:
                fit = fit_shaped(normal, fit, problem.meshes, passes=2)[0]
            profile = Profile(problem, parameters, fit.penalty, fit.level).start(
                theta, blocks, normal
            )
            slope, curvature = profile.derivatives(theta)
            growth = parameters.likeliest(prior, theta, slope, curvature)
            prior = growth.penalty if number else prior
            levels.append(fit.level)
            done = number >= 2 and newton_gain(profile, prior, theta) < 10
            if done or number == _ROUGH_ROUNDS or (number > 2 and levels[-1] > 0.9 * levels[-2]):
                break
            theta = self.descent.solve(MPI.COMM_SELF, profile, prior, theta, 5.0, 5)
        score = evidence(normal, fit, growth, theta)
        return np.concatenate([[score, fit.level], theta, prior.added_to(curvature).ravel()])


def evidence(normal: Normal, fit: LinearFit, growth: LinearFit, theta: Floats) -> float:
    """Return -2 log of the evidence, with the state and theta integrated out."""
    volumes = sum(part.log_det - part.penalty.log_det() for part in (fit, growth))
    return normal.count * math.log(fit.level) + growth.penalty(theta) + volumes
