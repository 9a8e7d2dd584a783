"""The chord kernels of boxes, cylinders and convex polyhedra, in random orientations."""

import hashlib
import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.kernels.habit import Habit
from cldfem.kernels.hull import MAX_ASPECT, Hull
from cldfem.kernels.pieces import RisingPieces
from cldfem.kernels.shadows import chord_cdf, orientations


class Solid(Habit):
    """A convex habit whose chords are tabulated from its shadows, on first use."""

    _longest: float  # the longest chord at r = 1

    @property
    def breaks(self) -> tuple[float, ...]:
        """The chords over 2r at which the table's smooth pieces meet; the last is the longest."""
        return self._table.breaks

    def _shadows(self) -> Iterator[np.ndarray]:
        """Yield blocks of shadows at r = 1, as ``chord_cdf`` takes them."""
        raise NotImplementedError

    def _below(self, s: Floats) -> Floats:
        return self._table(s)

    @cached_property
    def _table(self) -> RisingPieces:
        _, width, thickness = self.dimensions
        span = (thickness / 1000, self._longest)
        chords, below = chord_cdf(self._shadows(), self.sampling, width, span)
        kinks = [side / 2 for side in self.dimensions if side < self._longest * (1 - 1e-6)]
        return RisingPieces(chords / 2, below, kinks)


class Cylinder(Solid):
    """Circular cylinders of radius r and length 2 r eta.

    Args:
        eta: Length over diameter, from 0.01 (discs) to 100 (rods).
        sampling: As for ``Spheroid``.
    """

    def __init__(self, eta: float, *, sampling: str) -> None:
        if not _is_positive(eta) or not 1 / MAX_ASPECT <= eta <= MAX_ASPECT:
            raise InputError(
                f"a cylinder's eta must be between {1 / MAX_ASPECT} and {MAX_ASPECT}, not {eta}"
            )
        self._eta = eta = float(eta)
        super().__init__(f"cylinder {eta:g}", sampling, (2, 2, 2 * eta), 2 * math.pi * eta)
        self._mean_width, self._longest = (eta + math.pi / 2) / 2, 2 * math.hypot(1, eta)

    def __repr__(self) -> str:
        return f"Cylinder({self._eta!r}, sampling={self.sampling!r})"

    @property
    def eta(self) -> float:
        """Length over diameter."""
        return self._eta

    def _shadows(self) -> Iterator[np.ndarray]:
        """Two half ellipses, as polygons of the same area, joined by the exact straight sides."""
        step = math.pi / 48
        rim = np.exp(1j * step * np.arange(49))
        rim[1:-1] *= math.sqrt(step / math.sin(step))
        cosines, _, turns = orientations(17711, 1)
        for block in np.array_split(np.arange(len(turns)), 16):
            cosine = cosines[block, None]
            end = rim.real + 1j * (cosine * rim.imag + self._eta * np.sqrt(1 - cosine**2))
            # The shadow's symmetry leaves a quarter of a turn.
            yield np.hstack([end, -end]) * np.exp(0.5j * turns[block])


class Polyhedron(Solid):
    """The convex hull of points, scaled so that r is the radius of the sphere of equal volume.

    Args:
        vertices: One row of x, y, z for each point, in any unit; at most 2,000,000, and 20,000 on
            the hull, which may be up to 100 times as long as it is thick.
        sampling: As for ``Spheroid``.
    """

    def __init__(self, vertices: ArrayLike, *, sampling: str) -> None:
        hull = Hull(vertices)
        digest = hashlib.sha256(np.array(vertices, dtype=float).tobytes()).hexdigest()[:8]
        self._shape(hull, f"hull of {len(hull.corners)} corners #{digest}", sampling, 4 * np.pi / 3)

    def __repr__(self) -> str:
        return f"Polyhedron(<{self.label}>, sampling={self.sampling!r})"

    @property
    def vertices(self) -> Floats:
        """The corners at r = 1, about their centre and along their principal axes."""
        return self._hull.corners * self._scale

    def depth(self, points: Floats) -> float:
        """Return how deep points in the given coordinates reach into it, over its thickness."""
        return self._hull.depth(points) / float(self._hull.dimensions.min())

    def _shape(self, hull: Hull, label: str, sampling: str, volume: float) -> None:
        self._hull, self._scale = hull, (volume / hull.volume) ** (1 / 3)
        Habit.__init__(self, label, sampling, self._scale * hull.dimensions, volume)
        self._mean_width = self._scale * hull.mean_width / 2
        self._longest = self._scale * hull.diameter

    def _shadows(self) -> Iterator[np.ndarray]:
        # A solid of many corners is nearly smooth, and needs fewer orientations.
        corners = len(self._hull.corners)
        cosines, azimuths, turns = orientations(
            10946 if corners < 200 else 4181, min(max(300 // corners, 4), 24)
        )
        for block in np.array_split(np.arange(len(turns)), 32 + corners // 200):
            outlines = self._scale * self._hull.outlines(cosines[block], azimuths[block])
            turned = outlines[:, None] * np.exp(1j * turns[block])[:, :, None]
            yield turned.reshape(-1, outlines.shape[1])


class Box(Polyhedron):
    """Rectangular boxes with sides in the ratio a : b : c. r is half of the first side.

    Args:
        a: The first side.
        b: The second.
        c: The third. The longest may be up to 100 times the shortest.
        sampling: As for ``Spheroid``.
    """

    def __init__(self, a: float, b: float, c: float, *, sampling: str) -> None:
        if not all(_is_positive(side) for side in (a, b, c)):
            raise InputError(f"a box's sides must be positive numbers, not {a}, {b} and {c}")
        self._sides = a, b, c = float(a), float(b), float(c)
        hull = Hull(list(itertools.product((0, a), (0, b), (0, c))))
        self._shape(hull, f"box {a:g} {b:g} {c:g}", sampling, 8 * (b / a) * (c / a))

    def __repr__(self) -> str:
        return f"Box({', '.join(map(repr, self._sides))}, sampling={self.sampling!r})"

    @property
    def sides(self) -> tuple[float, float, float]:
        """The three sides, as they were given."""
        return self._sides


def _is_positive(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and bool(0 < value < math.inf)
