"""The TS that advances a system of population balances."""

import bisect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from cldfem._petsc import Owner, event, reason_name
from cldfem._types import Floats
from cldfem.balance import steps as rule
from cldfem.balance.layout import Layout
from cldfem.balance.methods import Method
from cldfem.balance.rates import refresh_alike
from cldfem.balance.system import System
from cldfem.errors import InputError, SolverError
from cldfem.parallel import collective

_INTERRUPTED = PETSc.TS.ConvergedReason.CONVERGED_USER
_REJECTED = PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED
_OVERFLOW = 1e140  # so that the square of a rate is finite
_PACE_STEPS = 5000  # after which the pace is checked
_SHORTEST_TRIAL = 1e-6  # of the call's span: a rate that fails in a step so short is at fault


class Stepper(Owner):
    """Advances a whole state in sub-steps. Everything is collective.

    Args:
        system: The equations.
        petsc_options: The user's.
        steps: Pairs of a step's end and whether it is implicit, which are followed without a check
            of the error as far as they go; further steps are appended.
    """

    def __init__(
        self,
        system: System,
        petsc_options: Mapping[str, Any] | None,
        steps: list[tuple[float, bool]] | None = None,
    ) -> None:
        self.system, self._steps = system, steps
        first, shapes = system.populations[0], len(system.populations)
        self._comm, self._degree = first.cells.comm, first.grid.degree
        self._alone = self._comm.size == 1  # a gather takes microseconds even then
        dense = any(population.dense for population in system.populations)
        self._stiffness = rule.Stiffness(8 + dense * first.grid.size / 25)
        self._proposal = math.inf
        self._failure: Exception | None = None
        try:
            self._layout = layout = self._own(
                Layout(first.cells, shapes, system.scalars, system.simple)
            )
            self._tolerances = self._own(layout.vector.duplicate())
            self.ts = ts = self._own(PETSc.TS().create(self._comm))
            ts.setRHSFunction(self._rhs, self._own(layout.vector.duplicate()))
            self._matrix = self._own(layout.matrix())
            ts.setRHSJacobian(self._jacobian, self._matrix, self._matrix)
            ts.setPostStep(self._finish_step)
            self._method = Method(ts, system.simple, petsc_options)
        except Exception:
            self.destroy()
            raise

    @property
    def memory(self) -> Floats:
        """What the choice of the next steps depends on, besides the state."""
        return np.array([self._proposal, *self._stiffness.memory])

    @memory.setter
    def memory(self, values: Floats) -> None:
        self._proposal, *self._stiffness.memory = values.tolist()

    def agreed(self, now: float, time: float) -> tuple[float, float]:
        """Return the first rank's start and stop, if they are in order and the others' too."""
        own = (float(now), float(time))
        (now, stop), *others = [own] if self._alone else self._comm.allgather(own)
        if not -math.inf < now <= stop < math.inf:
            raise InputError(f"the population balance cannot go from time {now:g} to {stop:g}")
        if others and not all(math.isclose(other, stop, rel_tol=1e-12) for _, other in others):
            raise InputError("the ranks ask the population balance for different times")
        return now, stop

    def advance(self, state: Floats, start: float, stop: float) -> Floats:
        """Return the state at ``stop``."""
        if not np.isfinite(state).all():
            raise InputError("the PSD of the population balance is not finite")
        refresh_alike(self.system.rates, start, self._comm)
        method, ts = self._method, self.ts
        method.review(self._degree)
        if method.adaptive:
            ts.setTolerances(atol=self._tolerances)
        self._stop, self._span, self._pace = stop, stop - start, (ts.getStepNumber(), start)
        tables = [rate.knots for rate in self.system.rates if len(rate.knots)]
        self._room = min([self._span, method.longest, *((k[-1] - k[0]) / len(k) for k in tables)])
        if method.adaptive and self._proposal == math.inf and not self.system.amounts(state).all():
            self._proposal = self._span / 20
        self._time, self._state = start, state
        ts.setMaxTime(stop)
        try:
            with event("CLDBalance"), method.options, np.errstate(over="ignore", invalid="ignore"):
                while self._time < stop:
                    self._solve()
        finally:
            method.last_step, self._failure = ts.getTimeStep(), None
        method.options.warn_unread()
        return self._state

    def _solve(self) -> None:
        """Step on until the end, a change of method, or a failure."""
        ts, method = self.ts, self._method
        self._plan()
        if method.automatic and self._implicit != (method.name == "rosw"):
            method.use(implicit=self._implicit)
        if method.name == "rosw":
            ts.setIJacobian(self._shifted_jacobian, self._matrix, self._matrix)
        self._layout.scatter(self._state, self._layout.vector)
        ts.setTime(self._time)
        ts.setTimeStep(self._end - self._time)
        ts.restartStep()
        # These methods undo a step by subtracting it, which after a wild one leaves rounding in
        # place of the state. So they stop instead, and we begin again from our own copy.
        by_us = method.adaptive and ts.getType() in ("rk", "arkimex")
        if method.adaptive:
            ts.setMaxStepRejections(0 if by_us else 100)
        self._fatal = False
        ts.solve(self._layout.vector)
        try:
            self._share_failure()
        except InputError:
            # A trial state may lie where no true one does.
            trial = self._end - self._time
            if self._fatal or not self._controlled or trial < _SHORTEST_TRIAL * self._span:
                raise
            self._proposal = trial / 4
            return
        if by_us and self._controlled and ts.getConvergedReason() == _REJECTED:
            self._proposal = min(ts.getTimeStep(), 0.9 * (self._end - self._time))
        elif self._time < self._stop and ts.getConvergedReason() != _INTERRUPTED:
            raise SolverError(
                f"the population balance did not reach time {self._stop:g}: "
                f"TS stopped at {ts.getTime():g} with {reason_name(ts)}"
            )

    def _share_failure(self) -> None:
        if self._failure is not None or not self._alone:
            self._largest(lambda: 0.0)

    def _plan(self) -> None:
        """Choose the end and the kind of the next step, and the error that it may have."""
        t, system, method = self._time, self.system, self._method
        given = self._steps or []
        following = bisect.bisect(given, (t, True))
        self._controlled = method.adaptive and following == len(given)
        if following < len(given):
            self._end, self._implicit = min(given[following][0], self._stop), given[following][1]
        else:
            self._choose_step()
        if method.adaptive:
            self._amounts = system.amounts(self._state)
            self._empty = self._controlled and not self._amounts.all()
            self._set_tolerances()

    def _choose_step(self) -> None:
        t, method, stiffness = self._time, self._method, self._stiffness
        now = self._largest(lambda: self.system.frequency(t, self._state))
        courant = method.courant()
        if method.automatic:
            stiffness.review(self._proposal, 2.8 / now if now else math.inf, self._room)
            courant = math.inf if stiffness.implicit else 2.8
        if stiffness.implicit and self._proposal == math.inf:
            self._proposal = 1 / now  # a long first step would damp what ought to grow
        self._implicit = stiffness.implicit

        def stable(time: float) -> float:
            # Where errors are controlled, a step that proves unstable is taken again.
            known = time == t or method.adaptive
            frequency = now if known else self.system.frequency(time, self._state)
            return courant / frequency if frequency > 0 else math.inf

        longest = min(method.longest, self._proposal if method.adaptive else math.inf)
        self._end = -self._largest(lambda: -self._end_within(longest, stable))
        length = math.inf if method.adaptive else min(longest, stable(t))
        if (done := self.ts.getStepNumber() - self._pace[0]) >= _PACE_STEPS:
            length, self._pace = (t - self._pace[1]) / done, (self.ts.getStepNumber(), t)
        if self._stop - t > rule.MAX_STEPS * length:
            raise rule.too_many((self._stop - t) / length, length, t)

    def _end_within(self, longest: float, stable: Callable[[float], float]) -> float:
        """Stop short of a time at which a rate fails, so that the error names the first."""
        try:
            return rule.end_of_step(self._time, self._stop, longest, stable, self.system.rates)
        except InputError:
            longest = min(longest, self._stop - self._time) / 4
            if not self._method.adaptive or longest < _SHORTEST_TRIAL * self._span:
                raise
        return self._end_within(longest, stable)

    def _largest(self, function: Callable[[], float]) -> float:
        """Return the function's largest value on any rank, or raise its error on all."""
        value = self._guarded(function)
        values = [value] if self._alone else self._comm.allgather(value)
        if None in values:
            failure, self._failure = self._failure, None
            with collective(self._comm):
                if failure is not None:
                    raise failure
        return float(max(values))

    def _set_tolerances(self) -> None:
        tolerance = self._method.tolerance if self._controlled else 1e100
        scale = self.system.scale(self._state, self._amounts)
        self._tolerances.array_w[:] = tolerance * self._layout.by_cell(scale)

    def _finish_step(self, ts: PETSc.TS) -> None:
        if ts.getConvergedReason() < 0:  # PETSc calls this after a failed step too
            return
        # An error must not pass through PETSc, or the TS would be of no more use.
        try:
            self._share_failure()
            self._fatal = True
            self._accept(ts)
            reason = PETSc.TS.ConvergedReason.CONVERGED_TIME
            if self._time < self._stop:
                self._plan_within(ts)
                return
        except Exception as error:
            self._failure, reason = error, _INTERRUPTED
        ts.setConvergedReason(reason)

    def _accept(self, ts: PETSc.TS) -> None:
        time, proposal = ts.getTime(), ts.getTimeStep()
        if abs(time - self._end) <= 4 * math.ulp(self._end):
            time = self._end
            ts.setTime(time)
        state = self._layout.gather(self._layout.vector).copy()
        if not math.isfinite(state.sum()):
            raise SolverError("the population balance blew up; its TS method is not stable")
        if self._controlled:
            # PETSc proposes at most ten times the last step, which a frame may have cut short.
            cut = proposal > 9 * (time - self._time) and self._proposal < math.inf
            self._proposal = max(proposal, self._proposal) if cut else proposal
        if self._steps is not None and (not self._steps or self._steps[-1][0] < time):
            self._steps.append((time, self._implicit))
        self._time, self._state = time, state

    def _plan_within(self, ts: PETSc.TS) -> None:
        implicit = self._implicit
        self._plan()
        self._fatal = False
        ts.setTimeStep(self._end - self._time)
        if implicit != self._implicit and self._method.automatic:
            ts.setConvergedReason(_INTERRUPTED)

    def _guarded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the function's value, or None from an error on, which is held back."""
        if self._failure is None:
            try:
                return function(*arguments)
            except Exception as error:
                self._failure = error
        return None

    def _rhs(self, ts: PETSc.TS, t: float, unknowns: PETSc.Vec, rates: PETSc.Vec) -> None:
        state = self._layout.gather(unknowns)
        if self._controlled and self._empty:
            # No step is exact enough against nothing, so measure against what the trials make.
            self._amounts = np.fmax(self._amounts, self.system.amounts(state))
            self._set_tolerances()
        rate = self._guarded(self._rate if self._method.adaptive else self.system.rate, t, state)
        self._layout.scatter(0.0 if rate is None else rate, rates)

    def _rate(self, t: float, state: Floats) -> Floats:
        rate = self.system.rate(t, state)
        if not np.abs(rate).max() < _OVERFLOW:
            raise InputError(
                f"the crystals change without bound at time {t:g}: check the units of the rates, "
                "and whether one feeds on itself"
            )
        return rate

    def _jacobian(self, ts: PETSc.TS, t: float, x: PETSc.Vec, A: PETSc.Mat, P: PETSc.Mat) -> None:
        self._assemble(A, P, self._guarded(self.system.jacobian, t, self._layout.gather(x)))

    def _shifted_jacobian(
        self, ts: PETSc.TS, t: float, x: PETSc.Vec, _: PETSc.Vec, shift: float, *matrices: PETSc.Mat
    ) -> None:
        """PETSc's Rosenbrock methods leave the Jacobian of a right-hand side out; others add it."""
        state, jacobian, by_time = self._layout.gather(x), None, None
        if ts.getType() == "rosw":
            jacobian = self._guarded(self.system.jacobian, t, state)
            by_time = self._guarded(self._by_time, t, state)
        self._assemble(*matrices, jacobian, by_time)
        matrices[1].scale(-1.0)
        matrices[1].shift(shift)

    def _by_time(self, t: float, state: Floats) -> Floats:
        later = t + max(1e-6 * (self._end - self._time), 1e-11 * abs(t))
        return (self.system.rate(later, state) - self.system.rate(t, state)) / (later - t)

    def _assemble(self, A: PETSc.Mat, P: PETSc.Mat, *derivatives: Any) -> None:
        part = self._layout.matrix(self._layout.rows(*derivatives))
        P.zeroEntries()
        P.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        part.destroy()
        # The pattern grows when a term sets in, which a preconditioner does not always notice.
        self.ts.getSNES().getKSP().getPC().reset()
        if A != P:
            A.assemble()
