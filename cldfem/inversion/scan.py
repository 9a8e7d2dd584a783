"""Which aspect ratios a CLD rules out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from cldfem._types import Flags, Floats
from cldfem.errors import InputError, SolverError
from cldfem.estimation.likelihood import noise_model
from cldfem.inversion.result import Estimate
from cldfem.inversion.tikhonov import TikhonovProblem
from cldfem.kernels import Spheroid
from cldfem.parallel import RankGroups
from cldfem.probe.operator import ChordOperator

# isort: split
from dolfinx import fem


@dataclass(frozen=True, eq=False)
class EtaScan:
    """The fit at each aspect ratio, all in one window.

    Attributes:
        etas: The aspect ratios.
        estimates: The result at each; None where the solver failed.
        excess: Each fit's deviance above the lowest, in units of the lowest fit's noise level.
        ruled_out: Where the excess is over three standard deviations of a deviance, or the fit
            is poor.
    """

    etas: Floats
    estimates: list[Estimate | None]
    excess: Floats
    ruled_out: Flags


def scan_eta(
    comm: MPI.Intracomm,
    space: Callable[[MPI.Comm], fem.FunctionSpace],
    edges: ArrayLike,
    counts: ArrayLike,
    etas: Sequence[float],
    *,
    sampling: str,
    **settings: Any,
) -> EtaScan:
    """Invert one frame at several aspect ratios, which the ranks share out. Collective.

    Args:
        comm: The ranks.
        space: Creates the PSD's function space on the communicator that it is given.
        edges: The channel edges.
        counts: The counts in each channel.
        etas: The aspect ratios to try.
        sampling: As for ``Spheroid``.
        settings: Passed to ``TikhonovProblem``.
    """
    if not len(etas):
        raise InputError("a scan needs at least one eta")
    edges, counts = np.asarray(edges, dtype=float), np.asarray(counts, dtype=float)
    kernels = [Spheroid(eta, sampling=sampling) for eta in etas]
    with RankGroups(comm) as groups:
        V = space(groups.comm)

        def fit(kernel: Spheroid) -> Estimate | SolverError:
            with ChordOperator(V, kernel, edges) as K, TikhonovProblem(K, **settings) as problem:
                try:
                    return problem.estimate(counts)
                except SolverError as error:
                    return error

        outcomes = groups.map(fit, kernels)
        solved = [outcome for outcome in outcomes if isinstance(outcome, Estimate)]
        if not solved:
            raise SolverError(str(outcomes[0]))
        used = min(solved, key=lambda estimate: estimate.misfit).used
        if any((estimate.used != used).any() for estimate in solved):
            settings["chords"] = (edges[:-1][used][0], edges[1:][used][-1])
            outcomes = groups.map(fit, kernels)
    estimates = [outcome if isinstance(outcome, Estimate) else None for outcome in outcomes]
    likelihood = noise_model(settings.get("noise", "counts"))(counts[used])
    deviance = np.array([likelihood.deviance(e.fitted[used]) if e else np.nan for e in estimates])
    best = estimates[np.nanargmin(deviance)]
    assert best is not None
    excess = (deviance - np.nanmin(deviance)) / best.noise_level
    poor = np.array([e is not None and "poor_fit" in e.warnings for e in estimates])
    ruled_out = poor | (excess > 3 * math.sqrt(2 * np.count_nonzero(counts[used])))
    return EtaScan(np.array(etas, dtype=float), estimates, excess, ruled_out)
