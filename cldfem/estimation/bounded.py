"""Non-negative quadratic problems, by PETSc's TAO."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from cldfem._petsc import Options, Owner, Scope, check_converged, event
from cldfem._types import Floats
from cldfem.errors import SolverError
from cldfem.estimation.dense import DenseSystem

# isort: split
from petsc4py import PETSc

_TOLERANCE = 1e-12
_AGREEMENT = 0.01  # between the answer under a user's options and that without


class BoundedQuadratic(Owner):
    """Minimise x^T H x / 2 - b^T x over x >= 0. Collective.

    An answer that misses the default tolerance, as the user's options may make it, is compared
    with that of the default solver, and refused if they differ.

    Args:
        hessian: H, which may change between solves. It should be scaled so that the entries of
            the gradient compare.
        prefix: The prefix of the solver's options.
        defaults: Options for TAO and its KSP, which the user's override.
        user: The user's options.
    """

    def __init__(
        self,
        hessian: PETSc.Mat,
        prefix: str,
        defaults: Mapping[str, Any],
        user: Mapping[str, Any] | None,
    ) -> None:
        self._hessian, self._defaults = hessian, defaults
        self.solution, self.right = (self._own(vec) for vec in hessian.createVecs())
        lower, upper = (self._own(vec) for vec in hessian.createVecs())
        self._start, self._slope, self._step = (self._own(lower.duplicate()) for _ in range(3))
        lower.set(0.0)
        upper.set(PETSc.INFINITY)
        own = {"tao_type": "tron", "tao_gatol": _TOLERANCE, "tao_grtol": 0.0, "tao_max_it": 2000}
        self.options = Options(prefix, {**own, "tao_max_funcs": 100_000, **defaults}, user)
        self.tao = self._own(PETSc.TAO().create(hessian.getComm()))
        self.tao.setOptionsPrefix(prefix)
        self.tao.setSolution(self.solution)
        self.tao.setVariableBounds(lower, upper)
        self.tao.setObjectiveGradient(self._objective, self._own(self.solution.duplicate()))
        self.tao.setHessian(lambda *_: None, hessian)
        with self.options:
            self.tao.setFromOptions()

    def solve(self) -> int:
        """Solve for ``right``, starting from ``solution``; return the number of iterations."""
        # The tolerance is absolute, so the problem is scaled to a size of 1.
        norm = max(self.right.norm(), self.solution.norm()) or 1.0
        self.right.scale(1 / norm)
        self.solution.scale(1 / norm)
        iterations = self._descend()
        if not self._is_optimal():
            self._compare()
        self.solution.scale(norm)
        return iterations

    def _descend(self) -> int:
        tolerances, iterations = self.tao.getTolerances(), 0
        # The line search sees only the objective's leading digits. A second solve, which counts the
        # objective from the first one's end, reaches the tolerance where a single one stalls.
        with self.options:
            for tolerance in (max(tolerances[0], 1e-7), tolerances[0]):
                self.solution.copy(self._start)
                self._hessian.mult(self._start, self._slope)
                self._slope.axpy(-1.0, self.right)
                self.tao.setTolerances(gatol=tolerance)
                self.tao.solve()
                self.tao.setTolerances(*tolerances)
                check_converged(self.tao, "the fit")
                iterations += self.tao.getIterationNumber()
        return iterations

    def _is_optimal(self) -> bool:
        self._hessian.mult(self.solution, self._step)
        x, slope = self.solution.array_r, self._step.array_r - self.right.array_r
        self._step.array[:] = np.minimum(x, slope)
        return bool(self._step.norm() <= 10 * _TOLERANCE)

    def _compare(self) -> None:
        with BoundedQuadratic(self._hessian, "cldfem_check_", self._defaults, None) as check:
            self.right.copy(check.right)
            check.solution.array[:] = np.maximum(np.nan_to_num(self.solution.array_r), 0)
            check._descend()
            self._step.waxpy(-1.0, check.solution, self.solution)
            error = self._step.norm() / (check.solution.norm() or 1.0)
        if not error <= _AGREEMENT:
            raise SolverError(
                f"with these options TAO ({self.tao.getType()}) stopped {error:.0%} away from the "
                "non-negative fit. It needs a method that keeps to bounds and uses the Hessian, "
                "such as tron, and tight tolerances"
            )

    def _objective(self, _: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        self._step.waxpy(-1.0, self._start, x)
        self._hessian.multAdd(self._step, self._slope, gradient)
        return float(self._step.dot(gradient) + self._step.dot(self._slope)) / 2


def nearest_nonnegative(
    comm: MPI.Comm,
    hessian: Floats,
    centre: Floats,
    prefix: str,
    user: Mapping[str, Any] | None = None,
    progress: Callable[[int], None] | None = None,
) -> tuple[Floats, list[float]]:
    """Minimise d' hessian d over z = centre + d >= 0, from arrays that all ranks know. Collective.

    Clipping would keep the positive half of every ripple, and so add crystals that no chord
    speaks for. If ``centre`` minimises misfit plus penalty, this is their minimum over z >= 0.

    Returns:
        z, and the norm of the projected gradient at each step relative to the first.
    """
    scale, norms = 1 / np.sqrt(hessian.diagonal()), list[float]()

    def monitor(tao: PETSc.TAO) -> None:
        if tao.getIterationNumber() or not norms:
            norms.append(tao.getSolutionStatus()[2])
            if progress is not None:
                progress(len(norms))

    with event("CLDBounded"), Scope() as scope:
        system = scope.own(DenseSystem(comm, len(centre)))
        system.fill(np.outer(scale, scale) * hessian)
        bounded = scope.own(BoundedQuadratic(system.matrix, prefix, system.direct_options(), user))
        system.write(bounded.right, scale * (hessian @ centre))
        system.write(bounded.solution, np.maximum(centre, 0) / scale)
        bounded.tao.setMonitor(monitor)
        bounded.solve()
        z = scale * np.maximum(system.read(bounded.solution), 0)
    return z, [norm / (norms[0] or 1.0) for norm in norms]
