"""Sweeps forth and back through the frames: the paper's iteration, and their limit by KSP."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from cldfem._petsc import Scope, check_converged, event
from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.estimation.dense import inverse_root, posterior_factor
from cldfem.estimation.steps import Steps
from cldfem.observer.estimate import Estimate
from cldfem.observer.fit import Block, LeastSquares
from cldfem.observer.state import State
from cldfem.observer.stepper import Nudge, Stepper
from cldfem.parallel import on_root, sum_over
from cldfem.probe.operator import trapezoid_weights

# Gain times step in the metric P. The limit of the sweeps favours the ends of the batch by about
# this share of the statistical error.
_TAU = 0.002
_MOST_SWEEPS, _MOST_PLAIN_SWEEPS = 200, 2000
_PLAIN_STALL = 3e-4  # the least relative change of the state in a sweep
_PLAIN_GAIN = 1000.0  # gain times duration times the largest squared norm of a frame's operator
_PENALTY_ROWS = 128  # in one nudge

# The entries of the state that some equations involve, their matrix and their right-hand side.
Equations = tuple[np.ndarray, Floats, Floats]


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
