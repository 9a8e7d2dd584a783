"""The geometry of a convex hull: its measures and its outlines."""

import numpy as np
from numpy.typing import ArrayLike

from cldfem._types import Floats
from cldfem.errors import InputError

MAX_ASPECT = 100
MAX_POINTS = 2_000_000
MAX_CORNERS = 20_000
_FLAT = f"the solid is too flat or thin: its length may be at most {MAX_ASPECT} times its thickness"


class Hull:
    """The convex hull of points, centred, scaled to about 1 and turned onto its principal axes.

    Attributes:
        corners: One row of x, y, z each. z is the axis that differs most from the other two.
        volume: In the corners' unit, as are the following.
        diameter: The largest distance between two corners.
        mean_width: The distance between two parallel planes that touch it, on average.
        dimensions: The sides of the box that fits round it as it lies on its broadest face.
    """

    def __init__(self, points: ArrayLike) -> None:
        from scipy.spatial import ConvexHull, QhullError  # slow to import, and seldom needed

        points = _checked(points)
        self._origin = points.min(axis=0) / 2 + points.max(axis=0) / 2
        self._unit = np.abs(points - self._origin).max() or 1.0
        points = (points - self._origin) / self._unit
        try:
            corners = points[ConvexHull(points).vertices]
        except QhullError:
            raise InputError(_FLAT) from None
        if len(corners) > MAX_CORNERS:
            raise InputError(
                f"the hull has {len(corners):,} corners, over the limit of {MAX_CORNERS:,}; "
                "simplify the solid"
            )
        # In one order, so that the kernel does not depend on that of the points.
        corners = corners[np.lexsort(corners.T)]
        self._origin += self._unit * corners.mean(axis=0)
        corners -= corners.mean(axis=0)
        self._axes = _principal_axes(corners)
        self.corners = corners @ self._axes
        try:
            hull = ConvexHull(self.corners)
        except QhullError:
            raise InputError(_FLAT) from None
        self.volume = float(hull.volume)
        self._normals, self._offsets = hull.equations[:, :3], hull.equations[:, 3]
        self.dimensions = self._box()
        if self.dimensions.max() > MAX_ASPECT * (1 + 1e-6) * self.dimensions.min():
            raise InputError(_FLAT)
        self._faces, self._ends = self._edges(hull.simplices, hull.neighbors)
        left, right = self._normals[self._faces]
        angles = np.arctan2(np.linalg.norm(np.cross(left, right), axis=1), (left * right).sum(1))
        lengths = np.linalg.norm(np.subtract(*self.corners[self._ends]), axis=1)
        self.mean_width = float(lengths @ angles / (4 * np.pi))
        squares = (self.corners**2).sum(axis=1)
        farthest = (
            ((squares - 2 * block @ self.corners.T).max(axis=1) + (block**2).sum(axis=1)).max()
            for block in _blocks(self.corners)
        )
        self.diameter = float(np.sqrt(max(farthest)))

    def depth(self, points: Floats) -> float:
        """Return how deep inside the deepest of these points lies, from up to 5,000 of them."""
        points = (points[:: 1 + len(points) // 5000] - self._origin) / self._unit @ self._axes
        outside = ((part @ self._normals.T + self._offsets).max(axis=1) for part in _blocks(points))
        return -float(min(map(min, outside)))

    def outlines(self, cosine: Floats, azimuth: Floats) -> np.ndarray:
        """Return the shadow in each view as a row of corners x + iy, anticlockwise.

        Rows are filled up with their last corner.
        """
        sine = np.sqrt(1 - cosine**2)
        view = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine], axis=1)
        across = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * sine], axis=1)
        plane = across + 1j * np.cross(view, across)
        lit = view @ self._normals.T > 0
        left = lit[:, self._faces[0]]
        row, edge = np.nonzero(left != lit[:, self._faces[1]])
        start = self._ends[np.where(left[row, edge], 0, 1), edge]
        points = (self.corners[start] * plane[row]).sum(axis=1)
        points = points[np.argsort(8 * row + np.angle(points))]
        count = np.bincount(row)[:, None]
        return points[np.cumsum(count)[:, None] - np.maximum(count - np.arange(count.max()), 1)]

    def _edges(
        self, triangles: np.ndarray, neighbours: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each edge's two faces, and its two corners with the first face on their left."""
        face, opposite = np.nonzero(neighbours > np.arange(len(triangles))[:, None])
        faces = np.array([face, neighbours[face, opposite]])
        ends = np.array([triangles[face, (opposite + k) % 3] for k in (1, 2)])
        tail, head = self.corners[ends]
        turn = (np.cross(*self._normals[faces]) * (head - tail)).sum(axis=1)
        return faces, np.where(turn > 0, ends, ends[::-1])

    def _box(self) -> Floats:
        from scipy.spatial import ConvexHull

        up, thickness = _narrowest(self.corners, self._normals)
        plan = self.corners @ np.linalg.svd(up[None])[2][1:].T
        across, width = _narrowest(plan, ConvexHull(plan).equations[:, :2])
        return np.array([np.ptp(plan @ [-across[1], across[0]]), width, thickness])


def _checked(points: ArrayLike) -> Floats:
    try:
        points = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise InputError("a solid's vertices must be numbers, in rows of x, y and z") from None
    if points.ndim != 2 or points.shape[1] != 3 or len(points) < 4:
        raise InputError(f"a solid needs at least 4 rows of x, y and z, not shape {points.shape}")
    if len(points) > MAX_POINTS:
        raise InputError(f"the solid has {len(points):,} points, over the limit of {MAX_POINTS:,}")
    if not np.isfinite(points).all():
        raise InputError(f"point {np.argmin(np.isfinite(points).all(axis=1)) + 1} is not finite")
    return points


def _principal_axes(corners: Floats) -> Floats:
    """Return the axes as columns. The odd one comes last, for the views are finest along z."""
    # Unequal nudges settle the axes of a symmetric solid, which rounding would otherwise choose.
    spread, axes = np.linalg.eigh(corners.T @ corners / len(corners) + np.diag([1e-6, 2e-6, 3e-6]))
    axes *= np.sign([1, np.e, np.pi**2] @ axes)
    return axes if spread[0] * spread[2] >= spread[1] ** 2 else axes[:, ::-1]


def _narrowest(points: Floats, directions: Floats) -> tuple[Floats, float]:
    """Return the direction in which the points are narrowest, and their extent in it."""
    extents = np.concatenate([np.ptp(block @ points.T, axis=1) for block in _blocks(directions)])
    return directions[np.argmin(extents)], float(extents.min())


def _blocks(rows: Floats) -> list[Floats]:
    return np.array_split(rows, 1 + len(rows) // 100)
