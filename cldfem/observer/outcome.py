"""From the iterates of a solve to its result, with the reasons to doubt it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)

# isort: split
from dolfinx import fem

from cldfem._types import Floats
from cldfem.observer import doubts
from cldfem.observer.calibration import Calibration
from cldfem.observer.domain import Domain, graded
from cldfem.observer.history import History
from cldfem.observer.iteration import Iterates
from cldfem.observer.model import BatchModel
from cldfem.observer.observability import MOST_CONFUSION, assess, find_twins, lookalikes
from cldfem.observer.rates import Rates
from cldfem.observer.residuals import Residuals
from cldfem.observer.shapes import Shape


def table_radii(bounds: tuple[float, float], cells: int) -> Floats:
    """Return the radii on which PSDs are tabulated, fine enough to follow a shifted state."""
    return graded(*bounds, 2 * cells)


@dataclass(frozen=True, eq=False)
class Attempt:
    """One solve for a given choice of frames and channels.

    Attributes:
        problems: For each frame "", or why it was left out.
        window: The channels that were fitted.
        domain: The nodes and shifts, with the fitted growth rates.
        iterates: What the solver went through.
        calibration: The weights and the penalty; None for the paper's iteration.
        rates: The growth factors, if they were fitted.
    """

    problems: np.ndarray
    window: slice
    domain: Domain
    iterates: Iterates
    calibration: Calibration | None
    rates: Rates | None


class Outcome:
    """An attempt, compared with the counts. Construction and ``history`` are collective."""

    def __init__(self, model: BatchModel, attempt: Attempt, counts: Floats) -> None:
        self._model, self._attempt = model, attempt
        self._states = attempt.iterates.states
        by_shape = model.counts(self._states[-1], attempt.domain)
        self._chords = by_shape[:, :, attempt.window].sum(axis=2)
        self._fitted = by_shape.sum(axis=0)
        if attempt.calibration is not None:
            self._fitted = np.maximum(self._fitted, 0)  # only rounding can make it negative
        used = attempt.problems == "", attempt.window
        self._used = np.zeros(counts.shape, dtype=bool)
        self._used[used] = True
        self.residuals = Residuals.of(counts[used], self._fitted[used], model.noise)

    def history(self, V: fem.FunctionSpace, shapes: Sequence[Shape], times: Floats) -> History:
        """Put the result together."""
        attempt, names = self._attempt, [shape.name for shape in shapes]
        rates, calibration, blank = attempt.rates, attempt.calibration, [math.nan] * len(names)
        radius = table_radii(attempt.domain.bounds, attempt.domain.cells)
        ambiguous, error = self._judge(shapes)
        level, deltas = math.nan, blank
        if calibration is not None:
            level = calibration.pilot.noise_level
            deltas = [float(calibration.pilot.penalty.delta[p].min()) for p in attempt.domain.parts]

        def by_name(values: Sequence[float] | Floats) -> dict[str, float]:
            return dict(zip(names, map(float, values), strict=True))

        return History(
            V=V,
            shapes=shapes,
            times=times,
            radius=radius,
            growth_factors=by_name(rates.factors if rates else np.ones(len(names))),
            _domain=attempt.domain,
            _state=self._states[-1],
            fitted=self._fitted,
            used=self._used,
            misfit=self.residuals.misfit,
            residuals=np.array(attempt.iterates.residuals),
            converged=attempt.iterates.converged,
            noise_level=level,
            delta=by_name(deltas),
            gain=attempt.iterates.gain,
            expected_error=error,
            growth_errors=by_name(rates.errors if rates else blank),
            _iterates=self._states,
            _doubts=list(self._doubts(shapes, times, radius, ambiguous, error)),
        )

    def _judge(self, shapes: Sequence[Shape]) -> tuple[bool, float]:
        """Return whether the split between the shapes is open, and the expected error."""
        model, calibration, rates = self._model, self._attempt.calibration, self._attempt.rates
        if calibration is None:
            case = assess(model.comm, shapes, model.responses, model.domain, model.edges)
            return case.confusion > MOST_CONFUSION, math.nan
        fits = calibration.pilot, calibration.even
        ambiguous, error = doubts.judge_split(*fits, self._attempt.domain)
        if rates is None:
            return ambiguous, error
        # Only growth tells lookalikes apart, so with a rate left open one may absorb the other.
        ambiguous |= any(rates.doubtful[[i, j]].any() for i, j in lookalikes(model.responses, 0.05))
        return ambiguous, math.sqrt(error**2 + rates.spread)

    def _doubts(
        self, shapes: Sequence[Shape], times: Floats, radius: Floats, ambiguous: bool, error: float
    ) -> Iterator[doubts.Doubt]:
        model, attempt, names = self._model, self._attempt, [shape.name for shape in shapes]
        twins = find_twins(shapes, model.responses, model.domain)
        yield from doubts.about_frames(attempt.problems, times)
        yield from doubts.about_split(twins, ambiguous, error)
        yield from doubts.about_fit(self.residuals, attempt.iterates.converged, attempt.rates)
        if attempt.rates:
            yield from doubts.about_rates(names, attempt.rates)
        yield (traces := doubts.about_traces(self._chords))
        coarse, shortest = radius[::2], model.edges[attempt.window.start]
        state = np.maximum(self._states[-1], 0)
        # The paper's iteration has no variances; its ripples are as high as they are deep.
        noise = np.full(len(state), max(-self._states[-1].min(), 0.0))
        if attempt.calibration is not None:
            noise = np.sqrt(attempt.calibration.pilot.variance)
        for index, shape in enumerate(shapes):
            tables = [attempt.domain.density(z, index, slice(None), coarse) for z in (state, noise)]
            where = doubts.only(index, len(shapes)) & np.logical_not(traces.where)
            yield from doubts.about_range(shape, coarse, tables[0], tables[1], shortest, where)
