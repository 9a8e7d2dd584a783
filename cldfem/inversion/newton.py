"""Minimisation of deviance + penalty over the unknowns of a ``Form``, by PETSc's SNES."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from cldfem._petsc import Options, Owner, check_converged
from cldfem._types import Floats
from cldfem.errors import SolverError
from cldfem.estimation import stopping
from cldfem.estimation.dense import DenseSystem
from cldfem.estimation.stopping import Reason
from cldfem.inversion.point import Point, Quadratic

# isort: split
from petsc4py import PETSc

_NEAR = 1.0  # noise levels above the minimum, by which no size moves beyond its interval
_SLOW = 4  # steps, after which the exact Hessian pays for itself
_STRIDE = 0.15  # the furthest that a cut moves in one step, in log r


class LogNewton(Owner):
    """Damped Newton for forms of up to ``size`` unknowns; spare ones stay at 0. Collective.

    The Hessian is Fisher's, which is always definite. Where that is slow, as it is with
    large residuals, a plain form gets the exact one.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        prefix: str,
        user: Mapping[str, Any] | None,
        most: int = 400,
    ) -> None:
        self._system = self._own(DenseSystem(comm, size))
        defaults = {"snes_max_it": most, **stopping.DEFAULTS, **self._system.direct_options()}
        self.options = Options(prefix, defaults, user)
        self.snes = self._own(PETSc.SNES().create(comm))
        self.snes.setOptionsPrefix(prefix)
        self.snes.setObjective(self._objective)
        self.snes.setFunction(self._gradient, self._system.residual)
        self.snes.setJacobian(self._hessian, self._system.matrix)
        self.snes.setConvergenceTest(self._converged)
        with self.options:
            self.snes.setFromOptions()
        if comm.size == 1:  # no nested solver is left to read the defaults at a solve
            self.options = Options(prefix, {}, self.options.user)
        stopping.require_line_search(self.snes)
        self._tolerances = stopping.Tolerances()
        self.iterations, self.settled, self._count = 0, True, 0

    def minimise(
        self, start: Point, stiffness: Floats, tolerance: float, ceiling: float = math.inf
    ) -> tuple[Point, Quadratic]:
        """Iterate until a step promises less than ``tolerance`` times the noise level.

        The steps add to ``iterations``, and a stop short of the minimum clears ``settled``.

        Raises:
            SolverError: The solve failed, or gave up as the minimum will lie above ``ceiling``.
        """
        self._point, self._key = start, start.unknowns.tobytes()
        self._stiffness, self._tolerance, self._ceiling = stiffness, tolerance, ceiling
        self._expanded: Quadratic | None = None
        self._too_high = math.inf
        if len(start.unknowns) != self._count:
            self._count, size = len(start.unknowns), self._system.matrix.size[1]
            self._vector, self._matrix = np.zeros(size), np.eye(size)
        self._write(self._system.solution, start.unknowns)
        self.snes.solve(None, self._system.solution)
        self.iterations += self.snes.getIterationNumber()
        point = self._at(self._system.solution)
        # At the minimum itself a line search has only rounding to go by.
        stalled = self.snes.getConvergedReason() == Reason.DIVERGED_LINE_SEARCH
        if stalled and self._promise() <= max(tolerance, 1e-4):
            self.snes.setConvergedReason(Reason.CONVERGED_SNORM_RELATIVE)
        check_converged(self.snes, "the fit")
        # A user's tolerance may stop anywhere.
        self.settled &= self._promise() <= max(tolerance, _NEAR)
        return point, self._quadratic()

    def _at(self, x: PETSc.Vec) -> Point:
        unknowns = self._system.read(x)[: self._count]
        if (key := unknowns.tobytes()) != self._key:
            self._point, self._key, self._expanded = self._point.moved(unknowns), key, None
        return self._point

    def _write(self, out: PETSc.Vec, values: Floats) -> None:
        self._vector[: self._count] = values
        self._system.write(out, self._vector)

    def _quadratic(self) -> Quadratic:
        if self._expanded is None:
            self._expanded = self._point.quadratic(self._stiffness)
        return self._expanded

    def _promise(self) -> float:
        """Judge by a full Newton step, since that of an inexact KSP may promise too little."""
        found = self._quadratic()
        return found.promise / self._point.evidence.rough_level(found.value)

    def _objective(self, _: PETSc.SNES, x: PETSc.Vec) -> float:
        # A step that lifts a tail too far overshoots by decades. Told so, the line search would
        # fall back to a tenth of every step, where half of it will do.
        return min(self._at(x).value(self._stiffness), self._too_high) / 2

    def _gradient(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._write(out, self._at(x).slope(self._stiffness))

    def _hessian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        point, found = self._at(x), self._quadratic()
        hessian, self._too_high = found.hessian, found.value + 0.2 * found.promise
        if point.form.cuts:
            hessian = hessian * max(1, np.abs(found.step[point.form.shifts]).max() / _STRIDE)
        elif point.form.plain and snes.getIterationNumber() >= _SLOW:
            hessian = point.exact_hessian(self._stiffness)
        self._matrix[: self._count, : self._count] = hessian
        self._system.fill(self._matrix)

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        try:
            found = self._quadratic()
        except SolverError:  # which must not pass through the SNES, if that is to solve again
            return int(Reason.DIVERGED_LINEAR_SOLVE)
        if self._promise() <= self._tolerance:
            return int(Reason.CONVERGED_SNORM_RELATIVE)
        if found.value - 1.5 * found.promise > self._ceiling:
            return int(Reason.DIVERGED_LOCAL_MIN)
        return self._tolerances.reason(snes, iteration, norms)
