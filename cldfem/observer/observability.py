"""Whether a series of CLDs can tell the shapes apart, judged before any data are seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from mpi4py import MPI
from scipy.linalg import block_diag

from cldfem._types import Floats
from cldfem.kernels import Spheroid
from cldfem.observer.calibration import count_weights
from cldfem.observer.domain import Domain, roughness
from cldfem.observer.frames import Pools, pool_frames
from cldfem.observer.normal import Factor, Normal
from cldfem.observer.response import Response
from cldfem.observer.shapes import Shape
from cldfem.parallel import on_root

_CHORDS = 10_000  # a frame, in the reference experiment
_FEATURE = 0.15  # its PSDs' correlation length, as a share of the radius range
_SAME = 1e-4
MOST_CONFUSION = 0.55


@dataclass(frozen=True)
class Observability:
    """How well the shapes, growth rates and frames of a case can be told apart.

    Attributes:
        covered: Whether the paper proves that the case is observable.
        reason: Why, or why not.
        confusion: For smooth PSDs and 10,000 chords a frame, the error that the other shapes add
            to a shape's last PSD, relative to its size; the worst shape's. It is 0 for one shape
            and about 0.7 for two that cannot be told apart.
        twins: The pairs of names with the same kernel and the same growth.
    """

    covered: bool
    reason: str
    confusion: float
    twins: tuple[tuple[str, str], ...]


def assess(
    comm: MPI.Comm,
    shapes: Sequence[Shape],
    responses: Sequence[Response],
    domain: Domain,
    edges: Floats,
) -> Observability:
    """Judge a case by the paper's theorem and by a reference experiment. Collective."""
    confusion = _confusion(comm, responses, domain, edges) if len(shapes) > 1 else 0.0
    twins = find_twins(shapes, responses, domain)
    return Observability(*_theorem(shapes, domain), confusion, twins)


def find_twins(
    shapes: Sequence[Shape], responses: Sequence[Response], domain: Domain
) -> tuple[tuple[str, str], ...]:
    """Return the pairs of shapes that no data could tell apart."""
    return tuple(
        (shapes[i].name, shapes[j].name)
        for i, j in lookalikes(responses, _SAME)
        if _close(*domain.shifts[[i, j]])
    )


def lookalikes(responses: Sequence[Response], tolerance: float) -> list[tuple[int, int]]:
    """Return the pairs of shapes whose chords differ by less than a relative tolerance."""
    pairs = combinations(range(len(responses)), 2)
    return [(i, j) for i, j in pairs if _close(responses[i].below, responses[j].below, tolerance)]


def _close(first: Floats, second: Floats, tolerance: float = _SAME) -> bool:
    return bool(np.abs(first - second).max() <= tolerance * np.abs(first).max())


def _theorem(shapes: Sequence[Shape], domain: Domain) -> tuple[bool, str]:
    kernels = [shape.kernel for shape in shapes if isinstance(shape.kernel, Spheroid)]
    etas = sorted(kernel.eta for kernel in kernels)
    if len(kernels) < len(shapes):
        return False, "it is about spheroids"
    if len(shapes) > 2:
        return False, f"it is about two shapes, not {len(shapes)}"
    if len(shapes) == 2 and not etas[0] == 1 < etas[1]:
        return False, "it needs one sphere (eta = 1) and one prolate shape (eta > 1)"
    if len(shapes) == 2 and not _close(*(domain.shifts / domain.shifts[:, -1:])):
        return False, "it needs growth rates in a constant ratio"
    if any(kernel.sampling != "uniform" for kernel in kernels):
        return False, "it is proved for uniform sampling only"
    if len(shapes) == 1:
        return True, "the CLD of one spheroidal shape determines its PSD"
    return True, "spheres and prolate spheroids, with growth rates in a constant ratio"


def _confusion(
    comm: MPI.Comm, responses: Sequence[Response], domain: Domain, edges: Floats
) -> float:
    frames, channels = domain.shifts.shape[1], len(edges) - 1
    # Level PSDs, with the same number of chords from each shape, set the scale and the noise.
    level = np.array([response.below[-1] for response in responses])
    totals = level.sum(axis=1)
    if not (totals > 0).all():
        return 1.0
    heights = _CHORDS / len(responses) / totals
    counts = np.broadcast_to(heights @ level, (frames, channels))
    runs = pool_frames(domain, np.ones(frames, dtype=bool))
    pools = Pools(comm, responses, edges, slice(0, channels), counts, runs)
    weights, _ = count_weights(pools.counts, 1.0)
    blocks = [b.weighted(row) for b, row in zip(pools.blocks(domain), weights, strict=True)]
    normal = Normal.of(comm, domain.size, blocks)
    return on_root(comm, partial(_added_error, normal.matrix, domain, heights))


def _added_error(information: Floats, domain: Domain, heights: Floats) -> float:
    """Compare each shape's posterior variance with what it would be if the others were known."""
    length = _FEATURE * (domain.bounds[1] - domain.bounds[0])
    priors = []
    for nodes, height in zip(domain.nodes, heights, strict=True):
        rows = roughness([nodes], length)
        priors.append((rows.T @ rows).toarray() * length**3 / (4 * height**2))
    precision = information + block_diag(*priors)
    weights, joint = domain.last_weights(), _variance(precision.copy())
    added = [
        np.average(joint[part] - _variance(precision[part, part].copy()), weights=weights[part])
        for part in domain.parts
    ]
    return float(np.max(np.sqrt(np.maximum(added, 0)) / heights))


def _variance(precision: Floats) -> Floats:
    with Factor(precision) as factor:
        return np.sum(factor.inverse_root**2, axis=1)
