"""The Luenberger observer's pass through the frames, by PETSc TS."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from cldfem._petsc import Owner, Scope, check_converged, event
from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.observer.state import State
from cldfem.parallel import sum_over

_STIFF = 1e3  # the trace of H L, beyond which a step is refined


class Nudge(Owner):
    """The weighted equations H z = y of one frame or pool, and their gain L. Collective.

    Both matrices have a row for each dof of the state. Rank 0 owns the channels.

    Args:
        state: Who owns which dofs.
        transpose: This rank's rows of H^T.
        gain: This rank's rows of L; or a vector d, for L = diag(d) H^T.
        target: y.
    """

    def __init__(
        self, state: State, transpose: Floats, gain: Floats | PETSc.Vec, target: Floats
    ) -> None:
        mine = len(target) * (state.comm.rank == 0)
        self.transpose = self._own(state.matrix(transpose, (mine, len(target))))
        if isinstance(gain, PETSc.Vec):
            self._gain, self._scale, gain = self.transpose, gain, gain.array_r[:, None] * transpose
        else:
            self._gain, self._scale = self._own(state.matrix(gain, (mine, len(target)))), None
        self._measured, self._target = self._own(self._gain.createVecRight()), target[:mine]
        seen = np.flatnonzero(transpose.any(axis=1))
        loop = transpose.T.take(seen, axis=1) @ gain.T.take(seen, axis=1).T
        loop = sum_over(state.comm, loop)
        self._loop, self._stiff = loop[:mine, :mine], loop.trace() > _STIFF
        self._resolvent = 0.0, self._loop

    def _correct(self, base: PETSc.Vec, out: PETSc.Vec) -> None:
        self._gain.mult(self._measured, out)
        if self._scale is not None:
            out.pointwiseMult(out, self._scale)
        out.axpy(1.0, base)

    def add(self, z: PETSc.Vec, base: PETSc.Vec, out: PETSc.Vec, *, data: bool) -> None:
        """Set ``out`` to base + L (H z - y); without ``data``, y is 0."""
        self.transpose.multTranspose(z, self._measured)
        if data:
            self._measured.array -= self._target
        self._correct(base, out)

    def solve(self, shift: float, right: PETSc.Vec, out: PETSc.Vec) -> None:
        """Set ``out`` to (shift + L H)^-1 right, by the Woodbury identity."""
        self._woodbury(shift, right, out)
        if self._stiff:  # large terms have cancelled, so solve again for what is left
            with Scope() as scope:
                left, more = scope.own(out.duplicate()), scope.own(out.duplicate())
                more.waxpy(-shift, out, right)
                more.scale(-1.0)
                self.add(out, more, left, data=False)
                self._woodbury(shift, left, more)
                out.axpy(-1.0, more)

    def _woodbury(self, shift: float, right: PETSc.Vec, out: PETSc.Vec) -> None:
        if self._resolvent[0] != shift:
            self._resolvent = shift, -np.linalg.inv(self._loop + shift * np.eye(len(self._loop)))
        self.transpose.multTranspose(right, self._measured)
        self._measured.array = self._resolvent[1] @ self._measured.array_r
        self._correct(right, out)
        if shift != 1:
            out.scale(1 / shift)


class Stepper(Owner):
    """Integrates dz/ds = -L_k (H_k z - y_k), where s runs from k to k + 1 for the k-th nudge.

    Along the characteristics transport is the identity, so it loses nothing in either direction,
    and the forward and the backward observer differ only in the order of the nudges. Implicit
    Euler is stable at any gain. Every method is collective.

    Args:
        comm: The ranks.
        prefix: The options prefix of the TS.
        inner_prefix: That of the SNES and the KSP inside a step.

    Attributes:
        ts: The ``PETSc.TS``.
    """

    def __init__(self, comm: MPI.Comm, prefix: str, inner_prefix: str) -> None:
        # The callbacks must not refer to self, or PETSc would keep it alive.
        self._problem, self._sized = _Problem(), self._own(Scope())
        self.ts = ts = self._own(PETSc.TS().create(comm))
        ts.setOptionsPrefix(prefix)
        ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
        ts.setType("beuler")
        ts.setTimeStep(1.0)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setErrorIfStepFails(False)
        snes = ts.getSNES()
        snes.setOptionsPrefix(inner_prefix)
        snes.setType("ksponly")
        ksp = snes.getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self._problem)
        self._resize(PETSc.Vec().createMPI((1, comm.size), comm=comm))
        span = ts.getTime(), ts.getMaxTime()
        ts.setFromOptions()
        self._step, solver = ts.getTimeStep(), (ksp.getType(), ksp.getPC().getType())
        if span != (ts.getTime(), ts.getMaxTime()):
            raise InputError(
                "the observer's time counts the frames, so -ts_max_time and -ts_init_time cannot "
                "be set; choose frames by --start and --stop"
            )
        if solver[1] != "python" and (solver[1] != "none" or solver[0] == "preonly"):
            raise InputError(
                f"-pc_type {solver[1]} cannot be used with -ksp_type {solver[0]}: a step of the "
                "observer has no assembled matrix, and is solved exactly by default. To iterate "
                "on it, give -pc_type none with -ksp_type gmres"
            )

    def _resize(self, state: PETSc.Vec) -> None:
        """Hand the TS a new vector for its state. Its options and monitors stay."""
        ts, comm, problem = self.ts, state.getComm(), self._problem
        ts.reset()
        self._sized.destroy()
        self._state, own = self._sized.own(state), self._sized.own
        ts.setDM(own(PETSc.DMShell().create(comm)))
        matrix = own(PETSc.Mat().createPython((state.getSizes(),) * 2, problem, comm=comm))
        matrix.setUp()
        ts.setIFunction(problem.residual, own(state.duplicate()))
        ts.setIJacobian(problem.linearise, matrix)
        ts.setSolution(state)

    def advance(self, state: PETSc.Vec, nudges: Sequence[Nudge], *, data: bool = True) -> None:
        """Take ``state`` through the nudges in turn; without ``data``, every y is 0."""
        ts, problem = self.ts, self._problem
        if not np.array_equal(state.getOwnershipRanges(), self._state.getOwnershipRanges()):
            self._resize(state.duplicate())
        problem.nudges, problem.data, problem.visited = nudges, data, set()
        ts.setTime(0.0)
        ts.setStepNumber(0)
        ts.setTimeStep(self._step)
        ts.setMaxTime(float(len(nudges)))
        state.copy(self._state)
        ts.solve(self._state)
        problem.nudges = ()
        if ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_ITS:
            ts.setConvergedReason(PETSc.TS.ConvergedReason.ITERATING)  # it stopped short
        check_converged(ts, "the observer's pass through the frames")
        if problem.visited != set(range(len(nudges))):
            raise InputError(
                f"-ts_type {ts.getType()} with -ts_dt {self._step:g} would skip frames. One unit "
                "of the observer's time is one frame, so it needs an implicit method, such as "
                "beuler or cn, with steps of 1, 1/2, 1/3 and so on"
            )
        self._state.copy(state)

    def sweep(self, state: PETSc.Vec, nudges: Sequence[Nudge], *, data: bool = True) -> None:
        """Run the forward observer and then the backward one."""
        with event("CLDSweep"):
            self.advance(state, nudges, data=data)
            self.advance(state, nudges[::-1], data=data)


class _Problem:
    """The callbacks of the TS, of its shell matrix shift + L H, and of the exact preconditioner."""

    nudges: Sequence[Nudge] = ()
    data = True
    visited: set[int]

    def _current(self, ts: PETSc.TS) -> Nudge:
        # The start of the step, which all its stages share.
        time = ts.getTime()
        index = min(int(time + 1e-3), len(self.nudges) - 1)
        self.visited.add(index if time + ts.getTimeStep() < index + 1.001 else -1)
        return self.nudges[index]

    def residual(self, ts: PETSc.TS, _: float, z: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
        self._current(ts).add(z, rate, f, data=self.data)

    def linearise(
        self, ts: PETSc.TS, _: float, z: PETSc.Vec, rate: PETSc.Vec, shift: float, *mats: PETSc.Mat
    ) -> None:
        self._nudge, self._shift = self._current(ts), shift

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._nudge.add(x, x, y, data=False)
        y.axpy(self._shift - 1, x)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._nudge.solve(self._shift, x, y)
