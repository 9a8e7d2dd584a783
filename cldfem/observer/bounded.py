"""The nearest non-negative state in the metric of the data, by PETSc TAO."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
from petsc4py import PETSc

from cldfem._petsc import Options, Scope, check_converged, event
from cldfem._types import Floats
from cldfem.observer.layout import Layout


def _defaults(comm: MPI.Comm) -> dict[str, Any]:
    """Return the options of a projected Newton method with direct solves."""
    options = {"tao_type": "tron", "tao_trust0": 1e10, "ksp_type": "stcg", "pc_type": "cholesky"}
    options |= {"tao_gatol": 1e-9, "tao_grtol": 0.0, "tao_gttol": 1e-12}
    options |= {"tao_max_it": 1000, "tao_max_funcs": 100_000}
    if comm.size > 1:
        options |= {"pc_type": "redundant", "redundant_pc_type": "cholesky"}
        options["redundant_pc_factor_mat_solver_type"] = "petsc"
    return options


def nearest_nonnegative(
    layout: Layout,
    precision: Floats,
    centre: Floats,
    prefix: str,
    options: Mapping[str, Any] | None = None,
) -> tuple[Floats, list[float]]:
    """Minimise d' precision d over z = centre + d >= 0. Collective.

    Clipping would keep the positive half of every ripple, and so add crystals that no chord
    speaks for. If ``centre`` minimises misfit plus penalty, this is their minimum over z >= 0, in a
    form that has no large terms to cancel.

    Returns:
        z, and the norm of the projected gradient at each step relative to the first.
    """
    # Standard deviations as units free the tolerances of the data's scale.
    scale, norms = 1 / np.sqrt(np.diag(precision)), []
    with event("CLDBounded"), Options(prefix, _defaults(layout.comm), options), Scope() as scope:
        matrix = scope.own(layout.matrix(scale[:, None] * precision * scale))
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        lower = scope.own(layout.vector(-centre / scale))
        distance, upper, work = (scope.own(layout.vector()) for _ in range(3))
        upper.set(PETSc.INFINITY)

        def objective(_: PETSc.TAO, d: PETSc.Vec, gradient: PETSc.Vec) -> float:
            matrix.mult(d, gradient)
            return float(d.dot(gradient)) / 2

        tao = scope.own(PETSc.TAO().create(layout.comm))
        tao.setOptionsPrefix(prefix)
        tao.setObjectiveGradient(objective, work)
        tao.setHessian(lambda *_: None, matrix)
        tao.setVariableBounds((lower, upper))
        tao.setFromOptions()
        tao.setMonitor(lambda solver: norms.append(solver.getSolutionStatus()[2]))
        tao.solve(distance)
        check_converged(tao, "the non-negative fit to all frames")
        state = scale * (layout.gather(distance) - layout.gather(lower))
    return np.maximum(state, 0), [norm / (norms[0] or 1.0) for norm in norms]


def tao_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the user's options for TAO itself, where those for a KSP belong to another solver."""
    return {key: value for key, value in (options or {}).items() if "tao_" in key}
