"""What both observers make of their arguments: checks, and each shape's response."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from cldfem._petsc import event
from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.estimation.likelihood import noise_model
from cldfem.kernels import Kernel
from cldfem.observer.domain import graded
from cldfem.observer.response import Response
from cldfem.observer.shapes import Shape

# The normal equations are dense, and have up to 16 times as many unknowns as there are cells.
_CELLS = range(8, 401)
_MOST_SHAPES = 8


def check_settings(shapes: Sequence[Shape], noise: str, cells: int) -> None:
    """Refuse settings that no observer can work with."""
    if not all(isinstance(s, Shape) and isinstance(s.kernel, Kernel) for s in shapes):
        raise InputError("shapes must be a list of cldfem.Shape, each with a kernel")
    if not 1 <= len(shapes) <= _MOST_SHAPES:
        raise InputError(f"an observer takes 1 to {_MOST_SHAPES} shapes, not {len(shapes)}")
    noise_model(noise)
    if not isinstance(cells, Integral) or cells not in _CELLS:
        raise InputError(f"cells must be a whole number from {_CELLS[0]} to {_CELLS[-1]}: {cells}")


def check_times(times: ArrayLike) -> Floats:
    """Return the frames' times as an array, or refuse them."""
    times = np.array(times, dtype=float)
    if times.ndim != 1 or not np.isfinite(times).all() or (np.diff(times) < 0).any():
        raise InputError("the frames' times must be a list of finite numbers in ascending order")
    if len(times) < 2 or times[0] == times[-1]:
        raise InputError("a single frame cannot show growth: give frames at two or more times")
    return times


def check_counts(counts: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Return counts as an array, or refuse them unless they have this shape."""
    counts = np.asarray(counts, dtype=float)
    if counts.shape != shape:
        raise InputError(f"the counts have shape {counts.shape}, and {shape} is needed")
    return counts


def responses_of(
    comm: MPI.Comm, shapes: Sequence[Shape], bounds: tuple[float, float], edges: Floats, cells: int
) -> list[Response]:
    """Tabulate each shape's response, more finely than the state is. Collective."""
    with event("CLDAssemble"):
        radius = graded(*bounds, 4 * cells)
        return [Response.assemble(comm, shape.kernel, radius, edges) for shape in shapes]
