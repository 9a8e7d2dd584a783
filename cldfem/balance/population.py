"""The population balance of growing, dissolving and nucleating crystals."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
from dolfinx import fem
from petsc4py import PETSc

from cldfem._petsc import Options, Owner, check_alive, event, reason_name
from cldfem.balance.rates import Nodes, Rate
from cldfem.balance.state import Seeds, State
from cldfem.balance.steps import StepRule
from cldfem.balance.upwind import BORN, DISSOLVED, ESCAPED, TALLIES, Upwind
from cldfem.errors import CldfemWarning, InputError, SolverError
from cldfem.parallel import sum_over
from cldfem.psd import spaces

_EXPLICIT = ("rk", "ssp", "euler")
# With these methods, DG is unstable at any step from this degree on.
_UNSTABLE_FROM = {"euler": 1, "1fe": 1, "2a": 2, "2b": 2}
_UNLIMITED = 1e300
_NOTABLE_LOSS = 1e-3  # of the crystals' volume


class PopulationBalance(Owner):
    """d(psi)/dt + d(G psi)/dr = 0, with the inflow G psi = R at r_min.

    Upwind DG of the degree of ``V``, advanced by PETSc TS in stable sub-steps. Crystals of several
    shapes take one balance each. Construction and all methods are collective on the mesh's ranks.

    A rate is a number; rows of (time, rate), linear in between and level beyond; a function ``(t)``
    or ``(t, r)``, with r an array; or a ``fem.Constant``, ``fem.Function`` or UFL expression, which
    is read anew at each call of ``step`` or ``advance`` and held during it.

    Args:
        V: A Lagrange or DG space on a 1D mesh of radii.
        growth: G = dr/dt. Where it is negative, crystals dissolve, and they vanish at r_min.
        nucleation: R >= 0, the crystals that are born at r_min in unit time.
        seeds: The density at the start: a function on the mesh, or a function of an array of radii.
        time: The time at the start.
        petsc_options: Options for the TS, without its prefix ``cldfem_balance_``. A time step
            caps the sub-step, and for an implicit ``ts_type`` takes the place of the stable one.

    Attributes:
        psd: The number density, always the same ``fem.Function`` in ``V``. It may be changed
            between steps. For a continuous ``V`` it is the L2 projection of the DG solution.
        time: The time of ``psd``.
        born: The number of crystals that have nucleated so far.
        dissolved: The number that have left through r_min.
        escaped: The number that have left through r_max.
        ts: The ``PETSc.TS``, to monitor or to configure. On each rank, its vector has the DG
            values and then three counters.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        growth: Any,
        nucleation: Any = 0.0,
        seeds: Seeds | None = None,
        time: float = 0.0,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        spaces.check_space(V)
        self.V, self.time = V, float(time)
        self.comm: MPI.Comm = V.mesh.comm
        self.born = self.dissolved = self.escaped = 0.0
        self._warned = False
        self._failure: BaseException | None = None
        self._degree = degree = spaces.degree_of(V)
        self._nodes = Nodes(V.mesh, degree + 1)
        self._growth = Rate(growth, self._nodes, "growth")
        self._nucleation = Rate(nucleation, self._nodes, "nucleation")
        self._rule = StepRule(self._growth, self._nucleation, self._nodes, degree)
        self._options = Options("cldfem_balance_", {}, petsc_options)
        try:
            self._state = self._own(State(V))
            if seeds is not None:
                self._state.seed(seeds)
            self._upwind = self._own(Upwind(self._state, self._nodes))
            self._set_up_ts()
        except Exception:
            self.destroy()
            raise

    @property
    def psd(self) -> fem.Function:
        """The number density at ``time``."""
        return self._state.psd

    def moment(self, k: int) -> float:
        """Return the integral of r^k psi dr; times ``kernel.volume_factor``, k = 3 gives volume."""
        self._state.accept_edits()
        return self._state.moment(k)

    def step(self, dt: float) -> fem.Function:
        """Advance by ``dt``, however long, and return ``psd``."""
        return self.advance(self.time + dt)

    def advance(self, time: float) -> fem.Function:
        """Advance to ``time`` and return ``psd``. After an error, nothing has changed.

        Warns:
            CldfemWarning: Once, when over 0.1% of the crystals' volume has left through r_max.
        """
        self._stop = self._agreed(time)
        if self._stop == self.time:
            return self.psd
        self._state.accept_edits()
        self._growth.refresh()
        self._nucleation.refresh()
        unknowns, values = self._upwind.vector, self._state.values
        unknowns.array_w[:] = np.append(values, np.zeros(TALLIES))
        if not math.isfinite(unknowns.norm(PETSc.NormType.NORM_1)):
            raise InputError("the PSD of the population balance is not finite")
        with event("CLDBalance"):
            self._solve()
        values[:] = unknowns.array_r[:-TALLIES]
        self._state.publish()
        tallies = sum_over(self.comm, unknowns.array_r[-TALLIES:]).tolist()
        self.born += tallies[BORN]
        self.dissolved += tallies[DISSOLVED]
        self.escaped += tallies[ESCAPED]
        self.time = self._stop
        self._warn_of_loss()
        self._options.warn_unread()
        return self.psd

    def _agreed(self, time: float) -> float:
        check_alive(self)
        times = self.comm.allgather((float(self.time), float(time)))
        now, stop = times[0]
        if not -math.inf < now <= stop < math.inf:
            raise InputError(f"the population balance cannot go from time {now:g} to {stop:g}")
        if any(not math.isclose(other, stop, rel_tol=1e-12) for _, other in times):
            raise InputError("the ranks ask the population balance for different times")
        self.time = now
        return float(stop)

    def _set_up_ts(self) -> None:
        self.ts = ts = self._own(PETSc.TS().create(self.comm))
        ts.setOptionsPrefix(self._options.prefix)
        ts.setType("rk")
        ts.setRKType("4")
        ts.setRHSFunction(self._guarded(self._rhs), self._own(self._upwind.vector.duplicate()))
        jacobian = self._own(self._upwind.jacobian())
        ts.setRHSJacobian(self._guarded(self._jacobian), jacobian, jacobian)
        ts.setPreStep(self._guarded(self._choose_step))
        ts.setPostStep(self._finish_step)
        # For implicit methods: the problem is linear, and a residual would be lost crystals.
        ts.getSNES().setType("ksponly")
        ts.getSNES().getKSP().setTolerances(rtol=1e-13, atol=1e-300)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        ts.setMaxSteps(np.iinfo(PETSc.IntType).max)
        ts.setTimeStep(_UNLIMITED)
        try:
            with self._options:
                ts.setFromOptions()
        except SolverError as error:
            raise InputError(f"PETSc refuses the population balance's options. {error}") from None
        self._longest = self._last_step = ts.getTimeStep()

    def _solve(self) -> None:
        ts, unknowns = self.ts, self._upwind.vector
        if ts.getTimeStep() != self._last_step:  # the user has called setTimeStep
            self._longest = ts.getTimeStep()
        if not self._longest > 0:
            raise InputError(f"the time step must be positive, not {self._longest:g}")
        method = ts.getRKType() if ts.getType() == "rk" else ts.getType()
        if self._degree >= _UNSTABLE_FROM.get(method, math.inf):
            raise InputError(f"the TS method {method} is unstable for degree {self._degree}")
        ts.setTime(self.time)
        ts.setMaxTime(self._stop)
        ts.setTimeStep(min(self._longest, self._stop - self.time))
        ts.restartStep()
        try:
            with self._options:
                ts.solve(unknowns)
        finally:
            self._last_step = ts.getTimeStep()
            failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        if ts.getConvergedReason() <= 0 or ts.getTime() < self._stop:
            raise SolverError(
                f"the population balance did not reach time {self._stop:g}: "
                f"TS stopped at {ts.getTime():g} with {reason_name(ts)}"
            )
        if not math.isfinite(unknowns.norm(PETSc.NormType.NORM_1)):
            raise SolverError("the population balance blew up; its TS method is not stable")

    def _guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        """Hold back an error until the TS has stopped, so that it stays usable."""

        def call(*arguments: Any) -> None:
            if self._failure is None:
                try:
                    callback(*arguments)
                except Exception as error:
                    self._failure = error

        return call

    def _choose_step(self, ts: PETSc.TS) -> None:
        t = ts.getTime()
        stable = self._longest == _UNLIMITED or ts.getType() in _EXPLICIT
        self._end = self._rule.end_of_step(t, self._stop, self._longest, stable=stable)
        ts.setTimeStep(self._end - t)

    def _finish_step(self, ts: PETSc.TS) -> None:
        if self._failure is not None:
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)
        elif abs(ts.getTime() - self._end) <= 4 * math.ulp(self._end):
            ts.setTime(self._end)
            if self._end == self._stop:
                ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_TIME)

    def _rhs(self, ts: PETSc.TS, t: float, unknowns: PETSc.Vec, rates: PETSc.Vec) -> None:
        nucleation = self._nodes.at_inlet(self._nucleation(t))
        if nucleation < 0:
            raise InputError(f"nucleation is negative at time {t:g}: {nucleation:g}")
        self._upwind.set_growth(self._growth(t))
        self._upwind.apply(unknowns, nucleation, rates)

    def _jacobian(self, ts: PETSc.TS, t: float, _: PETSc.Vec, A: PETSc.Mat, P: PETSc.Mat) -> None:
        self._upwind.set_growth(self._growth(t))
        jacobian = self._upwind.jacobian()
        jacobian.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        jacobian.destroy()

    def _warn_of_loss(self) -> None:
        r_max = self._nodes.range[1]
        lost = self.escaped * r_max**3
        if self._warned or lost <= 0:
            return
        share = lost / (lost + abs(self._state.moment(3)))
        if share > _NOTABLE_LOSS:
            self._warned = True
            warnings.warn(
                f"crystals are leaving through r_max = {r_max:g} ({100 * share:.2g}% of their "
                f"volume by time {self.time:g}); extend the radius range",
                CldfemWarning,
                stacklevel=3,
            )
