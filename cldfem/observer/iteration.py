"""Repeated sweeps: the paper's iteration, and the Krylov method that finds its limit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)
from petsc4py import PETSc

from cldfem._petsc import Owner, Scope, check_converged, event
from cldfem._types import Floats
from cldfem.observer.calibration import Calibration
from cldfem.observer.domain import Domain
from cldfem.observer.frames import Block, Pools
from cldfem.observer.journal import Journal
from cldfem.observer.layout import Layout
from cldfem.observer.normal import Factor
from cldfem.observer.sweep import Nudge, Stepper, spread_nudges
from cldfem.parallel import on_root, sum_over
from cldfem.probe.operator import trapezoid_weights

# Gain times step in the metric P. The limit of the sweeps favours the ends of the batch by about
# this share of the statistical error.
_TAU = 0.01
MOST_SWEEPS = 200
_MOST_PLAIN_SWEEPS = 2000
_PLAIN_STALL = 3e-4  # the least relative change of the state in a sweep
_PLAIN_GAIN = 1000.0  # gain times duration times the largest squared norm of a frame's operator


@dataclass(frozen=True, eq=False)
class Iterates:
    """The state after each sweep, and the residual of z = U z + b relative to the first."""

    states: list[Floats]
    residuals: list[float]
    converged: bool
    gain: float | None = None


class _Sweeper(Owner):
    """One sweep as a map of vectors, counted and entered in the journal."""

    def __init__(
        self, stepper: Stepper, layout: Layout, nudges: list[Nudge], journal: Journal, limit: int
    ) -> None:
        self._stepper, self._layout, self._nudges = stepper, layout, nudges
        self._journal, self._limit, self._done = journal, limit, 0

    def __call__(self, state: PETSc.Vec, *, data: bool = True) -> Floats:
        def compute() -> Floats:
            self._stepper.sweep(state, self._nudges, data=data)
            return self._layout.gather(state)

        self._done += 1
        outcome = self._journal.step("sweep", self._done, self._limit, compute)
        state.array[:] = outcome[self._layout.owned]
        return outcome


class _Operator(Owner):
    """The context of the shell matrix C (I - U) C^-1 / 2 tau, where U is a sweep without data.

    U is symmetric in the metric P = C' C, so this matrix is symmetric, and close to the identity.
    """

    def __init__(self, layout: Layout, sweep: _Sweeper, root: Floats, inverse: Floats) -> None:
        self._sweep = sweep
        self._root, self.inverse = (self._own(layout.matrix(m)) for m in (root, inverse))
        self.state, self._swept = (self._own(layout.vector()) for _ in range(2))

    def destroy(self, _: PETSc.Mat | None = None) -> None:
        super().destroy()

    def correction(self, out: PETSc.Vec, *, data: bool) -> None:
        """Set ``out`` to C / 2 tau times what one sweep adds to ``state``."""
        self.state.copy(self._swept)
        self._sweep(self._swept, data=data)
        self._swept.axpy(-1.0, self.state)
        self._root.mult(self._swept, out)
        out.scale(1 / (2 * _TAU))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.inverse.mult(x, self.state)
        self.correction(y, data=False)
        y.scale(-1.0)


def _roots(calibration: Calibration) -> tuple[Floats, Floats]:
    with Factor(calibration.pilot.penalty.added_to(calibration.normal.matrix)) as factor:
        return factor.root, factor.inverse_root


def _preconditioned_nudges(layout: Layout, calibration: Calibration, spread: Floats) -> list[Nudge]:
    """Return the frames and then the penalty as nudges with L = tau P^-1 H'."""
    # NumPy halves the work of a product with its own transpose, and rows are quick to pick.
    inverse = (_TAU * (spread @ spread.T)).take(layout.owned, axis=1)

    def gain(block: Block) -> Floats:
        return (block.matrix @ inverse[block.columns]).T

    smoothing = [Nudge(b, layout, gain(b)) for b in calibration.pilot.penalty.blocks()]
    return spread_nudges(layout, calibration.blocks, gain) + smoothing


def krylov_sweeps(
    ksp: PETSc.KSP,
    stepper: Stepper,
    layout: Layout,
    calibration: Calibration,
    guess: Floats,
    sweeps: int | None,
    journal: Journal,
) -> Iterates:
    """Solve (I - U) z = b for the limit of the sweeps z -> U z + b. Collective.

    One sweep gives b, and each of the KSP's products takes one more.
    """
    with Scope() as scope:
        with event("CLDGains"):
            root, spread = on_root(layout.comm, partial(_roots, calibration))
            nudges = _preconditioned_nudges(layout, calibration, spread)
        sweep = _Sweeper(stepper, layout, nudges, journal, sweeps or MOST_SWEEPS)
        context = scope.own(_Operator(layout, sweep, root, spread))
        matrix = scope.own(PETSc.Mat().createPython((layout.sizes,) * 2, context, layout.comm))
        matrix.setUp()
        right, solution = scope.own(layout.vector()), scope.own(layout.vector())
        context.state.array[:] = guess[layout.owned]
        context.correction(right, data=True)

        def state_of(whitened: PETSc.Vec) -> Floats:
            context.inverse.mult(whitened, context.state)
            return guess + layout.gather(context.state)

        # The operator is close to the identity, so the right-hand side is a first estimate.
        states, norms = [state_of(right)], [1.0]
        if sweeps == 1:
            return Iterates(states, norms, converged=False)
        ksp.setOperators(matrix)
        converged = _run_ksp(ksp, right, solution, sweeps, _Recorder(state_of, states, norms))
        states[-1] = state_of(solution)
    return Iterates(states, norms, converged)


class _Recorder:
    """A KSP monitor that keeps each iterate and its relative residual."""

    def __init__(
        self, state_of: Callable[[PETSc.Vec], Floats], states: list[Floats], norms: list[float]
    ) -> None:
        self._state_of, self._states, self._norms, self._first = state_of, states, norms, 1.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        if iteration == 0:
            self._first = norm or 1.0
        elif iteration == len(self._states):
            iterate = ksp.buildSolution()
            self._states.append(self._state_of(iterate))
            self._norms.append(norm / self._first)
            iterate.destroy()


def _run_ksp(
    ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec, sweeps: int | None, monitor: _Recorder
) -> bool:
    """Return whether the KSP converged. Only the user's limit on the sweeps excuses a failure."""
    ksp.setTolerances(max_it=(sweeps or MOST_SWEEPS) - 1)
    ksp.setFromOptions()
    ksp.setMonitor(monitor)
    try:
        ksp.solve(right, solution)
        if ksp.getConvergedReason() < 0 and ksp.getIterationNumber() + 1 == sweeps:
            return False
        check_converged(ksp, "back and forth nudging")
        return True
    finally:
        ksp.monitorCancel()


def cumulative_blocks(pools: Pools, domain: Domain, spans: Floats) -> list[Block]:
    """Return the paper's K z = Q, weighted for the L2 product over chord length and time.

    Args:
        pools: The counts.
        domain: The nodes and shifts.
        spans: The length of time that each frame stands for.
    """
    trapezoid = trapezoid_weights(pools.edges)
    return [
        Block(block.runs, block.matrix.cumsum(axis=0), block.target.cumsum()).weighted(
            trapezoid * spans[pool].sum() / len(pool) ** 2
        )
        for block, pool in zip(pools.blocks(domain), pools.frames, strict=True)
    ]


def plain_sweeps(
    stepper: Stepper,
    layout: Layout,
    blocks: Sequence[Block],
    gain: float | None,
    guess: Floats,
    sweeps: int | None,
    journal: Journal,
) -> Iterates:
    """Run the paper's observers, for ``sweeps`` sweeps or until they stall. Collective."""
    mass, comm = layout.lumped_mass(), layout.comm
    if gain is None:
        norms = [np.sum(block.matrix**2 / mass[block.columns]) for block in blocks]
        gain = _PLAIN_GAIN / float(sum_over(comm, np.sum(norms)))

    def adjoint(block: Block) -> Floats:
        whole = np.zeros((len(mass), len(block.target)))
        whole[block.columns] = block.matrix.T
        return (whole * (gain / mass)[:, None])[layout.owned]

    limit = sweeps or _MOST_PLAIN_SWEEPS
    sweep = _Sweeper(stepper, layout, spread_nudges(layout, blocks, adjoint), journal, limit)
    states, changes, stalled = [guess], [], False
    with Scope() as scope:
        state = scope.own(layout.vector(guess))
        while len(states) <= limit and not (stalled and sweeps is None):
            states.append(sweep(state))
            changes.append(float(np.sqrt((states[-1] - states[-2]) ** 2 @ mass)))
            stalled = changes[-1] <= _PLAIN_STALL * float(np.sqrt(states[-1] ** 2 @ mass))
    return Iterates(states[1:], [c / (changes[0] or 1.0) for c in changes], stalled, gain)
