"""Simulations shared out over groups of ranks, at the word of a leader.

A fit's decisions take no time beside its simulations. So one rank of a team makes them, and the
path of a fit depends neither on the number of ranks nor on the rounding of their processors.
"""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np
from mpi4py import MPI

from cldfem._types import Floats
from cldfem.errors import CldfemError, CldfemWarning, InputError
from cldfem.kinetics.series import Series
from cldfem.parallel import RankGroups, collective

T = TypeVar("T")
# What a model may raise at a trial point. Anything else is a mistake in its code.
_FAILURES = (CldfemError, ArithmeticError, ValueError, RuntimeError)


class MisuseError(InputError):
    """A fault of a model that no other values of the parameters would mend."""


@dataclass(frozen=True)
class Prediction:
    """One simulation of a run.

    Attributes:
        values: What each of its series should read.
        steps: What lets a neighbouring simulation take the same steps.
        failure: Why there are no values.
        details: Whatever more the results need.
    """

    values: Sequence[Floats] = ()
    steps: Any = None
    failure: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)


class Model(Protocol):
    """One run, as a function of the parameters.

    Attributes:
        series: What was measured in it.
        reads: The names of the parameters that it depends on.
    """

    series: Sequence[Series]
    reads: Collection[str]

    def predict(self, values: Mapping[str, float], steps: Any, detailed: bool) -> Prediction:
        """Simulate. Collective on the group."""


@dataclass(frozen=True)
class Task:
    """A call of ``predict``, on the model of this index."""

    model: int
    values: Mapping[str, float]
    steps: Any = None
    detailed: bool = False


Simulate = Callable[[Sequence[Task]], list[Prediction]]


class Teams:
    """Runs jobs that ask for simulations.

    Args:
        comm: All ranks.
        groups: Of these; each group runs one simulation at a time.
        models: Built on this rank's group.
    """

    def __init__(self, comm: MPI.Intracomm, groups: RankGroups, models: Sequence[Model]) -> None:
        self.comm, self.models, self._groups = comm, models, groups
        firsts = comm.allgather(groups.comm.rank == 0)
        self._group = sum(firsts[: comm.rank + 1]) - 1

    def run(self, jobs: Sequence[Callable[[Simulate], T]], runs: int = 1) -> list[T]:
        """Return what each job returns, on every rank. Collective.

        A job is called on one rank; the first on rank 0. There are as many teams as can give a
        group to each of ``runs``.
        """
        count = max(min(len(jobs), self._groups.count // runs), 1)
        place, index = divmod(self._group, count)
        size = len(range(index, self._groups.count, count))
        team = self.comm.Split(index, self.comm.rank)

        def simulate(tasks: Sequence[Task] | None) -> Any:
            if (tasks := team.bcast(tasks)) is None:
                return None
            with collective(team):
                mine = {i: self._predict(tasks[i]) for i in range(place, len(tasks), size)}
            parts = team.gather(mine if self._groups.comm.rank == 0 else {}) or []
            found = {i: prediction for part in parts for i, prediction in part.items()}
            return [found[i] for i in sorted(found)]

        results = {}
        try:
            with collective(self.comm):
                if team.rank == 0:
                    try:
                        results = {i: jobs[i](simulate) for i in range(index, len(jobs), count)}
                    except Exception:
                        simulate(None)
                        raise
                    simulate(None)
                else:
                    _serve(simulate)
        finally:
            team.Free()
        merged = {i: result for part in self.comm.allgather(results) for i, result in part.items()}
        return [merged[i] for i in range(len(jobs))]

    def _predict(self, task: Task) -> Prediction:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                # The doubts about the last simulation are among its details.
                warnings.simplefilter("ignore", CldfemWarning)
                with collective(self._groups.comm):
                    found = self.models[task.model].predict(task.values, task.steps, task.detailed)
        except MisuseError:
            raise
        except _FAILURES as error:
            return Prediction(failure=str(error) or type(error).__name__)
        if not all((np.abs(values) < 1e150).all() for values in found.values):
            return Prediction(failure="its results are not finite")
        return found


def _serve(simulate: Callable[[None], Any]) -> None:
    """Work until the leader is done. An error reaches it too, and it then says so."""
    while True:
        try:
            if simulate(None) is None:
                return
        except Exception:
            continue
