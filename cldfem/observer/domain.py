"""The paper's extended domain, on which a batch is one fixed density for each shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from cldfem._types import Floats
from cldfem.observer.shapes import Shape

# The nuclei of all shapes together get at most this many times the cells of the radius range.
_NUCLEUS_BUDGET = 12
# The last seed and the first nucleus need not be equally dense. A cell this much thinner than its
# neighbours takes up the jump.
_SEAM = 0.01
_BLUR = 0.04  # of the cells on the radius range


def graded(r_min: float, r_max: float, cells: int) -> Floats:
    """Return nodes evenly spaced in sqrt(r): even on a narrow range, graded on a wide one."""
    nodes = np.linspace(np.sqrt(r_min), np.sqrt(r_max), cells + 1) ** 2
    nodes[[0, -1]] = r_min, r_max
    return nodes


def joined(nuclei: Floats, seeds: Floats) -> Floats:
    """Join nodes that end at r_min to nodes that start there, with a thin cell in between."""
    return np.concatenate([nuclei, [seeds[0] + _SEAM * (seeds[1] - seeds[0])], seeds[1:]])


def roughness(nodes: Sequence[Floats], length: float) -> sparse.csr_matrix:
    """Return D, with |D z|^2 the integral of ((d/dx + 1/length)^2 z)^2 for all shapes.

    On scales below ``length`` that is the integral of z''^2. The lower terms, and two rows for the
    start of each shape, make D square and invertible, so that no state goes unpenalised.
    """
    blocks = []
    for x in nodes:
        h = np.diff(x)
        span = (h[1:] + h[:-1]) / 2
        before, after = (1 / h[:-1] - 1 / length) / span, (1 / h[1:] + 1 / length) / span
        centre = 1 / length**2 - before - after
        root, first = np.sqrt(span), 2 / (h[0] * np.sqrt(length))
        diagonals = [
            before * root,
            np.append(-first, centre * root),
            np.concatenate([[2 / length**1.5, first], after * root]),
        ]
        blocks.append(sparse.diags(diagonals, [-2, -1, 0]))
    return sparse.block_diag(blocks, format="csr")


@dataclass(frozen=True, eq=False)
class Domain:
    """Nodes x and shifts S for each shape, such that psi(t, r) = z(r - S(t)).

    x is a crystal's radius at the first frame. Below r_min it stands for one that is yet to be
    born. The state z holds the nodal values of all shapes, one shape after the other.

    Attributes:
        bounds: r_min and r_max.
        nodes: Each shape's ascending nodes, from r_min - S(last frame) to r_max.
        shifts: The integral of G from the first frame, one row a shape and one column a frame.
    """

    bounds: tuple[float, float]
    nodes: tuple[Floats, ...]
    shifts: Floats

    @classmethod
    def create(
        cls, shapes: Sequence[Shape], times: Floats, bounds: tuple[float, float], cells: int
    ) -> "Domain":
        """Put ``cells`` cells on the radius range, and as many below it as the growth asks for."""
        shifts = np.array([shape.growth.distance(times[0], times) for shape in shapes])
        seeds = graded(*bounds, cells)
        reach = np.maximum(shifts[:, -1], (seeds[1] - seeds[0]) / 4)  # no cell may collapse
        # Half of ``cells`` resolves the nucleation in time, in cells no finer than the seeds'.
        in_time = np.clip(reach / (seeds[1] - seeds[0]), 2, max(cells / 2, 2))
        wanted = np.maximum(reach / (bounds[1] - bounds[0]) * cells, in_time)
        wanted *= min(1.0, _NUCLEUS_BUDGET * cells / wanted.sum())
        counts = np.ceil(wanted * (1 - 1e-9)).astype(int)
        nuclei = [np.linspace(-far, 0, n + 1) for far, n in zip(reach, counts, strict=True)]
        return cls(bounds, tuple(joined(bounds[0] + x, seeds) for x in nuclei), shifts)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each shape lies in the state."""
        ends = np.cumsum([0, *map(len, self.nodes)]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @cached_property
    def pieces(self) -> list[slice]:
        """Where the nuclei and the seeds of each shape lie in the state."""
        pieces = []
        for part, nodes, _ in self:
            seam = part.start + int(np.searchsorted(nodes, self.bounds[0], side="right"))
            pieces += [slice(part.start, seam), slice(seam, part.stop)]
        return pieces

    @property
    def size(self) -> int:
        """The length of the state."""
        return int(self.parts[-1].stop)

    def __iter__(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield each shape's part of the state, its nodes and its shifts."""
        return zip(self.parts, self.nodes, self.shifts, strict=True)

    @property
    def cells(self) -> int:
        """The number of cells on the radius range."""
        return int(self.pieces[-1].stop - self.pieces[-1].start - 1)

    def blur(self, values: Floats) -> Floats:
        """Average nodal values, along the first axis, over a few neighbours in the same piece."""
        width = _BLUR * self.cells
        return np.concatenate(
            [gaussian_filter1d(values[piece], width, 0, mode="nearest") for piece in self.pieces]
        )

    def roughness(self) -> sparse.csr_matrix:
        """Return the rows of the smoothing term, which does not reach across the seams."""
        nodes, length = np.concatenate(self.nodes), (self.bounds[1] - self.bounds[0]) / 2
        return roughness([nodes[piece] for piece in self.pieces], length)

    def faster(self, factors: Floats) -> "Domain":
        """Return the domain for growth rates times ``factors``. Nodes keep their time of birth."""
        nodes = (
            x + (factor - 1) * np.minimum(x - self.bounds[0], 0)
            for x, factor in zip(self.nodes, factors, strict=True)
        )
        return Domain(self.bounds, tuple(nodes), self.shifts * factors[:, None])

    def density(self, state: Floats, shape: int, frames: int | slice, radius: Floats) -> Floats:
        """Return one shape's density at these radii, with a leading axis for a slice of frames."""
        origin = radius - self.shifts[shape, frames][..., None]
        return np.interp(origin, self.nodes[shape], state[self.parts[shape]])

    def last_weights(self) -> Floats:
        """Return nodal weights for an integral over the radius range at the last frame."""
        weights = []
        for _, nodes, shifts in self:
            half = np.diff(np.clip(nodes + shifts[-1], *self.bounds)) / 2
            weights.append(np.append(half, 0) + np.append(0, half))
        return np.concatenate(weights)
