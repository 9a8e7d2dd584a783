"""The search for what is unknown of the growth, and the direct fit at the growth that it finds.

The misfit has local minima, so a rough model is descended from several starts, which the ranks
share out. The best end is refined on the whole model, with the ranks sharing out the pools. If
that leaves more than noise, the search begins on the first frames alone, and takes in the later
ones bit by bit, which finds fast growth and many cycles.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cldfem._petsc import event
from cldfem._types import Floats
from cldfem.estimation.descent import Descent, newton_gain
from cldfem.estimation.steps import Steps
from cldfem.observer.characteristics import Growth
from cldfem.observer.estimate import Estimate
from cldfem.observer.fit import LeastSquares
from cldfem.observer.frames import Pools
from cldfem.observer.growth import Parameters
from cldfem.observer.profile import Profile, operators
from cldfem.observer.shapes import FEWEST_POOLS, Model
from cldfem.observer.survey import ROUGH_CELLS, ROUGH_CHANNELS, ROUGH_POOLS, Start, Survey, evidence

_FEWEST_COEFFICIENTS, _MOST_COEFFICIENTS, _MOST_ROUNDS = 22, 88, 8
_ALIKE = 12.0  # a difference of -2 log evidence within which another end is a rival
# Noise levels over the frames' own scatter: of a good fit, and of one that is not worth refining.
_GOOD, _HOPELESS = 1.5, 10.0
_FEWEST_FRAMES, _EXTENSION = 10, 1.35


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
            rough, good = self._model.rough(ROUGH_CELLS, self._top), _GOOD * self._scatter
            starts = Survey(rough, self._descent, self._steps, good)
            ends, level = starts.run(self._frames, self._parameters, start)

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
        model = self._model.rough(ROUGH_CELLS, self._top)
        frames = self._frames.coarser(ROUGH_CHANNELS)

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

    def _refine(self, start: Start | None, steps: Steps) -> Estimate:
        """Descend on the whole model, with splines as large as the data ask for."""
        model, size = self._model, max(_FEWEST_COEFFICIENTS, start[0].coefficients if start else 0)
        level = math.inf
        while True:
            parameters = self._parameters(size, self._frames)
            theta = parameters.constant(0.01) if start is None else parameters.like(*start)
            # A factor leaves the meshes as they are for the given rate.
            growths = parameters.growths(theta) if any(model.loose) else self._given
            fewest = ROUGH_POOLS if self._ongoing else FEWEST_POOLS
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
                score=evidence(calibration.normal, fit, growth, theta),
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
        paths = meshes.paths(parameters.growths(theta))
        radius = np.concatenate([path.at(now).radius[0] for path in paths])
        return np.asarray(radius < meshes.seeds[0] + meshes.young)
