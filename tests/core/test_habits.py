"""Boxes, cylinders and hulls, against ray casting and closed forms."""

import itertools
import pickle

import numpy as np
import pytest
from mpi4py import MPI
from scipy import integrate
from scipy.spatial.transform import Rotation

import cldfem
from cldfem.kernels.habit import label, length_and_width, radius_range
from tests import probes, solids
from tests.slurries import EDGES

pytestmark = pytest.mark.serial
HABITS = ["box 1 1 1", "box 3 1 10", "cylinder 0.2", "cylinder 50", "hexagonal plate"]
CUBE = np.array(list(itertools.product((0.0, 1.0), repeat=3)))


@pytest.mark.parametrize("habit", HABITS)
def test_against_ray_casting_and_cauchy(habit):
    kernel = solids.kernel(habit)
    chords = 2 * kernel.breaks[-1] * np.geomspace(1e-4, 1, 3000)
    cast, width = solids.cdf(habit, chords)
    for sampling, below in cast.items():
        assert np.abs(solids.kernel(habit, sampling).cdf(3 * chords, 3) - below).max() < 1e-3
    body = solids.solid(habit)
    assert kernel.weight(1.0) == pytest.approx(width, rel=1e-5)
    assert kernel.volume_factor == pytest.approx(body.volume, rel=1e-12)
    assert solids.mean_chord(kernel) == pytest.approx(body.area / 4 / width, rel=3e-4)
    values = kernel.cdf(np.append(0, chords), 1.0)
    assert values[0] == 0 and values[-1] == 1 and np.diff(values).min() > -1e-11


def test_a_hull_of_many_points_on_a_spheroid_is_that_spheroid():
    points = np.random.default_rng(0).normal(size=(4000, 3))
    hull = cldfem.Polyhedron(
        points / np.linalg.norm(points, axis=1)[:, None] * [1, 3, 1], sampling="width"
    )
    chords = np.linspace(0, 6, 50)
    exact = cldfem.Spheroid(3, sampling="width").cdf(chords, 1)
    assert np.abs(hull.cdf(chords, 3 ** (1 / 3)) - exact).max() < 0.01


def test_r_is_half_the_first_side_or_the_radius_of_equal_volume():
    turned = Rotation.from_rotvec([0.3, 1.1, -0.7]).apply(CUBE * [1, 2, 5]) * 1e-6 + 4
    kernels = {
        0.5: cldfem.Box(1, 2, 5, sampling="width"),
        2.5: cldfem.Box(50, 10, 20, sampling="width"),
        (7.5 / np.pi) ** (1 / 3): cldfem.Polyhedron(turned, sampling="width"),
    }
    chords = np.linspace(0, 6, 200)
    for r, kernel in kernels.items():
        assert kernel.volume_factor * r**3 == pytest.approx(10)
        assert kernel.weight(r) == pytest.approx(4)
        assert 2 * r * kernel.breaks[-1] == pytest.approx(np.sqrt(30))
        assert r * np.array(length_and_width(kernel)) == pytest.approx([5, 2])
        assert np.array(radius_range(kernel, EDGES)) == pytest.approx([r / 2, 500 * r])
        assert np.abs(kernel.cdf(chords, r) - kernels[0.5].cdf(chords, 0.5)).max() < 3e-4


def test_is_deterministic_and_pickles():
    points, chords = solids.POINTS["50 points on a sphere"], np.linspace(0, 2.2, 99)
    first, second = (cldfem.Polyhedron(p, sampling="uniform") for p in (points, points[::-1]))
    for kernel in (second, pickle.loads(pickle.dumps(first))):
        np.testing.assert_array_equal(kernel.cdf(chords, 1), first.cdf(chords, 1))


@pytest.mark.parametrize("habit", ["box 1 1 4", "cylinder 3"])
def test_the_operator_is_exact_across_the_breaks(habit):
    kernel, edges = solids.kernel(habit), np.array([0.0, 7.0, 20.0, 55.0])
    V = cldfem.radius_space(MPI.COMM_SELF, 2, 30, cells=3, element=("DG", 0))
    with cldfem.ChordOperator(V, kernel, edges, cumulative=True) as K:
        found = K.transpose.getDenseArray().sum(axis=0)
    for edge, value in zip(edges[1:], found, strict=True):
        cuts = np.unique(np.clip([2, 30, *(edge / 2 / np.array(kernel.breaks))], 2, 30))
        parts = (
            integrate.quad(lambda r, e=edge: kernel.weight(r) * kernel.cdf(e, r), a, b, epsrel=1e-9)
            for a, b in itertools.pairwise(cuts)
        )
        assert value == pytest.approx(sum(part[0] for part in parts), rel=1e-7)


@pytest.mark.parametrize("habit", ["box 1 1 1", "box 1 5 5", "cylinder 5", "octahedron"])
@pytest.mark.parametrize("sampling", ["width", "uniform"])
def test_dv50_of_a_ray_cast_slurry(habit, sampling):
    kernel, volume = solids.kernel(habit, sampling), probes.log_normal(80, 0.3)
    radius, rng = probes.SIZE / solids.diameter(habit), np.random.default_rng(0)
    counts = solids.slurry_counts(rng, radius, volume / radius**4, habit, EDGES, 50000, sampling)
    V = cldfem.radius_space(MPI.COMM_SELF, *radius_range(kernel, EDGES))
    with cldfem.ChordOperator(V, kernel, EDGES) as K, cldfem.TikhonovProblem(K) as problem:
        assert problem.estimate(counts).sizes["dv50"] == pytest.approx(80, rel=0.02)


def test_what_is_said_of_any_kernel():
    class Mine:
        pass

    assert label(Mine()) == "Mine" and length_and_width(Mine()) is None
    assert radius_range(Mine(), EDGES) == (0.5, 500)
    assert label(solids.kernel("Cylinder 2.50")) == "cylinder 2.5"
    assert length_and_width(solids.kernel("spheroid 4")) == (8, 2)
    assert not any(length_and_width(solids.kernel(h)) for h in ("box 4 4 1", "spheroid 1"))


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (CUBE * [1, 1, 0], "too flat"),
        (CUBE * [1, 1, 1e-3], "too flat"),
        (CUBE * [1e300, 1e-300, 1], "too flat"),
        (CUBE * 0, "too flat"),
        (CUBE[:3], "at least 4 rows"),
        (CUBE[:, :2], "at least 4 rows"),
        (CUBE * [1, 1, np.nan], "point 1 is not finite"),
        ("cube.stl", "must be numbers"),
        (np.zeros((2_000_001, 3)), "over the limit"),
    ],
)
def test_refuses_points(points, message):
    with pytest.raises(cldfem.InputError, match=message):
        cldfem.Polyhedron(points, sampling="width")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "a habit is"),
        ("cube", "a habit is"),
        ("box 1 2", "a habit is"),
        ("hull", "a habit is"),
        ("cylinder 1,5", "a point for decimals"),
        ("box 1 0 1", "positive numbers"),
        ("box 1 1 nan", "positive numbers"),
        ("box 1 1 101", "too flat or thin"),
        ("cylinder 500", "between 0.01 and 100"),
        ("hull nowhere.stl", "nowhere.stl: no such file"),
    ],
)
def test_refuses_words(words, message):
    with pytest.raises(cldfem.InputError, match=message):
        cldfem.read_habit(words, sampling="width")


QUADS = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
TRIANGLES = [triangle for a, b, c, d in QUADS for triangle in ((a, b, c), (a, c, d))]


def text_stl(*bodies):
    facet = "facet normal 0 0 0\nouter loop\n" + "vertex {} {} {}\n" * 3 + "endloop\nendfacet\n"
    facets = ("".join(facet.format(*body[list(t)].ravel()) for t in TRIANGLES) for body in bodies)
    return "".join(f"solid würfel\n{text}endsolid würfel\n" for text in facets)


def binary_stl(points):
    rows = (np.r_[0, 0, 0, points[list(t)].ravel()].astype("<f4").tobytes() for t in TRIANGLES)
    return b"solid".ljust(80) + (12).to_bytes(4, "little") + b"".join(r + b"\0\0" for r in rows)


def obj(points, faces=QUADS):
    corners = "".join("v {} {} {}\n".format(*point) for point in points)
    return (
        "mtllib none.mtl\n"
        + corners
        + "".join(f"f {a + 1} {b + 1} {c + 1} {d + 1}\n" for a, b, c, d in faces)
    )


BAR = CUBE * [1, 1, 3]
FILES = {
    "text.stl": text_stl(BAR).encode("cp1252"),
    "BINARY.STL": binary_stl(BAR),
    "my bar.obj": obj(BAR).replace("\n", "\r\n").encode(),
    "cloud.obj": obj(BAR, []).encode(),
    "points.csv": ("X;Y;Z\n" + "".join("{};{};{}\n".format(*p) for p in BAR / 2))
    .replace(".", ",")
    .encode(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
def test_reads_a_solid(name, tmp_path):
    (tmp_path / name).write_bytes(FILES[name])
    kernel = cldfem.read_habit(f"hull {name}", sampling="width", folder=tmp_path)
    assert label(kernel) == f"hull {name}"
    assert np.array(kernel.dimensions) / (4 * np.pi / 9) ** (1 / 3) == pytest.approx([3, 1, 1])


def test_warns_of_a_concave_solid(tmp_path):
    (tmp_path / "cross.stl").write_text(text_stl(BAR - [0, 0, 1], CUBE * [3, 1, 1] - [1, 0, 0]))
    with pytest.warns(cldfem.CldfemWarning, match="cross.stl: the solid is concave"):
        cldfem.read_habit(["hull", tmp_path / "cross.stl"], sampling="width")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("empty.stl", b""),
        ("short.stl", binary_stl(BAR)[:-70]),
        ("cut.stl", text_stl(BAR).encode()[:900]),
        ("noise.obj", np.random.default_rng(0).bytes(3000)),
        ("words.obj", b"no solid here\n"),
        ("index.obj", obj(BAR[:5]).encode()),
        ("flat.obj", obj(BAR * [1, 1, 0]).encode()),
        ("nan.stl", binary_stl(BAR * np.nan)),
        ("two.csv", b"x,y\n1,2\n"),
        ("solid.step", b"ISO-10303-21;\n"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refuses_a_file_by_name(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(cldfem.InputError, match=name):
        cldfem.read_habit(f"hull {name}", sampling="width", folder=tmp_path)
