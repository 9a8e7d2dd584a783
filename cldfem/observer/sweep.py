"""The Luenberger observers, advanced by PETSc TS, and the limit of their sweeps, by KSP."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from cldfem._petsc import Owner, Scope, check_converged, event
from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.estimation.dense import inverse_root, posterior_factor
from cldfem.estimation.steps import Steps
from cldfem.observer.fit import Block, LeastSquares
from cldfem.observer.growth import Estimate
from cldfem.observer.state import State
from cldfem.parallel import on_root, sum_over
from cldfem.probe.operator import trapezoid_weights

# Gain times step in the metric P. The limit of the sweeps favours the ends of the batch by about
# this share of the statistical error.
_TAU = 0.002
_MOST_SWEEPS, _MOST_PLAIN_SWEEPS = 200, 2000
_PLAIN_STALL = 3e-4  # the least relative change of the state in a sweep
_PLAIN_GAIN = 1000.0  # gain times duration times the largest squared norm of a frame's operator
_STIFF = 1e3  # the trace of H L, beyond which a step is refined
_PENALTY_ROWS = 128  # in one nudge

# The entries of the state that some equations involve, their matrix and their right-hand side.
Equations = tuple[np.ndarray, Floats, Floats]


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


@dataclass(frozen=True, eq=False)
class Iterates:
    """The state after each sweep, and the residual of z = U z + b relative to the first."""

    states: list[Floats]
    residuals: list[float]
    converged: bool
    gain: float | None = None


class Sweeps(Scope):
    """The sweeps of one solve, each counted and recorded. Collective."""

    def __init__(self, stepper: Stepper, state: State, steps: Steps, limit: int | None) -> None:
        self._stepper, self._state, self._steps, self._limit = stepper, state, steps, limit
        self._nudges, self._done, self._most = list[Nudge](), 0, 0

    def _add(self, equations: Sequence[Equations], metric: Floats | PETSc.Vec) -> None:
        """Make a nudge of each, with L = metric H^T, from this rank's columns or its diagonal."""
        place = np.full(self._state.sizes[1], -1)
        place[self._state.owned] = np.arange(len(self._state.owned))
        for columns, matrix, target in equations:
            seen, mine = matrix.any(axis=0), np.flatnonzero(place[columns] >= 0)
            rows = np.zeros((len(self._state.owned), len(target)), order="F")
            rows[place[columns[mine]]] = matrix.take(mine, axis=1).T
            gain = (
                metric
                if isinstance(metric, PETSc.Vec)
                else (matrix[:, seen] @ metric[columns[seen]]).T
            )
            self._nudges.append(self.own(Nudge(self._state, rows, gain, target)))

    def _from_all(self, mine: Sequence[Equations]) -> Iterator[Sequence[Equations]]:
        """Yield every rank's equations: they are shared out by time, and the nudges by dof."""
        comm = self._state.comm
        for rank in range(comm.size):
            yield comm.bcast(mine, root=rank) if comm.size > 1 else mine

    def _sweep(self, vector: PETSc.Vec, *, data: bool = True) -> Floats:
        def compute() -> Floats:
            self._stepper.sweep(vector, self._nudges, data=data)
            return self._state.gather(vector)

        self._done += 1
        z = self._steps.step("sweep", self._done, self._most, compute, self._state.sizes[1])
        vector.array[:] = z[self._state.owned]
        return z

    def plain(
        self,
        problem: LeastSquares,
        blocks: Sequence[Block],
        spans: Floats,
        edges: Floats,
        gain: float | None,
        guess: Floats,
    ) -> Iterates:
        """Run the paper's observers on K z = Q, up to the limit or else until they stall.

        Args:
            problem: The counts, and the meshes.
            blocks: Their operators.
            spans: The length of time that each pool stands for.
            edges: Those of the pools' channels.
            gain: The paper's mu, or None for one that follows from the operator's norm.
            guess: The first state.
        """
        state = self._state
        mass = np.concatenate([np.convolve(np.diff(x), [0.5, 0.5]) for x in problem.meshes.labels])
        # These weights make the sum of squares the L2 product over chord length and time.
        roots = np.sqrt(np.outer(spans / problem.pools.frames**2, trapezoid_weights(edges)))
        mine = [
            (block.columns, root[:, None] * matrix.cumsum(axis=0), root * counts.cumsum())
            for block in blocks
            for matrix, counts, root in zip(
                block.operators, problem.target[block.pools], roots[block.pools], strict=True
            )
        ]
        norm = sum_over(state.comm, sum(np.sum(matrix**2 / mass[seen]) for seen, matrix, _ in mine))
        mu = gain or _PLAIN_GAIN / float(norm)
        metric = self.own(state.vector(mu / mass))
        for equations in self._from_all(mine):
            self._add(equations, metric)
        self._most, vector = self._limit or _MOST_PLAIN_SWEEPS, self.own(state.vector(guess))
        states, changes, stalled = [guess], [], False
        while len(states) <= self._most and not (stalled and self._limit is None):
            states.append(self._sweep(vector))
            changes.append(float(np.sqrt((states[-1] - states[-2]) ** 2 @ mass)))
            stalled = changes[-1] <= _PLAIN_STALL * float(np.sqrt(states[-1] ** 2 @ mass))
        return Iterates(states[1:], [c / (changes[0] or 1.0) for c in changes], stalled, mu)

    def krylov(self, ksp: PETSc.KSP, estimate: Estimate, guess: Floats) -> Iterates:
        """Solve (I - U) z = b for the limit of the sweeps z -> U z + b.

        The frames and then the penalty are nudges with L = tau P^-1 H^T, where P = C^T C is the
        fit's Hessian. U is symmetric in that metric, so C (I - U) C^-1 / 2 tau is symmetric, and
        close to the identity. One sweep gives b, and each of the KSP's products takes one more.
        """
        state, calibration = self._state, estimate.calibration
        with event("CLDGains"):
            self._prepare(estimate)
        self._most = self._limit or _MOST_SWEEPS
        right, solution, self._start, self._end = (self.own(state.vector(guess)) for _ in range(4))
        self._correction(right, data=True)

        def state_of(whitened: PETSc.Vec) -> Floats:
            self._inverse.mult(whitened, self._start)
            return guess + state.gather(self._start)

        def monitor(_: PETSc.KSP, iteration: int, norm: float) -> None:
            if iteration == len(norms):
                norms.append(norm)
                if iteration:
                    states.append(state_of(ksp.buildSolution(self._end)))

        # The operator is close to the identity, so the right-hand side is a first estimate.
        states, norms = [state_of(right)], list[float]()
        if self._limit == 1:
            return Iterates(states, [1.0], converged=False)
        matrix = PETSc.Mat().createPython((state.sizes,) * 2, _Shell(self._product), state.comm)
        self.own(matrix).setUp()
        ksp.reset()
        ksp.setOperators(matrix)
        ksp.setTolerances(max_it=self._most - 1)
        ksp.setFromOptions()
        if (kind := ksp.getPC().getType()) != "none":
            raise InputError(
                f"-pc_type {kind} cannot be used: the sweep has no assembled matrix, and its gain "
                "preconditions it already"
            )
        ksp.setMonitor(monitor)
        try:
            ksp.solve(right, solution)
        finally:
            ksp.monitorCancel()
        # Only the user's limit on the sweeps excuses a failure.
        cut_short = ksp.getConvergedReason() < 0 and ksp.getIterationNumber() + 1 == self._limit
        if not cut_short:
            check_converged(ksp, "back and forth nudging")
        states[-1] = state_of(solution)
        # Whatever the KSP's options, the limit is the direct fit, to well within the noise.
        self._start.array[:] = (states[-1] - calibration.fit.z)[state.owned]
        self._root.mult(self._start, self._end)
        near = self._end.norm() ** 2 < 0.02 * calibration.fit.level * calibration.normal.count
        return Iterates(states, [1.0, *(n / norms[0] for n in norms[1:])], near and not cut_short)

    def _prepare(self, estimate: Estimate) -> None:
        state, calibration = self._state, estimate.calibration
        factor = on_root(state.comm, lambda: posterior_factor(calibration.hessian())[0])
        spread = inverse_root(factor)
        self._root, self._inverse = self.own(state.square(factor.T)), self.own(state.square(spread))
        # NumPy halves the work of a product with its own transpose, and rows are quick to pick.
        gain = (spread @ spread.T).take(state.owned, axis=1)
        gain *= _TAU
        del factor, spread
        mine = []
        for block, operators, targets in estimate.problem.equations(estimate.blocks):
            mine += [(block.columns, *pair) for pair in zip(operators, targets, strict=True)]
        for equations in self._from_all(mine):
            self._add(equations, gain)
        root = calibration.fit.penalty.root()
        for start in range(0, root.shape[0], _PENALTY_ROWS):
            rows = root[start : start + _PENALTY_ROWS, start : start + _PENALTY_ROWS + 2].toarray()
            self._add([(start + np.arange(rows.shape[1]), rows, np.zeros(len(rows)))], gain)

    def _correction(self, out: PETSc.Vec, *, data: bool) -> None:
        """Set ``out`` to C / 2 tau times what one sweep adds to ``_start``."""
        self._start.copy(self._end)
        self._sweep(self._end, data=data)
        self._end.axpy(-1.0, self._start)
        self._root.mult(self._end, out)
        out.scale(1 / (2 * _TAU))

    def _product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._inverse.mult(x, self._start)
        self._correction(y, data=False)
        y.scale(-1.0)


class _Shell:
    """The context of a matrix that is known by its products."""

    def __init__(self, product: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._product = product

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._product(x, y)
