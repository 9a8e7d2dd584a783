"""The negative log-likelihood of all runs, and its derivatives by differences."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cldfem._types import Floats
from cldfem.kinetics.parameters import Coordinates
from cldfem.kinetics.persistence import Persistence, persistence
from cldfem.kinetics.series import Comparison, Series
from cldfem.kinetics.sharing import Model, Prediction, Simulate, Task

STEP = 1e-4  # of a difference, in the coordinates


@dataclass(frozen=True)
class Term:
    """One series at a point: its part of the gradient and of the Hessian, and its residuals.

    ``pull`` is how far its ``doubt`` moves the gradient.
    """

    found: Comparison
    gradient: Floats
    hessian: Floats
    pull: Floats
    persistence: Persistence


class Misfit:
    """The objective over the coordinates, on a team's leader.

    Args:
        coordinates: Of the parameters.
        models: The runs, by their index among the team's.
        simulate: The team's.
        step: Of the differences.

    Attributes:
        failures: Why the model failed, at each point where it did.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        models: Mapping[int, Model],
        simulate: Simulate,
        step: float,
    ) -> None:
        self.coordinates, self._models = coordinates, models
        self._simulate, self._step = simulate, step
        self.series: list[Series] = [each for model in models.values() for each in model.series]
        self.failures: list[str] = []
        self._last: tuple[bytes, list[Prediction]] = (b"", [])
        self._terms: tuple[bytes, list[Term]] = (b"", [])

    def values(self, points: Floats) -> Floats:
        """Return the objective at each row; infinity where a model fails."""
        found = self._simulate(self._tasks(points))
        return np.array([self._value(found[i :: len(points)]) for i in range(len(points))])

    def value(self, x: Floats) -> float:
        """Return the objective; infinity where a model fails."""
        return self._value(self.predictions(x))

    def predictions(self, x: Floats, *, detailed: bool = False) -> list[Prediction]:
        """Return each run's simulation."""
        if detailed or self._last[0] != x.tobytes():
            self._last = x.tobytes(), self._simulate(self._tasks(x[None], detailed))
        return self._last[1]

    def terms(self, x: Floats) -> list[Term]:
        """Return each series' term, at a point where no model fails."""
        if self._terms[0] != x.tobytes():
            terms = []
            runs = dict(zip(self._models, self.predictions(x), strict=True))
            moved = self._differences(x, runs)
            for index, base in runs.items():
                mine = [k for run, k in moved if run == index]
                for j, series in enumerate(self._models[index].series):
                    columns = [moved[index, k][j] for k in mine]
                    terms.append(_term(series, base.values[j], columns, mine, len(x)))
            self._terms = x.tobytes(), terms
        return self._terms[1]

    def _differences(
        self, x: Floats, runs: Mapping[int, Prediction]
    ) -> dict[tuple[int, int], list[Floats]]:
        """Differentiate each run by each parameter that it reads, in the steps that it took at x.

        Where a model fails on one side, the other serves. If both fail, the derivative is left out.
        """
        coordinates, moved = self.coordinates, {}
        forwards = np.where(x + self._step <= coordinates.upper, self._step, -self._step)
        left = [
            (index, k)
            for index, model in self._models.items()
            for k, name in enumerate(coordinates.names)
            if name in model.reads
        ]
        for steps in (forwards, -forwards):
            points = np.clip(x + np.diag(steps), coordinates.lower, coordinates.upper)
            left = [(i, k) for i, k in left if (i, k) not in moved and points[k, k] != x[k]]
            tasks = [Task(i, coordinates.named(points[k]), runs[i].steps) for i, k in left]
            for (i, k), found in zip(left, self._simulate(tasks), strict=True):
                if not found.failure:
                    pairs = zip(found.values, runs[i].values, strict=True)
                    moved[i, k] = [(new - old) / (points[k, k] - x[k]) for new, old in pairs]
        return moved

    def _tasks(self, points: Floats, detailed: bool = False) -> list[Task]:
        named = [self.coordinates.named(x) for x in points]
        return [Task(index, values, None, detailed) for index in self._models for values in named]

    def _value(self, runs: Sequence[Prediction]) -> float:
        if failure := next((run.failure for run in runs if run.failure), ""):
            self.failures.append(failure)
            return math.inf
        pairs = zip(self.series, (values for run in runs for values in run.values), strict=True)
        return sum(series.misfit(series.compare(values)) for series, values in pairs)


def _term(
    series: Series, values: Floats, columns: list[Floats], mine: list[int], size: int
) -> Term:
    found = series.compare(values)
    slope, curvature = series.derivatives(found, np.array([*columns, series.doubt(values)]))
    place = np.eye(size)[:, mine]
    gradient, pull = place @ slope[:-1], place @ curvature[-1, :-1]
    hessian = place @ curvature[:-1, :-1] @ place.T
    lasting = persistence(series.residuals(found), series.floor / found.level)
    return Term(found, gradient, hessian, pull, lasting)
