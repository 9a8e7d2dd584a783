"""The step in size at every place: the population balance's own terms, on blocks of places."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from cldfem._petsc import Options, Owner, check_converged
from cldfem._types import Floats
from cldfem.balance import steps, terms
from cldfem.balance.agglomeration import Agglomeration
from cldfem.balance.breakage import Breakage, Daughters
from cldfem.balance.field.laws import FieldRate
from cldfem.balance.field.places import Places
from cldfem.balance.field.positive import BlockLimiter
from cldfem.balance.grid import COUNTERS, DISSOLVED, GROWN_R3, SizeGrid
from cldfem.balance.state import Cells
from cldfem.errors import InputError, SolverError
from cldfem.parallel import collective

_BLOCK = 40_000  # unknowns, so that the stages of a step stay in the cache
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
        self.limit = BlockLimiter(grid)
        width = _BLOCK_PAIRS * 2 // grid.size**2 if "agglomeration" in laws else _BLOCK // grid.size
        blocks = -(-places.count // max(width, 8))
        self._width = -(-places.count // blocks) if blocks else 1
        self._block: Floats = np.zeros((grid.size + COUNTERS, self._width))
        with collective(places.comm):
            self._equations = _Equations(grid, self.rates, daughters)
        self._vector = self._own(PETSc.Vec().createWithArray(self._block, comm=MPI.COMM_SELF))
        self.ts = self._own(PETSc.TS().create(MPI.COMM_SELF))

    def configure(self, options: Options) -> None:
        """Set the TS up, or refuse the user's options. Not collective."""
        ts = self.ts
        ts.setOptionsPrefix(options.prefix)
        ts.setType("rk")
        ts.setRKType("4")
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

    def refresh(self) -> None:
        """Read the user's coefficients anew."""
        for rate in self.rates.values():
            rate.refresh()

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
        block, cubes = self._block, self._grid.moment_weights(3)
        with collective(places.comm):
            times = self._plan(envelope, start, stop)
            for first in range(0, places.count, self._width):
                part = slice(first, min(first + self._width, places.count))
                count = part.stop - first
                block[:size, :count], block[:size, count:], block[size:] = psi[:, part], 0, 0
                for rate in self.rates.values():
                    rate.block = self._column(rate.by_place[part])
                equations.births = None if births is None else self._column(births[part])
                self._solve(times)
                new, counted = block[:size], block[size:]
                if not math.isfinite(counted.sum() + (held := cubes @ new).sum()):
                    raise SolverError(f"the field's step in size blew up after time {start:g}")
                if limited:
                    new = self.limit(new)
                    counted[GROWN_R3] += cubes @ new - held
                psi[:, part] = new[:, :count]
                totals += counted[:, :count] @ places.volume[part]
                by_place[part] = counted[DISSOLVED if backwards else GROWN_R3, :count]
        return totals, by_place

    def _column(self, values: Floats) -> Floats:
        column = np.zeros((self._width, 1))
        column[: len(values), 0] = values
        return column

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
            rate.block = np.full((1, 1), rate.largest)
        active = self._equations.terms
        if backwards:
            active = {kind: term for kind, term in active.items() if kind == "growth"}
        elif "nucleation" in active:
            born = active["nucleation"].rate(t, envelope)[0, : len(envelope)]
            envelope = envelope + abs(t - start) * np.abs(born)
        frequency = sum(x.frequency(t, envelope[None]) / _COURANT[k] for k, x in active.items())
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


class _Equations:
    """The right-hand side on one block. It must not refer to the TS, or PETSc would keep that."""

    def __init__(
        self, grid: SizeGrid, rates: Mapping[str, FieldRate], daughters: Daughters
    ) -> None:
        if daughters is not None and "breakage" not in rates:
            raise InputError("daughters needs a rate of breakage")
        kinds: dict[str, Any] = {
            "growth": terms.Growth,
            "nucleation": terms.Nucleation,
            "agglomeration": Agglomeration,
            "breakage": lambda grid, law: Breakage(grid, law, daughters),
        }
        self.terms = {kind: kinds[kind](grid, rate) for kind, rate in rates.items()}
        growth = rates.get("growth")
        self._reversed = [terms.Growth(grid, lambda t: -growth(-t))] if growth else []
        self._acting = [term for kind, term in self.terms.items() if kind != "nucleation"]
        # Nuclei reach only a few rows, and adding to them all would cost as much as growth.
        unit = terms.Nucleation(grid, lambda t: 1.0).rate(0.0, grid.radius)
        self._rows, self._unit = np.flatnonzero(unit), unit[unit != 0, None]
        self._nucleation = rates.get("nucleation")
        self._size, self.backwards = grid.size, False
        self.births: Floats | None = None
        self.failure: Exception | None = None

    def rate(self, ts: PETSc.TS, t: float, unknowns: PETSc.Vec, rates: PETSc.Vec) -> None:
        psi = unknowns.array_r.reshape(self._size + COUNTERS, -1)[: self._size].T
        out = rates.array_w.reshape(self._size + COUNTERS, -1)
        out[:] = 0
        # An error must not pass through PETSc, or the TS would be of no more use.
        try:
            for term in self._reversed if self.backwards else self._acting:
                rate = term.rate(t, psi).T
                out[: len(rate)] += rate
            if self._nucleation and not self.backwards:
                out[self._rows] += self._unit * np.ravel(self._nucleation(t))
            if self.births is not None:
                out[self._rows] += self._unit * self.births.ravel()
        except Exception as error:
            self.failure = error
