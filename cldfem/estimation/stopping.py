"""PETSc's own ways to stop a SNES, for solvers that add a convergence test of their own."""

from cldfem.errors import InputError

# isort: split
from petsc4py import PETSc

Reason = PETSc.SNES.ConvergedReason
# Our own tests stop the solves, so these are off until a user sets them.
DEFAULTS = {"snes_rtol": 0.0, "snes_stol": 0.0, "snes_max_funcs": 1_000_000}


class Tolerances:
    """``-snes_atol``, ``-snes_rtol``, ``-snes_stol`` and ``-snes_max_funcs``, over one solve."""

    def reason(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        """Return why the tolerances stop the solve, or 0, from a convergence test's arguments."""
        solution, step, residual = norms
        if iteration == 0:
            rtol, self._atol, self._stol, _ = snes.getTolerances()
            self._target, self._calls = rtol * residual, snes.getMaxFunctionEvaluations()
        if residual <= self._atol:
            return int(Reason.CONVERGED_FNORM_ABS)
        if residual <= self._target:
            return int(Reason.CONVERGED_FNORM_RELATIVE)
        if iteration and step < self._stol * solution:
            return int(Reason.CONVERGED_SNORM_RELATIVE)
        if 0 <= self._calls <= snes.getFunctionEvaluations():
            return int(Reason.DIVERGED_FUNCTION_COUNT)
        return int(Reason.CONVERGED_ITERATING)


def require_line_search(snes: PETSc.SNES) -> None:
    """Refuse every method but Newton's with a line search."""
    if snes.getType() != "newtonls":
        raise InputError(
            f"-snes_type {snes.getType()} cannot solve this fit: its curvature spans so many "
            "decades that only full Newton steps with a line search (newtonls) reach the minimum"
        )
