"""The Luenberger observer along the characteristics, advanced by PETSc TS."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)
from petsc4py import PETSc

from cldfem._petsc import Owner, check_converged, event
from cldfem._types import Floats
from cldfem.observer.frames import Block
from cldfem.observer.layout import Layout
from cldfem.parallel import sum_over


class Nudge:
    """This rank's part of one block's equations H z = y, and of their gain L = tau M^-1 H'.

    Args:
        block: The weighted equations.
        layout: Who owns which entries of the state.
        gain: This rank's rows of L.
    """

    def __init__(self, block: Block, layout: Layout, gain: Floats) -> None:
        column = np.full(layout.sizes[1], -1)
        column[block.columns] = np.arange(len(block.columns))
        self._comm = layout.comm
        self._seen = np.flatnonzero(column[layout.owned] >= 0)
        self._matrix = block.matrix[:, column[layout.owned[self._seen]]]
        self.gain, self.target = gain, block.target
        self._resolvent: tuple[float, Floats] | None = None

    def measure(self, local: Floats) -> Floats:
        """Return H z, with one reduction. Collective."""
        return sum_over(self._comm, self._matrix @ local[self._seen])

    def resolvent(self, shift: float) -> Floats:
        """Return (shift + H L)^-1, the small matrix of the Woodbury identity. Collective."""
        if self._resolvent is None or self._resolvent[0] != shift:
            small = self.measure(self.gain)
            self._resolvent = shift, np.linalg.inv(small + shift * np.eye(len(small)))
        return self._resolvent[1]


def spread_nudges(
    layout: Layout, blocks: Sequence[Block], gain: Callable[[Block], Floats]
) -> list[Nudge]:
    """Turn blocks that are shared out by time into nudges shared out by dof. Collective."""
    comm = layout.comm
    return [
        Nudge(block, layout, gain(block))
        for rank in range(comm.size)
        for block in (comm.bcast(blocks, root=rank) if comm.size > 1 else blocks)
    ]


class _Jacobian:
    """The context of the shell matrix shift + L H, and of the preconditioner that inverts it."""

    nudge: Nudge
    shift: float

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        local = x.array_r
        y.array[:] = self.shift * local + self.nudge.gain @ self.nudge.measure(local)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        local, nudge = x.array_r, self.nudge
        small = nudge.resolvent(self.shift) @ nudge.measure(local)
        y.array[:] = (local - nudge.gain @ small) / self.shift


class Stepper(Owner):
    """Integrates dz/ds = -L_k (H_k z - y_k), where s runs from k to k + 1 for the k-th nudge.

    Along the characteristics transport is the identity, so it loses nothing in either direction,
    and the forward and the backward observer differ only in the order of the nudges. Implicit
    Euler is stable at any gain. A step costs two reductions of one frame's length.

    Args:
        layout: Who owns which entries of the state.
        prefix: The options prefix of the TS.
        inner_prefix: That of the SNES and the KSP inside a step.

    Attributes:
        ts: The ``PETSc.TS``.
    """

    def __init__(self, layout: Layout, prefix: str, inner_prefix: str) -> None:
        # The callbacks must not refer to self, or PETSc would keep it alive.
        self._problem = problem = _Problem()
        sizes = layout.sizes, layout.sizes
        matrix = self._own(PETSc.Mat().createPython(sizes, problem.jacobian, comm=layout.comm))
        matrix.setUp()
        self._state = self._own(layout.vector())
        self.ts = ts = self._own(PETSc.TS().create(layout.comm))
        ts.setOptionsPrefix(prefix)
        ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
        ts.setType("beuler")
        ts.setIFunction(problem.residual, self._own(layout.vector()))
        ts.setIJacobian(problem.linearise, matrix)
        ts.setSolution(self._state)
        ts.setTimeStep(1.0)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setErrorIfStepFails(False)
        snes = ts.getSNES()
        snes.setOptionsPrefix(inner_prefix)
        snes.setType("ksponly")
        snes.getKSP().setType("preonly")
        pc = snes.getKSP().getPC()
        pc.setType("python")
        pc.setPythonContext(problem.jacobian)
        ts.setFromOptions()
        self._step = ts.getTimeStep()

    def advance(self, state: PETSc.Vec, nudges: Sequence[Nudge], *, data: bool = True) -> None:
        """Take ``state`` through the nudges in turn; without ``data``, every y is 0. Collective."""
        self._problem.nudges, self._problem.data = nudges, data
        self.ts.setTime(0.0)
        self.ts.setStepNumber(0)
        self.ts.setTimeStep(self._step)
        self.ts.setMaxTime(float(len(nudges)))
        state.copy(self._state)
        self.ts.solve(self._state)
        self._problem.nudges = ()
        if self.ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_ITS:
            self.ts.setConvergedReason(PETSc.TS.ConvergedReason.ITERATING)  # it stopped short
        check_converged(self.ts, "the observer's pass through the frames")
        self._state.copy(state)

    def sweep(self, state: PETSc.Vec, nudges: Sequence[Nudge], *, data: bool = True) -> None:
        """Run the forward observer and then the backward one. Collective."""
        with event("CLDSweep"):
            self.advance(state, nudges, data=data)
            self.advance(state, nudges[::-1], data=data)


class _Problem:
    """The callbacks of the TS."""

    def __init__(self) -> None:
        self.nudges: Sequence[Nudge] = ()
        self.data = True
        self.jacobian = _Jacobian()

    def _current(self, ts: PETSc.TS) -> Nudge:
        # The start of the step, which all its stages share.
        return self.nudges[min(int(ts.getTime() + 1e-9), len(self.nudges) - 1)]

    def residual(self, ts: PETSc.TS, _: float, z: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
        nudge = self._current(ts)
        innovation = nudge.measure(z.array_r) - (nudge.target if self.data else 0.0)
        f.array[:] = rate.array_r + nudge.gain @ innovation

    def linearise(
        self, ts: PETSc.TS, _: float, z: PETSc.Vec, rate: PETSc.Vec, shift: float, *mats: PETSc.Mat
    ) -> None:
        self.jacobian.nudge, self.jacobian.shift = self._current(ts), shift
