"""Whether a series of CLDs can tell the shapes apart, judged from the model alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from cldfem._types import Floats
from cldfem.estimation.dense import inverse_root, posterior_factor
from cldfem.estimation.penalty import roughness
from cldfem.kernels import Spheroid
from cldfem.observer.characteristics import Growth
from cldfem.observer.frames import Pools, merge_channels
from cldfem.observer.shapes import Model
from cldfem.observer.state import Meshes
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


def assess(model: Model, growths: Sequence[Growth], times: Floats) -> Observability:
    """Judge a case by the paper's theorem and by a reference experiment. Collective."""
    confusion = _confusion(model, growths, times) if len(growths) > 1 else 0.0
    return Observability(*_theorem(model, growths), confusion, find_twins(model, growths))


def find_twins(model: Model, growths: Sequence[Growth]) -> tuple[tuple[str, str], ...]:
    """Return the pairs of shapes that no data could tell apart."""
    courses = [np.append(g.distance, g.travel(model.bounds)) for g in growths]
    return tuple(
        (model.shapes[i].name, model.shapes[j].name)
        for i, j in lookalikes(model, _SAME)
        if _close(courses[i], courses[j])
    )


def lookalikes(model: Model, tolerance: float) -> list[tuple[int, int]]:
    """Return the pairs of shapes whose chords differ by less than a relative tolerance."""
    sums = [response.rows.cumsum(axis=0) for response in model.responses]
    return [
        (i, j) for i, j in combinations(range(len(sums)), 2) if _close(sums[i], sums[j], tolerance)
    ]


def _close(first: Floats, second: Floats, tolerance: float = _SAME) -> bool:
    return bool(np.abs(first - second).max() <= tolerance * np.abs(first).max())


def _theorem(model: Model, growths: Sequence[Growth]) -> tuple[bool, str]:
    shapes = model.shapes
    kernels = [shape.kernel for shape in shapes if isinstance(shape.kernel, Spheroid)]
    etas = sorted(kernel.eta for kernel in kernels)
    plain = all(
        g.gamma == 0 and g.field is None and (np.diff(g.distance) > 0).all() for g in growths
    )
    if len(kernels) < len(shapes) or model.optics is not None:
        return False, "it is about spheroids and an ideal probe"
    if len(shapes) > 2:
        return False, f"it is about two shapes, not {len(shapes)}"
    if any(model.loose) or model.percent:
        return False, "it needs known growth rates, and counts"
    if not plain or model.residence is not None:
        return False, "it needs positive growth, the same at all sizes, in a closed vessel"
    if len(shapes) == 2 and not etas[0] == 1 < etas[1]:
        return False, "it needs one sphere (eta = 1) and one prolate shape (eta > 1)"
    if len(shapes) == 2 and not _close(*(g.distance / g.distance[-1] for g in growths)):
        return False, "it needs growth rates in a constant ratio"
    if any(kernel.sampling != "uniform" for kernel in kernels):
        return False, "it is proved for uniform sampling only"
    if len(shapes) == 1:
        return True, "the CLD of one spheroidal shape determines its PSD"
    return True, "spheres and prolate spheroids, with growth rates in a constant ratio"


def _confusion(model: Model, growths: Sequence[Growth], times: Floats) -> float:
    # Level PSDs, with the same number of chords from each shape, set the scale and the noise.
    level = np.array([response.rows.sum(axis=0) for response in model.responses])
    if not (level.sum(axis=1) > 0).all():
        return 1.0
    heights = _CHORDS / len(level) / level.sum(axis=1)
    channels = merge_channels(model.edges, np.ones(level.shape[1], dtype=bool))
    counts = np.tile(heights @ level + model.background, (len(times), 1))
    problem = model.least_squares(growths, Pools.of(counts, times).on(channels))
    problem.reweight(problem.target, 1.0, noise="counts")
    paths = problem.meshes.paths(growths)
    information = problem.normal(problem.blocks(paths)).matrix
    weights = np.concatenate([path.at(times[-1:]).weights()[0] for path in paths])
    return on_root(model.comm, partial(_added_error, information, problem.meshes, weights, heights))


def _added_error(information: Floats, meshes: Meshes, weights: Floats, heights: Floats) -> float:
    """Compare each shape's posterior variance with what it would be if the others were known."""
    length, priors = _FEATURE * float(np.ptp(meshes.seeds)), []
    for nodes, height in zip(meshes.labels, np.repeat(heights, 2), strict=True):
        rows = roughness([nodes], length)
        priors.append((rows.T @ rows).toarray() * length**3 / (4 * height**2))
    precision = information + block_diag(*priors)
    joint = _variance(precision)
    added = [
        (joint[part] - _variance(precision[part, part]))
        @ weights[part]
        / (weights[part].sum() or 1)
        for part in meshes.parts
    ]
    return float(np.max(np.sqrt(np.maximum(added, 0)) / heights))


def _variance(precision: Floats) -> Floats:
    return np.asarray(np.sum(inverse_root(posterior_factor(precision)[0]) ** 2, axis=1))
