"""The step in size at every place: the population balance's own terms, on blocks of places."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from cldfem._petsc import Options, Owner, check_converged
from cldfem._types import Floats
from cldfem.balance import limiter, steps
from cldfem.balance.breakage import Daughters
from cldfem.balance.field.block import BlockEquations
from cldfem.balance.field.laws import FieldRate
from cldfem.balance.field.places import Places
from cldfem.balance.grid import COUNTERS, DISSOLVED, ESCAPED, GROWN_R3
from cldfem.balance.rates import refresh_alike
from cldfem.balance.state import Cells
from cldfem.errors import InputError, SolverError
from cldfem.parallel import collective

_BLOCK = 50_000  # unknowns, so that the stages of a step stay in the cache
_BLOCK_PAIRS = 200_000
# A step times a term's frequency. Stability bounds that of growth, and accuracy the others'.
_COURANT = {"growth": 2.0, "nucleation": 1.0, "agglomeration": 0.25, "breakage": 0.25}
_METHODS = ("4", "3", "3bs", "5f", "5dp", "5bs", "6vr", "7vr", "8vr")  # stable at those steps


class SizeStep(Owner):
    """Advances an array by size and place, with one small TS for block after block.

    All places take the same sub-steps, so that no result depends on the blocks or the ranks.
    Everything is collective.

    Args:
        places: The vessel.
        cells: The radius mesh.
        laws: The user's, by the name of the term.
        daughters: For ``Breakage``.

    Attributes:
        ts: The ``PETSc.TS``.
    """

    def __init__(
        self,
        places: Places,
        cells: Cells,
        laws: Mapping[str, Any],
        daughters: Daughters,
    ) -> None:
        self._places, self._grid = places, cells.grid
        grid = cells.grid
        self.rates = {kind: FieldRate(kind, law, places, cells) for kind, law in laws.items()}
        width = _BLOCK_PAIRS * 2 // grid.size**2 if "agglomeration" in laws else _BLOCK // grid.size
        blocks = -(-places.count // max(width, 8))
        self._width = -(-places.count // blocks) if blocks else 1
        self._block: Floats = np.zeros((grid.size + COUNTERS, self._width))
        with collective(places.comm):
            self._equations = BlockEquations(grid, self.rates, daughters, self._width)
        self._vector = self._own(PETSc.Vec().createWithArray(self._block, comm=MPI.COMM_SELF))
        self.ts = self._own(PETSc.TS().create(MPI.COMM_SELF))

    def configure(self, options: Options) -> None:
        """Set the TS up, or refuse the user's options. Not collective."""
        ts = self.ts
        ts.setOptionsPrefix(options.prefix)
        ts.setType("rk")
        # Beside the error of straight lines in the radius, that of the third order is small.
        plain = self._grid.degree < 2 and self.rates.keys() <= {"growth", "nucleation"}
        ts.setRKType("3" if plain else "4")
        ts.setRHSFunction(self._equations.rate, self._own(self._vector.duplicate()))
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setTimeStep(1e300)
        with options:
            ts.setFromOptions()
        self._longest = ts.getTimeStep()
        adapts = options.user.get("ts_adapt_type", "none") != "none"
        ends = options.user.keys() & {"ts_max_time", "ts_max_steps", "ts_init_time"}
        if ts.getType() != "rk" or ts.getRKType() not in _METHODS or adapts or ends:
            raise InputError(
                "all places of a field take the same explicit steps in size, as far as advance "
                "says: -ts_type must be rk, -ts_adapt_type none, and -ts_rk_type one of "
                + ", ".join(_METHODS)
            )
        if not self._longest > 0:
            raise InputError(f"the time step must be positive, not {self._longest:g}")

    def refresh(self, t: float) -> None:
        """Read the user's coefficients anew, at the start of a call."""
        for rate in self.rates.values():
            rate.refresh()
        refresh_alike([rate.rate for rate in self.rates.values()], t, self._places.comm)

    def stable(self, psi: Floats, t: float, backwards: bool = False) -> float:
        """Return the longest sub-step at a time."""
        envelope = self._envelope(psi, backwards)
        with collective(self._places.comm):
            return self._stable(envelope, t, t, backwards)

    def advance(
        self,
        psi: Floats,
        start: float,
        stop: float,
        *,
        limited: bool = True,
        births: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Advance ``psi`` in place; back in time, by reversed growth alone.

        Args:
            psi: The PSDs, by size and place.
            start: Their time.
            stop: The time to reach.
            limited: Whether to make them non-negative.
            births: By place, a rate of nucleation to add.

        Returns:
            This rank's share of the counters' integrals; and by place, the sum of r^3 that was
            taken from the solution or, back in time, the number that has left through r_min.
        """
        places, equations, size = self._places, self._equations, self._grid.size
        totals, by_place = np.zeros(COUNTERS), np.zeros(places.count)
        equations.backwards = backwards = stop < start
        if start == stop or not (self.rates or births is not None):
            return totals, by_place
        envelope = self._envelope(psi, backwards)
        new, counted = self._block[:size], self._block[size:]
        order, cubes = equations.order(places.count), self._grid.moment_weights(3)
        with collective(places.comm), _unbuffered():
            times = self._plan(envelope, start, stop)
            for first in range(0, places.count, self._width):
                # The last block is filled up with copies of its last place.
                part = order.take(np.arange(first, first + self._width), mode="clip")
                count, counted[:] = min(self._width, places.count - first), 0
                psi.take(part, axis=1, out=new, mode="clip")
                equations.select(part, births)
                self._solve(times)
                number, held = self._grid.weights @ new, cubes @ new
                if not math.isfinite(counted.sum() + held.sum()):
                    raise SolverError(f"the field's step in size blew up after time {start:g}")
                if limited:
                    limiter.limit(self._grid, new)
                    counted[GROWN_R3] += cubes @ new - held
                    if number.min() < 0:  # more than all crystals were counted as they left
                        end = np.where(counted[DISSOLVED] > counted[ESCAPED], DISSOLVED, ESCAPED)
                        counted[end, np.arange(self._width)] += np.minimum(number, 0)
                part = part[:count]
                psi[:, part] = new[:, :count]
                totals += counted[:, :count] @ places.volume[part]
                by_place[part] = counted[DISSOLVED if backwards else GROWN_R3, :count]
        return totals, by_place

    def _solve(self, times: list[float]) -> None:
        ts = self.ts
        for now, then in pairwise(times):
            ts.setTime(now)
            ts.setTimeStep(then - now)
            ts.setMaxTime(1e300)
            ts.setStepNumber(0)
            ts.setMaxSteps(1)
            ts.restartStep()
            ts.solve(self._vector)
            if failure := self._equations.failure:
                self._equations.failure = None
                raise failure
            check_converged(ts, "the field's step in size")

    def _envelope(self, psi: Floats, backwards: bool) -> Floats:
        """The largest density of each size, which only agglomeration needs."""
        if backwards or "agglomeration" not in self.rates:
            return np.zeros(len(psi))
        return self._places.largest(psi.max(axis=1, initial=0))

    def _stable(self, envelope: Floats, start: float, t: float, backwards: bool) -> float:
        for rate in self.rates.values():
            rate.block = rate.largest
        active = self._equations.terms
        if backwards:
            active = {kind: term for kind, term in active.items() if kind == "growth"}
        elif "nucleation" in active:
            born = active["nucleation"].rate(t, envelope)[: len(envelope)]
            envelope = envelope + abs(t - start) * np.abs(born)
        frequency = sum(x.frequency(t, envelope) / _COURANT[k] for k, x in active.items())
        return 1 / frequency if frequency > 0 else math.inf

    def _plan(self, envelope: Floats, start: float, stop: float) -> list[float]:
        """The ends of the sub-steps. Back in time they are those of the way there, negated."""
        first, last = sorted((start, stop))
        rates, times = [rate.rate for rate in self.rates.values()], [first]

        def stable(t: float) -> float:
            return self._stable(envelope, first, t, stop < start)

        longest = self._longest
        if {"agglomeration", "nucleation"} <= self.rates.keys():
            longest = min(longest, stable(last))  # by when the nuclei have gathered
        while times[-1] < last:
            if last - first > steps.MAX_STEPS * (length := min(longest, stable(times[-1]))):
                raise steps.too_many((last - first) / length, length, times[-1])
            times.append(steps.end_of_step(times[-1], last, longest, stable, rates))
        return times if start < stop else [-t for t in reversed(times)]


@contextmanager
def _unbuffered() -> Iterator[None]:
    """Keep NumPy from copying a block's rows into its buffer, as it does when it broadcasts."""
    before = np.setbufsize(256)
    try:
        yield
    finally:
        np.setbufsize(before)
