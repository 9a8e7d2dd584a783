"""Non-negative quadratic problems, by PETSc's TAO."""

from collections.abc import Mapping
from typing import Any

from cldfem._petsc import Options, Owner, check_converged

# isort: split
from petsc4py import PETSc


class BoundedQuadratic(Owner):
    """Minimise x^T H x / 2 - b^T x over x >= 0. Collective.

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
        self._hessian = hessian
        self.solution, self.right = (self._own(vec) for vec in hessian.createVecs())
        lower, upper = (self._own(vec) for vec in hessian.createVecs())
        self._start, self._slope, self._step = (self._own(lower.duplicate()) for _ in range(3))
        lower.set(0.0)
        upper.set(PETSc.INFINITY)
        own = {"tao_type": "tron", "tao_gatol": 1e-12, "tao_grtol": 0.0, "tao_max_it": 2000}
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
        self.solution.scale(norm)
        return iterations

    def _objective(self, _: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        self._step.waxpy(-1.0, self._start, x)
        self._hessian.multAdd(self._step, self._slope, gradient)
        return float(self._step.dot(gradient) + self._step.dot(self._slope)) / 2
