import numpy as np
import pytest

import cldfem
from cldfem.psd import spaces, statistics


def power_law_sizes(p, a, b, factor):
    """The sizes of the density r^p on [a, b]."""

    def integral(k):
        return (b ** (p + k + 1) - a ** (p + k + 1)) / (p + k + 1)

    def quantile(k, level):
        return (a ** (p + k + 1) + level * integral(k) * (p + k + 1)) ** (1 / (p + k + 1))

    radii = [quantile(k, level) for k in (0, 3) for level in (0.1, 0.5, 0.9)]
    return factor * np.array([*radii, integral(3) / integral(2), integral(4) / integral(3)])


@pytest.mark.parametrize(
    ("element", "tolerance"), [(("DG", 0), 1e-11), (("Lagrange", 1), 1e-11), (("DG", 2), 1e-5)]
)
def test_sizes_of_power_laws(comm, element, tolerance):
    V = cldfem.radius_space(comm, 1.0, 20.0, cells=5, element=element)
    psd = spaces.function_from(V, spaces.dof_radii(V) ** element[1])
    sizes = cldfem.sizes(psd, cldfem.Spheroid(8, sampling="width"))
    assert tuple(sizes) == statistics.SIZE_NAMES
    expected = power_law_sizes(element[1], 1.0, 20.0, 4.0)
    np.testing.assert_allclose(list(sizes.values()), expected, rtol=tolerance)
    assert cldfem.moment(psd, 3) == pytest.approx((20 ** (element[1] + 4) - 1) / (element[1] + 4))


def test_empty_densities_have_no_sizes():
    radius = np.linspace(1, 2, 4)
    sizes = statistics.table_sizes(radius, np.array([0 * radius, radius, np.nan * radius]), 1.0)
    assert all(np.isnan(values).tolist() == [True, False, True] for values in sizes.values())


def test_gradients_against_finite_differences():
    rng = np.random.default_rng(0)
    table, density = statistics.SizeTable(np.geomspace(1, 30, 12)), rng.random(12)
    step = 1e-6 * rng.normal(size=12)
    low, middle, high = table.radii(np.array([density - step, density, density + step]))
    predicted = table.log_gradients(density, middle) @ step
    np.testing.assert_allclose(np.log(high / low) / 2, predicted, rtol=1e-4)


def test_particle_count_of_known_particles(comm):
    radii = np.linspace(100e-6, 300e-6, 200_001)[1::2]
    mass = 1500 * np.sum(4 / 3 * np.pi * 2 * radii**3)
    V = cldfem.radius_space(comm, 100e-6, 300e-6, cells=3)
    psd = spaces.function_from(V, np.full(spaces.owned_size(V), 7.0))
    kernel = cldfem.Spheroid(2, sampling="width")
    known = {"concentration": mass / 0.4, "solid_density": 1500, "solvent_mass": 0.4}
    assert cldfem.particle_count(psd, kernel, **known) == pytest.approx(len(radii), rel=1e-9)
    with pytest.raises(cldfem.InputError, match="solid_density"):
        cldfem.particle_count(psd, kernel, **{**known, "solid_density": 0})
