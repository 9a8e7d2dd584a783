"""From the user's start to the best minimum: screen other starts, descend from a few, polish."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from cldfem._types import Floats
from cldfem.errors import SolverError
from cldfem.estimation.steps import Steps
from cldfem.kinetics.descent import Descent, End
from cldfem.kinetics.misfit import Misfit, Term
from cldfem.kinetics.parameters import Coordinates
from cldfem.kinetics.sharing import Prediction, Simulate, Teams

_WAVES = 3  # of two starts each, until the best minimum has been reached twice
_ROUGH, _FINE = 0.5, 0.01  # the distances at which a search's descent stops, and the last one
_AS_GOOD = 5.0  # a difference of the objective that the noise could make
_APART = 0.1  # in a coordinate, for another minimum


@dataclass(frozen=True)
class Minimum:
    """The best point.

    Attributes:
        terms: Of each series there.
        predictions: Of each run there, with their details.
        rivals: Other points that fit about as well.
        searched: The end of the descent from each start.
    """

    end: End
    terms: list[Term]
    predictions: list[Prediction]
    rivals: list[Floats]
    searched: list[End]


@dataclass(frozen=True)
class Search:
    """A fit's way to its minimum. Its methods are collective.

    Attributes:
        teams: Whose models are the runs, and then maybe their cheap likenesses for the search.
        runs: How many runs there are.
        steps: Records and reports the progress.
        step: Of the differences.
    """

    coordinates: Coordinates
    teams: Teams
    runs: int
    steps: Steps
    petsc_options: Mapping[str, Any] | None
    step: float

    def at_start(self) -> float:
        """Return the search's objective at the user's start."""
        start = np.zeros(self.coordinates.size)
        return self._led(lambda team: self._misfit(team, rough=True).value(start))  # type: ignore[no-any-return]

    def solve(self, starts: int | None) -> Minimum:
        """Descend from so many ``starts``; by default from 2, and from up to 6 if they disagree."""
        scattered = sum(p.scattered for p in self.coordinates.parameters)
        points = self.coordinates.scatter(max(2 * scattered + 4, 2 * (starts or 0)))
        values = self.steps.step("starts tried", 1, 1, lambda: self._led(self._screen, points))
        best = [i for i in np.argsort(values, kind="stable") if math.isfinite(values[i])]
        # The user's start may be a poor fit, and yet lie in the right valley.
        queue = points[sorted(best, key=lambda i: i != 0)]
        size = starts or 2
        ends: list[End] = []
        for wave in range(1 if starts else _WAVES):
            if len(some := queue[wave * size : (wave + 1) * size]):
                rows = self.steps.step("search", wave + 1, _WAVES, partial(self._wave, some, wave))
                ends += [End(row[4:], row[0], row[1], row[2], int(row[3])) for row in rows]
            if len(_as_good(ends)) > 1:
                break
        return self._led(self._polish, ends)  # type: ignore[no-any-return]

    def _led(self, job: Callable[..., Any], *arguments: Any) -> Any:
        return self.teams.run([lambda team: job(team, *arguments)])[0]

    def _misfit(self, team: Simulate, *, rough: bool) -> Misfit:
        models = list(enumerate(self.teams.models))
        chosen = models[-self.runs :] if rough else models[: self.runs]
        return Misfit(self.coordinates, dict(chosen), team, self.step)

    def _screen(self, team: Simulate, points: Floats) -> Floats:
        misfit = self._misfit(team, rough=True)
        values = misfit.values(points)
        if not np.isfinite(values).any():
            raise SolverError(
                f"the model fails at the start, and at {len(points) - 1} points around it: "
                f"{misfit.failures[0]}"
            )
        return values

    def _wave(self, points: Floats, wave: int) -> Floats:
        def descend(number: int, start: Floats, team: Simulate) -> Floats:
            end = self._descend(self._misfit(team, rough=True), start, _ROUGH, f"start {number}")
            return np.array([end.value, end.distance, end.inflation, end.iterations, *end.x])

        jobs = [partial(descend, 2 * wave + i + 1, x) for i, x in enumerate(points)]
        return np.array(self.teams.run(jobs, self.runs))

    def _descend(self, misfit: Misfit, start: Floats, tolerance: float, name: str) -> End:
        root = self.teams.comm.rank == 0
        mine = Steps(MPI.COMM_SELF, self.steps.store if root else None).within(name)

        def progress(done: int, most: int) -> None:
            if root:
                self.steps.tell(f"{name}, iterations used of those allowed", done, most)

        return Descent(misfit, mine).solve(start, tolerance, self.petsc_options, progress)

    def _polish(self, team: Simulate, searched: list[End]) -> Minimum:
        """Descend with the whole model, from each distinct point that did well in the search."""
        misfit, ends = self._misfit(team, rough=False), []
        for number, start in enumerate(_distinct(_as_good(searched))[:2]):
            ends.append(self._descend(misfit, start.x, _FINE, f"fit {number + 1}"))
        if not (good := _distinct(_as_good(ends))):
            misfit.value(ends[0].x)
            raise SolverError(f"the model fails at the best point found: {misfit.failures[-1]}")
        x = good[0].x
        terms, runs = misfit.terms(x), misfit.predictions(x, detailed=True)
        if failure := next((run.failure for run in runs if run.failure), ""):
            raise SolverError(f"the model fails at the best point found: {failure}")
        runs = [replace(run, steps=None) for run in runs]
        return Minimum(good[0], terms, runs, [end.x for end in good[1:]], searched)


def _as_good(ends: Sequence[End]) -> list[End]:
    """Return the best end, and those that the noise does not tell from it."""
    ends = sorted(ends, key=lambda end: end.value)
    return [end for end in ends if end.value - ends[0].value < _AS_GOOD * ends[0].inflation]


def _distinct(ends: Sequence[End]) -> list[End]:
    kept: list[End] = []
    for end in ends:
        if all(np.abs(end.x - other.x).max() > _APART for other in kept):
            kept.append(end)
    return kept
