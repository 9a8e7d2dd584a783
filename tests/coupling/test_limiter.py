"""A PSD that is never negative, with its number and mass; and the warning for a coarse mesh."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cldfem
from cldfem import CldfemWarning, PopulationBalance
from cldfem.balance.grid import SizeGrid
from cldfem.balance.limiter import limit
from cldfem.psd import spaces
from tests.coupling.characteristics import space
from tests.coupling.closed_forms import l1_error
from tests.coupling.meshes import bell

pytestmark = pytest.mark.filterwarnings("error::cldfem.CldfemWarning")


def box(r):
    return 1.0 * (abs(r - 20.3) < 9)


@pytest.mark.serial
@pytest.mark.parametrize("family", ["DG", "Lagrange"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_jumps_leave_no_negative_density_and_cost_no_number_or_mass(comm, family, degree):
    V = space(comm, 120, (family, degree))
    how = {"growth": 1.0, "nucleation": [[0, 1], [5, 1], [5.1, 0]], "seeds": box}
    with (
        PopulationBalance(V, **how) as balance,
        PopulationBalance(V, **how, nonnegative=False) as plain,
    ):
        limited, rippled = balance.advance(20.0), plain.advance(20.0)
        assert cldfem.tabulate(rippled, pieces=50)[1].min() < -0.01
        assert cldfem.tabulate(limited, pieces=50)[1].min() >= 0
        for k in (0, 3):
            assert cldfem.moment(limited, k) == pytest.approx(cldfem.moment(rippled, k), rel=1e-12)
        exact = lambda r: box(r - 20) + (abs(r - 19.475) < 2.525)  # noqa: E731
        assert l1_error(limited, exact) < l1_error(rippled, exact)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_jump_costs_no_order_elsewhere(comm, degree):
    errors = []
    for cells in (100, 200):
        V, seeds = space(comm, cells, ("DG", degree)), lambda r: box(r) / 20 + bell(r, 65, 4)
        with PopulationBalance(V, growth=1.0, seeds=seeds) as balance:
            radius, values = spaces.sample(balance.advance(7.0), np.linspace(0, 1, 9))
            errors.append(np.abs(values - bell(radius, 72, 4))[radius > 60].max())
    assert np.log2(errors[0] / errors[1]) > degree + 0.8


@pytest.mark.serial
@given(st.integers(0, 10**6), st.integers(0, 4), st.booleans())
def test_any_block_of_rippled_psds_is_limited_row_by_row(seed, degree, log):
    rng = np.random.default_rng(seed)
    grid = SizeGrid((np.geomspace if log else np.linspace)(1, 100, 41), degree)
    peaks = np.abs(np.log(grid.radius / rng.uniform(20, 50, (2, 3, 1)))) < 0.4
    block = (peaks + 0.01 * rng.normal(size=peaks.shape)) * 10.0 ** rng.integers(-20, 20, (3, 1))
    block[0, 0] = 0
    limited = limit(grid, block.reshape(6, -1).T.copy()).T.reshape(block.shape)
    assert (grid.by_cell(limited) @ grid.basis(np.linspace(0, 1, 99)).T).min() >= 0
    for k in (0, 3):
        weights = grid.moment_weights(k)
        np.testing.assert_allclose(limited @ weights, block @ weights, rtol=1e-10)
    np.testing.assert_allclose(limit(grid, block[1, 2].copy()), limited[1, 2], rtol=1e-9)


@pytest.mark.serial
@settings(max_examples=25)
@given(st.integers(0, 3), st.integers(0, 1000), st.floats(0.01, 0.5))
def test_ripples_of_any_size_cost_no_number_or_mass(degree, seed, ripple):
    grid, rng = SizeGrid(np.geomspace(1, 100, 21), degree), np.random.default_rng(seed)
    psi = bell(grid.radius[:, None], rng.uniform(10, 60, 8), 8)
    psi += ripple * rng.normal(size=psi.shape) * (psi + 1e-4 * psi.max())
    limited = limit(grid, psi.copy())
    assert limited.min() >= 0
    for k in (0, 3):
        weights = grid.moment_weights(k)
        assert weights @ limited == pytest.approx(weights @ psi, rel=1e-10)


def test_a_density_that_is_meant_to_be_negative_stays_so(comm):
    seeds = lambda r: bell(r) - bell(r, 50)  # noqa: E731
    with PopulationBalance(space(comm), growth=1.0, seeds=seeds) as balance:
        assert l1_error(balance.advance(10.0), lambda r: seeds(r - 10)) < 1e-3


@pytest.mark.serial
@pytest.mark.parametrize(
    "how",
    [
        {"growth": 1.0, "seeds": lambda r: bell(r, 30, 0.8)},
        {"growth": lambda t, r: (40 - r) / 8, "seeds": bell},
        {"growth": 0.1, "nucleation": 1.0, "residence_time": 4.0},
    ],
    ids=["narrow seeds", "a peak that sharpens", "a tank within one cell"],
)
def test_a_coarse_mesh_gets_one_warning_and_a_fine_one_none(comm, how):
    with PopulationBalance(space(comm, 16), **how) as balance:
        with pytest.warns(CldfemWarning, match="too coarse") as caught:
            for _ in range(4):
                balance.step(4.0)
        assert len(caught) == 1
    with PopulationBalance(space(comm, 200), **how) as balance:
        for _ in range(4):
            balance.step(4.0)
