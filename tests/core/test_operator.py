import numpy as np
import pytest
from scipy import integrate

import cldfem
from cldfem import _compat
from cldfem.parallel import gather_rows
from cldfem.probe.quadrature import cell_moments
from cldfem.psd import spaces
from tests import raycast

EDGES = np.array([0.0, 0.7, 3.0, 4.0, 11.0, 26.0, 90.0])
ELEMENTS = [("Lagrange", 1), ("Lagrange", 2), ("Lagrange", 3), ("DG", 0), ("DG", 1), ("DG", 2)]


def interpolated(V, function):
    return spaces.function_from(V, function(spaces.dof_radii(V)))


def reference_entries(V, kernel, edges):
    """A^T by adaptive quadrature, with each cell's Lagrange basis rebuilt from its nodes."""
    index_map, radii = V.dofmap.index_map, V.tabulate_dof_coordinates()[:, 0]
    numbers = np.append(np.arange(*index_map.local_range), index_map.ghosts).astype(int)
    rows = np.zeros((index_map.size_global, len(edges)))
    for ends, dofs in zip(*spaces.owned_cells(V), strict=True):
        a, b = sorted(ends)
        basis = np.linalg.inv(np.vander(radii[dofs] - a))
        breaks = [r for s in kernel.breaks for r in edges / (2 * s) if a < r < b]
        rows[numbers[dofs]] += integrate.quad_vec(
            lambda r, basis=basis, a=a: np.outer(
                np.polyval(basis, r - a), kernel.weight(r) * kernel.cdf(edges, r)
            ),
            a, b, points=breaks, epsrel=1e-10,
        )[0]  # fmt: skip
    return np.diff(V.mesh.comm.allreduce(rows), axis=1)


def entries(K):
    local = K.transpose.getDenseArray() if spaces.owned_size(K.V) else np.empty((0, 6))
    return gather_rows(K.comm, local)


@pytest.mark.parametrize(
    ("element", "eta", "sampling", "r_min", "spacing"),
    [
        (("Lagrange", 1), 1.0, "width", 0.1, "log"),
        (("Lagrange", 3), 2.5, "uniform", 0.0, "linear"),
        (("DG", 0), 0.05, "width", 1.0, "log"),
        (("DG", 2), 30.0, "width", 0.0, "linear"),
    ],
)
def test_entries_against_adaptive_quadrature(comm, element, eta, sampling, r_min, spacing):
    V = cldfem.radius_space(comm, r_min, 20.0, cells=4, spacing=spacing, element=element)
    kernel = cldfem.Spheroid(eta, sampling=sampling)
    expected = reference_entries(V, kernel, EDGES)
    with cldfem.ChordOperator(V, kernel, EDGES) as K:
        assert np.abs(entries(K) - expected).max() < 1e-8 * np.abs(expected).max()
    with cldfem.ChordOperator(V, kernel, EDGES, cumulative=True) as K:
        assert np.abs(entries(K) - expected.cumsum(1)).max() < 1e-8 * np.abs(expected).max()


@pytest.mark.serial
@pytest.mark.parametrize("eta", [1.0, 3.0])
@pytest.mark.parametrize("cells", [700, 40_000])
def test_fine_meshes_take_fewer_points_and_lose_nothing(eta, cells):
    kernel, nodes = cldfem.Spheroid(eta, sampling="width"), np.linspace(10, 16, cells + 1)
    moments = cell_moments(kernel, nodes[:-1], nodes[1:], [26.0], 1)[:, :, 0]
    for offset in (-300, -260, -20, -17, -5, -1, 0, 1, 2, 3, 5, 17, 20, 260, 300):
        cell = cells // 2 + offset  # the break is at r = 13
        a, b = nodes[cell : cell + 2]
        expected = integrate.quad_vec(
            lambda x, a=a, b=b: np.array([1, x])
            * (lambda r: kernel.weight(r) * kernel.cdf(26, r))((a + b + (b - a) * x) / 2),
            -1, 1, epsrel=1e-11,
        )[0] * (b - a) / 2  # fmt: skip
        assert np.abs(moments[cell] - expected).max() < 1e-9 * moments.max()


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 2)])
@pytest.mark.parametrize("cumulative", [False, True])
def test_adjoint_identity(comm, element, cumulative):
    V = cldfem.radius_space(comm, 0.5, 40.0, cells=30, element=element)
    kernel = cldfem.Spheroid(2, sampling="width")
    with cldfem.ChordOperator(V, kernel, EDGES, cumulative=cumulative) as K:
        x, Kx = K.matrix.createVecs()
        y, Ky = K.adjoint.createVecs()
        rng, Mx = np.random.default_rng(comm.rank), x.duplicate()
        x.array[:], y.array[:] = rng.random(x.local_size), rng.random(y.local_size)
        K.matrix.mult(x, Kx)
        K.adjoint.mult(y, Ky)
        K.mass.mult(x, Mx)
        left = gather_rows(comm, Kx.array * y.array) @ K.channel_weights
        assert Mx.dot(Ky) == pytest.approx(left, rel=1e-12)
        K.adjoint.multTranspose(x, Kx)
        assert Kx.dot(y) == pytest.approx(x.dot(Ky), rel=1e-12)


@pytest.mark.serial
def test_cumulative_adjoint_is_the_papers(comm):
    """For spheres, K* 1 = l_max - pi r / 2."""
    V = cldfem.radius_space(comm, 1.0, 2.0, cells=20, spacing="linear")
    sphere = cldfem.Spheroid(1, sampling="uniform")
    with cldfem.ChordOperator(V, sphere, np.linspace(0, 4, 2001), cumulative=True) as K:
        one, image = K.adjoint.createVecs()
        one.set(1.0)
        K.adjoint.mult(one, image)
        np.testing.assert_allclose(image.array, 4 - np.pi / 2 * spaces.dof_radii(V), rtol=1e-4)


@pytest.mark.serial
@pytest.mark.parametrize("element", ELEMENTS)
def test_forward_error_has_the_order_of_the_element(comm, element):
    kernel, edges = cldfem.Spheroid(2, sampling="width"), np.linspace(0, 12, 8)

    def density(r):
        return np.exp(-r) * (2 + np.sin(3 * r))

    exact = integrate.quad_vec(
        lambda r: density(r) * kernel.weight(r) * np.diff(kernel.cdf(edges, r)),
        1, 3, points=[*edges / 2, *edges / 4], epsrel=1e-11,
    )[0]  # fmt: skip
    errors = []
    for cells in (4, 16):
        V = cldfem.radius_space(comm, 1.0, 3.0, cells=cells, spacing="linear", element=element)
        with cldfem.ChordOperator(V, kernel, edges) as K:
            errors.append(np.linalg.norm(K.apply(interpolated(V, density)) - exact))
    assert np.log(errors[0] / errors[1]) / np.log(4) > element[1] + 0.9


@pytest.mark.parametrize(("eta", "sampling"), [(0.3, "width"), (4.0, "width"), (2.0, "uniform")])
def test_counts_against_ray_casting(comm, eta, sampling):
    def density(r):
        return 1e3 * np.exp(-(np.log(r / 10) ** 2) * 3)

    edges, radius = np.geomspace(2, 80, 21), np.linspace(1, 60, 5000)
    rng = np.random.default_rng(3)
    cast = raycast.expected_scale_counts(rng, radius, density(radius), eta, edges, sampling)
    V = cldfem.radius_space(comm, 1.0, 60.0, cells=60, element=("Lagrange", 2))
    with cldfem.ChordOperator(V, cldfem.Spheroid(eta, sampling=sampling), edges) as K:
        mean = K.apply(interpolated(V, density))
    assert np.sum((cast - mean) ** 2 / mean) < 45.3  # the 99.9% point of chi^2 with 20 degrees


def test_reversed_cells_and_ranks_without_a_cell(comm):
    kernel, counts = cldfem.Spheroid(3, sampling="width"), []
    for backwards in (False, True):
        mesh = cldfem.radius_space(comm, 1.0, 9.0, cells=2, spacing="linear").mesh
        if backwards:
            mesh.geometry.x[:, 0] = 10 - mesh.geometry.x[:, 0]
        V = _compat.functionspace(mesh, ("Lagrange", 2))
        psd = interpolated(V, lambda r: r**2)
        with cldfem.ChordOperator(V, kernel, EDGES) as K:
            counts.append(K.apply(psd))
        radius, values = cldfem.tabulate(psd)
        assert (np.diff(radius) > 0).all()
        np.testing.assert_allclose(values, radius**2)
    np.testing.assert_allclose(counts[0], counts[1], rtol=1e-12)
    assert counts[0].sum() == pytest.approx(kernel.weight(1.0) * (9**4 - 1) / 4)


class Diamond:
    """A square scanned along its diagonal: chords are uniform up to 2r."""

    breaks, volume_factor = (1.0,), 1.0

    def cdf(self, chord, radius):
        return np.minimum(chord / (2 * radius), 1.0)

    def weight(self, radius):
        return 2 * radius


def test_a_users_own_shape(comm):
    V = cldfem.radius_space(comm, 1.0, 3.0, cells=5)
    with cldfem.ChordOperator(V, Diamond(), [0, 1, 4, 7], cumulative=True) as K:
        np.testing.assert_allclose(K.apply(interpolated(V, np.ones_like)), [2, 7, 8], rtol=1e-12)


def test_a_kernel_that_fails_on_one_rank_fails_on_all(comm):
    class Broken(Diamond):
        def weight(self, radius):
            return np.where(radius > 2.9, np.nan, 1.0)

    with pytest.raises(cldfem.InputError, match="not finite"):
        cldfem.ChordOperator(cldfem.radius_space(comm, 1.0, 3.0, cells=12), Broken(), EDGES)


@pytest.mark.parametrize("edges", [[1], [2, 1], [-1, 1], [0, np.nan], [[0, 1]]])
def test_refuses_edges(comm, edges):
    with pytest.raises(cldfem.InputError, match="edges"):
        cldfem.ChordOperator(cldfem.radius_space(comm, 1, 2, cells=4), Diamond(), edges)


def test_refuses_a_psd_of_another_space(comm):
    V = cldfem.radius_space(comm, 1, 2, cells=4)
    other_mesh = cldfem.radius_space(comm, 1, 3, cells=4)
    with cldfem.ChordOperator(V, Diamond(), EDGES) as K:
        for other in (other_mesh, _compat.functionspace(V.mesh, ("DG", 0))):
            with pytest.raises(cldfem.InputError, match="operator's"):
                K.apply(interpolated(other, np.ones_like))
