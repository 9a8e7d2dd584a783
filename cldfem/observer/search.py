"""The search for what is unknown of the growth, and the direct fit at the growth that it finds.

The misfit has local minima, so a rough model is descended from several starts, which the ranks
share out. The best end is refined on the whole model, with the ranks sharing out the pools. If
that leaves more than noise, the search begins on the first frames alone, and takes in the later
ones bit by bit, which finds fast growth and many cycles.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from cldfem._petsc import event
from cldfem._types import Floats
from cldfem.estimation.descent import Descent, newton_gain
from cldfem.estimation.evidence import LinearFit, Normal
from cldfem.estimation.steps import Steps
from cldfem.observer.characteristics import Growth
from cldfem.observer.fit import LeastSquares, fit_even, fit_shaped
from cldfem.observer.frames import Pools
from cldfem.observer.growth import Estimate, Parameters, Profile, operators
from cldfem.observer.shapes import FEWEST_POOLS, Model
from cldfem.observer.state import Meshes
from cldfem.parallel import collective, share

_ROUGH_POOLS, _ROUGH_CHANNELS, _ROUGH_CELLS, _ROUGH_COEFFICIENTS = 20, 32, 40, 14
_CONSTANT_RATES = (-0.4, 0.05, 0.2, 0.45, 0.9)  # of the span of radii in one batch
_MOST_RANKED, _WAVES, _ROUGH_ROUNDS = 64, (4, 2, 2, 2), 6
_FEWEST_COEFFICIENTS, _MOST_COEFFICIENTS, _MOST_ROUNDS = 22, 88, 8
# Differences of -2 log evidence: within which a rough end is refined too, and then is a rival.
_CLOSE, _ALIKE = 40.0, 12.0
# Noise levels over the frames' own scatter: of a good fit, and of one that is not worth refining.
_GOOD, _HOPELESS = 1.5, 10.0
_FEWEST_FRAMES, _EXTENSION = 10, 1.35

Start = tuple[Parameters, Floats]


class Search:
    """Fits a model to frames. Every method is collective.

    Args:
        model: The model.
        given: What is given of the growth.
        frames: The frames, or pools of them.
        descent: The solver.
        steps: Keeps the finished steps.
        ongoing: Whether the batch goes on, so that the youngest crystals are yet to be seen.
    """

    def __init__(
        self,
        model: Model,
        given: Sequence[Growth],
        frames: Pools,
        descent: Descent,
        steps: Steps,
        ongoing: bool = False,
    ) -> None:
        self._model, self._given, self._frames = model, given, frames
        self._descent, self._steps, self._ongoing = descent, steps, ongoing
        self._top = model.top(frames) if any(model.loose) else model.bounds[1]

    def run(self, start: Start | None = None, *, survey: bool = True) -> Estimate:
        """Return the best fit; without ``survey``, the one that ``start`` leads to."""
        if not (survey and any(self._model.loose) and np.ptp(self._frames.middle) > 0):
            return self._refine(start, self._steps.within("best"))
        with event("CLDGrowth"):
            ends, level = self._survey(start)

        def refined(ends: Sequence[Start], name: str) -> list[Estimate]:
            return [
                self._refine(end, self._steps.within(f"{name}{k}")) for k, end in enumerate(ends)
            ]

        fits = refined(ends, "end") if level < _HOPELESS * self._scatter else []
        if not any(map(self._is_good, fits)):
            further = refined(self._extend(), "extended")
            if not fits and not any(map(self._is_good, further)):
                fits = refined(ends[:1], "end")
            fits += further
        best, *others = sorted(fits, key=lambda fit: fit.score)
        if others and others[0].score < best.score + _ALIKE:
            return replace(best, rival=(others[0].parameters, others[0].theta))
        return best

    @cached_property
    def _scatter(self) -> float:
        return self._frames.scatter(self._model.noise)

    def _is_good(self, estimate: Estimate) -> bool:
        return estimate.calibration.fit.level < _GOOD * self._scatter

    def _extend(self) -> list[Start]:
        """Return the growth that the first frames lead to, if they can be fitted."""
        model, frames = (
            self._model.rough(_ROUGH_CELLS, self._top),
            self._frames.coarser(_ROUGH_CHANNELS),
        )

        def first(count: int) -> "Search":
            part, clock = frames.part(slice(0, count)), self._given[0].clock
            given = [
                growth.on(clock[: np.searchsorted(clock, part.times.max()) + 2])
                for growth in self._given
            ]
            search = Search(model, given, part, self._descent, self._steps.within(f"first{count}"))
            search._scatter = self._scatter
            return search

        count = len(frames) // 4
        if count < _FEWEST_FRAMES:
            return []
        estimate = first(count).run()
        while estimate.calibration.fit.level < _HOPELESS * self._scatter:
            start, count = (estimate.parameters, estimate.theta), round(_EXTENSION * count)
            if count > 0.95 * len(frames):
                return [start]
            estimate = first(count).run(start, survey=False)
        return []

    def _parameters(self, size: int, pools: Pools) -> Parameters:
        model = self._model
        scaled = pools.middle if model.percent else None
        return Parameters(
            model.shapes, self._given, model.bounds, self._top, model.fit_growth, size, scaled
        )

    def _survey(self, known: Start | None) -> tuple[list[Start], float]:
        """Return the rough model's best end, another if one comes close, and the noise level."""
        model, frames = self._model.rough(_ROUGH_CELLS, self._top), self._frames
        elapsed = (frames.middle - frames.middle[0]) / np.ptp(frames.middle)
        pools = frames.joined(_ROUGH_POOLS, elapsed, 1).coarser(_ROUGH_CHANNELS)
        parameters = self._parameters(_ROUGH_COEFFICIENTS, pools)
        growths = parameters.growths(parameters.constant(0.3))
        meshes = Meshes.create(growths, model.reach, model.cells, model.residence, model.loose)
        problem = LeastSquares(
            MPI.COMM_SELF, model.responses, meshes, pools, model.noise, model.background
        )
        queue = list(self._steps.step("ranking", 1, 1, partial(self._rank, problem, parameters)))
        queue = queue if known is None else [parameters.like(*known), *queue]
        size, swapped = parameters.size, math.inf
        ends = np.empty((0, 2 + size + size**2))
        for number, count in enumerate(_WAVES, 1):
            starts, queue = queue[:count], queue[count:]
            wave = partial(self._wave, problem, parameters, starts)
            ends = np.vstack([ends, self._steps.step("survey", number, len(_WAVES), wave)])
            ends = ends[np.argsort(ends[:, 0], kind="stable")]
            (score, level), thetas, swaps = ends[0, :2], ends[:, 2 : size + 2], []
            if score < swapped - _CLOSE:
                # A false minimum often gives each shape the growth of another.
                for swap in parameters.swapped(thetas[0]):
                    distances = np.abs(thetas - swap).mean(axis=1)
                    swaps += [swap] if distances.min() > 0.5 * distances[0] else []
                swapped, queue = score, swaps + queue
            if not queue or (level < _GOOD * self._scatter and not swaps):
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
        starts, comm = np.array([parameters.constant(row) for row in rates]), self._model.comm
        with collective(comm):
            normal = problem.normal(operators(problem, parameters, parameters.constant(0.2)))
            even = fit_even(normal, problem.first_penalty(normal), 3)
            profile = Profile(problem, parameters, even.penalty, even.level)
            values = [profile(theta) for theta in starts[share(len(starts), comm)]]
        return starts[np.argsort(np.concatenate(comm.allgather(values)), kind="stable")]

    def _wave(self, problem: LeastSquares, parameters: Parameters, starts: list[Floats]) -> Floats:
        comm = self._model.comm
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
            theta = self._descent.solve(MPI.COMM_SELF, profile, prior, theta, 5.0, 5)
        score = _score(normal, fit, growth, theta)
        return np.concatenate([[score, fit.level], theta, prior.added_to(curvature).ravel()])

    def _refine(self, start: Start | None, steps: Steps) -> Estimate:
        """Descend on the whole model, with splines as large as the data ask for."""
        model, size = self._model, max(_FEWEST_COEFFICIENTS, start[0].coefficients if start else 0)
        level = math.inf
        while True:
            parameters = self._parameters(size, self._frames)
            theta = parameters.constant(0.01) if start is None else parameters.like(*start)
            # A factor leaves the meshes as they are for the given rate.
            growths = parameters.growths(theta) if any(model.loose) else self._given
            fewest = _ROUGH_POOLS if self._ongoing else FEWEST_POOLS
            problem = model.least_squares(
                growths, self._frames, 2 * size if any(model.loose) else fewest
            )
            parameters, rough = self._parameters(size, problem.pools), (parameters, theta)
            estimate = self._settle(
                problem, parameters, parameters.like(*rough), steps.within(str(size))
            )
            start, size = (parameters, estimate.theta), 2 * size
            most = min(_MOST_COEFFICIENTS, len(self._frames))
            before, level = level, estimate.calibration.fit.level
            if estimate.freedom < size / 3 or size > most or level > 0.8 * before:
                return estimate

    def _settle(
        self, problem: LeastSquares, parameters: Parameters, theta: Floats, steps: Steps
    ) -> Estimate:
        """Choose the weights and both penalties, and descend, until that gains nothing."""
        size, made = parameters.size, dict[bytes, Estimate]()

        def tell(stage: int) -> None:
            if not size:  # else the rounds are told
                steps.tell("direct fit", stage, 3)

        def advance(record: Floats, limit: float) -> Floats:
            theta, prior = record[1 : size + 1], parameters.prior(record[size + 1 :])
            blocks = operators(problem, parameters, theta)
            calibration = problem.calibrate(
                blocks, parameters.scale(theta), self._young(problem, parameters, theta), tell
            )
            parts, fit = (problem, parameters, theta, blocks, calibration), calibration.fit
            if not size:
                made[b""] = Estimate(*parts, np.empty((0, 0)), np.empty((len(fit.z), 0)))
                return record
            with event("CLDGrowth"):
                profile = Profile(problem, parameters, fit.penalty, fit.level)
                slope, curvature = profile.start(theta, blocks, calibration.normal).derivatives(
                    theta
                )
                growth = parameters.likeliest(prior, theta, slope, curvature)
                prior, gain = growth.penalty, newton_gain(profile, growth.penalty, theta)
                if gain > limit:
                    end = self._descent.solve(problem.comm, profile, prior, theta, 0.3, 6)
                    gain = profile(theta) + prior(theta) - profile(end) - prior(end)
                    # Where the model misses the data anyway, small gains are not worth their time.
                    gain *= fit.level < _GOOD * self._scatter or gain > 0.1 * problem.count
                    return np.concatenate([[gain], end, parameters.deltas(prior)])
            values, vectors = np.linalg.eigh(prior.added_to(curvature))
            made[b""] = Estimate(
                *parts,
                spread=(vectors / np.sqrt(np.abs(values))).T,
                sensitivity=profile.sensitivity,
                score=_score(calibration.normal, fit, growth, theta),
                freedom=max(
                    [growth.freedom[p].sum() for p in parameters.splines.values()], default=0
                ),
                settled=gain < 10 + size / 2,
            )
            return np.append(0.0, record[1:])

        record = np.concatenate([[0.0], theta, parameters.deltas(parameters.prior())])
        for number in range(1, _MOST_ROUNDS + 1 if size else 0):
            record = steps.step("descent", number, _MOST_ROUNDS, partial(advance, record, 0.5))
            if record[0] < 2 + size / 5:
                break
        if not made:
            advance(record, math.inf)
        return made[b""]

    def _young(
        self, problem: LeastSquares, parameters: Parameters, theta: Floats
    ) -> np.ndarray | None:
        if not self._ongoing:
            return None
        meshes, now = problem.meshes, self._frames.times.max(keepdims=True)
        paths = [meshes.follow(*pair) for pair in enumerate(parameters.growths(theta))]
        radius = np.concatenate([path.at(now).radius[0] for path in paths])
        return np.asarray(radius < meshes.seeds[0] + meshes.young)


def _score(normal: Normal, fit: LinearFit, growth: LinearFit, theta: Floats) -> float:
    """Return -2 log of the evidence, with the state and theta integrated out."""
    volumes = sum(part.log_det - part.penalty.log_det() for part in (fit, growth))
    return normal.count * math.log(fit.level) + growth.penalty(theta) + volumes
