"""Chords by casting rays at randomly turned boxes, cylinders and hulls.

No formula is shared with the kernels, and no shadow is drawn. The beam runs along z and scans along
x, so the rays of one scan line fill a plane of constant y. The chord is the extent in x of the
solid's section by that plane, whose ends lie on the solid's edges or rims.

A habit is its words, such as "box 1 1 5", "cylinder 0.2" or "spheroid 2"; a name in POINTS; or an
array of points.
"""

import itertools

import numpy as np
from scipy.spatial import ConvexHull

import cldfem
from tests import raycast


class Hull:
    def __init__(self, points):
        hull = ConvexHull(points)
        self.points = points - points[hull.vertices].mean(axis=0)
        pairs = {
            pair for face in hull.simplices for pair in itertools.combinations(sorted(face), 2)
        }
        self.tail, self.head = np.array(sorted(pairs)).T
        self.volume, self.area = hull.volume, hull.area
        self.reach = np.linalg.norm(self.points, axis=1).max()

    def heights(self, up):
        y = up @ self.points.T
        return y.min(axis=1), y.max(axis=1)

    def cut(self, along, up, height):
        x, y = along @ self.points.T, up @ self.points.T - height[:, None]
        a, b = y[:, self.tail], y[:, self.head]
        crosses = a * b < 0
        at = (x[:, self.tail] * b - x[:, self.head] * a) / np.where(crosses, b - a, 1)
        return np.where(crosses, at, -np.inf).max(axis=1) - np.where(crosses, at, np.inf).min(
            axis=1
        )


class Rod:
    """The cylinder u^2 + v^2 <= 1, |w| <= eta."""

    def __init__(self, eta):
        self.eta, self.reach = eta, np.hypot(1, eta)
        self.volume, self.area = 2 * np.pi * eta, 2 * np.pi * (1 + 2 * eta)

    def heights(self, up):
        top = np.hypot(up[:, 0], up[:, 1]) + self.eta * np.abs(up[:, 2])
        return -top, top

    def cut(self, along, up, height):
        # On the curved face, at the angle t, the plane has w = (height - Re(conj(n) e^it)) / up_w.
        n = up[:, 0] + 1j * up[:, 1]
        gain = along[:, 0] + 1j * along[:, 1] - along[:, 2] / up[:, 2] * n
        angles = [np.angle(gain), np.angle(-gain)]
        with np.errstate(invalid="ignore"):
            for end, sign in itertools.product((-self.eta, self.eta), (-1, 1)):
                angles.append(np.angle(n) + sign * np.arccos((height - end * up[:, 2]) / abs(n)))
        u, v = np.cos(angles), np.sin(angles)
        w = (height - u * up[:, 0] - v * up[:, 1]) / up[:, 2]
        x = u * along[:, 0] + v * along[:, 1] + w * along[:, 2]
        on = np.abs(w) <= self.eta * (1 + 1e-7)
        return np.where(on, x, -np.inf).max(axis=0) - np.where(on, x, np.inf).min(axis=0)


_BALL = np.random.default_rng(0).normal(size=(50, 3))
POINTS = {
    "octahedron": np.vstack([np.eye(3), -np.eye(3)]),
    "hexagonal plate": np.array(
        [[np.cos(t), np.sin(t), z] for t in np.arange(6) * np.pi / 3 for z in (0, 0.5)]
    ),
    "50 points on a sphere": _BALL / np.linalg.norm(_BALL, axis=1, keepdims=True),
}


def kernel(habit, sampling="width"):
    """The kernel under test for a habit's words, or for one of POINTS."""
    if habit in POINTS:
        return cldfem.Polyhedron(POINTS[habit], sampling=sampling)
    return cldfem.read_habit(habit, sampling=sampling)


def mean_chord(kernel):
    """At r = 1."""
    chords = 2 * max(kernel.breaks) * np.linspace(0, 1, 100_001) ** 2
    return np.diff(chords) @ (1 - kernel.cdf((chords[1:] + chords[:-1]) / 2, 1.0))


def solid(habit):
    """The solid at r = 1."""
    habit = POINTS.get(habit, habit) if isinstance(habit, str) else habit
    if not isinstance(habit, str):
        points = np.asarray(habit, dtype=float)
        return Hull(points * (4 * np.pi / 3 / ConvexHull(points).volume) ** (1 / 3))
    name, *numbers = habit.split()
    numbers = np.array(numbers, dtype=float)
    if name == "cylinder":
        return Rod(numbers[0])
    return Hull(np.array(list(itertools.product((-1, 1), repeat=3))) * numbers / numbers[0])


def _eta(habit):
    return (
        float(habit.split()[1]) if isinstance(habit, str) and habit.startswith("spheroid") else None
    )


def diameter(habit):
    """The diameter of equal volume, over r."""
    eta = _eta(habit)
    return 2 * eta ** (1 / 3) if eta else (6 / np.pi * solid(habit).volume) ** (1 / 3)


def throw(body, uniforms):
    """One chord for each row of four numbers in [0, 1), and the width of the shadow it crosses."""
    cosine, (azimuth, turn) = 2 * uniforms[:, 0] - 1, 2 * np.pi * uniforms[:, 1:3].T
    sine = np.sqrt(1 - cosine**2)
    up = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine], axis=1)
    east = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * sine], axis=1)
    along = east * np.cos(turn)[:, None] + np.cross(up, east) * np.sin(turn)[:, None]
    low, high = body.heights(up)
    return np.maximum(body.cut(along, up, low + (high - low) * uniforms[:, 3]), 0), high - low


def unit_chords(rng, habit, count, sampling="width"):
    """`count` chords at r = 1."""
    eta, found = _eta(habit), []
    body = None if eta else solid(habit)
    while sum(map(len, found)) < count:
        if eta:
            cast = raycast.scanned_chords if sampling == "width" else raycast.chords
            found.append(cast(rng, np.ones(5000), eta))
            continue
        lengths, widths = throw(body, rng.uniform(size=(5000, 4)))
        met = rng.uniform(0, 2 * body.reach, 5000) < widths
        found.append(lengths[met] if sampling == "width" else lengths)
    return np.concatenate(found)[:count]


def slurry_chords(rng, radius, density, habit, chords=20000, sampling="width"):
    """The chords from a finely tabulated number density, and the radius that each came from."""
    met = density * radius if sampling == "width" else density
    mass = np.append(0, np.cumsum(np.diff(radius) * (met[1:] + met[:-1])))
    radii = np.interp(rng.uniform(0, mass[-1], chords), mass, radius)
    return radii * unit_chords(rng, habit, chords, sampling), radii


def slurry_counts(rng, radius, density, habit, edges, chords=20000, sampling="width"):
    """As `raycast.slurry_counts`, for any habit."""
    lengths, _ = slurry_chords(rng, radius, density, habit, chords, sampling)
    return np.histogram(lengths, edges)[0].astype(float)


def cdf(habit, chords, log2_rays=19):
    """The share of chords below each length at r = 1 for both samplings, from Sobol's points."""
    from scipy.stats import qmc

    body, points = solid(habit), qmc.Sobol(4, seed=0).random_base2(log2_rays)
    lengths, widths = np.hstack([throw(body, block) for block in points.reshape(-1, 2048, 4)])
    order = np.argsort(lengths)
    index = np.searchsorted(lengths[order], chords)
    below = np.append(0, np.cumsum(widths[order]))
    return {"uniform": index / len(lengths), "width": below[index] / below[-1]}, widths.mean()
