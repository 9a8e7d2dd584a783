"""The terms beyond growth: closed forms, conservation, Jacobians and methods."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import cldfem
from cldfem import InputError, PopulationBalance
from cldfem.balance.grid import SizeGrid
from tests.coupling.characteristics import space
from tests.coupling.closed_forms import PROBLEMS, l1_error, start
from tests.coupling.meshes import bell, jacobian_error, scrambled_space
from tests.coupling.test_balance import TIME_STEP

no_warning = pytest.mark.filterwarnings("error::cldfem.CldfemWarning")
any_mesh = pytest.mark.filterwarnings("ignore::cldfem.CldfemWarning")

EVERYTHING = {
    "growth": lambda t, r: (1 + t / 9) * (1 - r / 70),
    "nucleation": 0.02,
    "seeds": lambda r: bell(r, 40, 12),
    "residence_time": 20.0,
    "feed": lambda r: bell(r, 25, 8),
    "withdrawal": lambda r: 0.1 * (r < 14),
    "dispersion": lambda t, r: r / 100,
    "agglomeration": lambda t, r1, r2: 1e-4 * (1 + t) * (r1 + r2),
    "breakage": lambda r: 1e-6 * r**3,
}


@no_warning
@pytest.mark.serial
@pytest.mark.parametrize("name", PROBLEMS)
def test_closed_forms_are_met_at_the_order_of_the_element(comm, name):
    coarse, fine = (PROBLEMS[name].error(comm, cells, 2) for cells in (40, 80))
    assert fine < 1e-3
    assert np.log2(coarse / fine) > 2.7


@pytest.mark.serial
@pytest.mark.parametrize("element", [("DG", 1), ("DG", 2), ("DG", 3), ("Lagrange", 1)], ids=str)
@pytest.mark.parametrize("spacing", ["linear", "log"])
def test_agglomeration_and_breakage_keep_the_mass(comm, element, spacing):
    brownian = lambda r1, r2: 0.02 * (r1 + r2) ** 2 / (r1 * r2)  # noqa: E731
    V = cldfem.radius_space(comm, 2.0, 150.0, cells=60, spacing=spacing, element=element)
    seeds, breakage = lambda r: bell(r, 20), lambda r: 0.01 + (r / 40) ** 3
    with PopulationBalance(V, seeds=seeds, agglomeration=brownian, breakage=breakage) as balance:
        mass = cldfem.moment(balance.psd, 3)
        assert cldfem.moment(balance.advance(5.0), 3) == pytest.approx(mass, rel=1e-10)
        assert cldfem.tabulate(balance.psd)[1].min() >= 0


@pytest.mark.serial
@pytest.mark.parametrize(
    ("daughters", "fragments", "squares"),
    [
        (None, 2, 6 / 5),
        ([0.5, 0.5], 2, 2 ** (1 / 3)),
        ([0.7, 0.2, 0.1], 3, 0.7 ** (2 / 3) + 0.2 ** (2 / 3) + 0.1 ** (2 / 3)),
        (lambda r, parent: 18 * r**2 / parent**3 * (1 - (r / parent) ** 3), 3, 27 / 20),
    ],
)
def test_breakage_at_one_rate_follows_its_moment_equations(comm, daughters, fragments, squares):
    V = cldfem.radius_space(comm, 1e-3, 4.0, cells=50, element=("DG", 3))
    with PopulationBalance(V, seeds=start, breakage=0.5, daughters=daughters) as balance:
        before = np.array([balance.moment(k) for k in (0, 2, 3)])
        balance.advance(1.0)
        gains = np.exp(0.5 * (np.array([fragments, squares, 1]) - 1))
        np.testing.assert_allclose([balance.moment(k) for k in (0, 2, 3)], before * gains, 1e-4)


@pytest.mark.serial
def test_fines_removal_bends_the_tank_at_the_cut(comm):
    """The cut lies inside a cell."""
    settings = {"growth": 1.0, "nucleation": 1.0, "residence_time": 8.0}
    V = space(comm, 50)
    with PopulationBalance(V, withdrawal=lambda r: 0.2 * (r < 11.3), **settings) as balance:
        psd = balance.advance(150.0)
        exact = lambda r: np.exp(-(r - 2) / 8 - 0.2 * (np.minimum(r, 11.3) - 2))  # noqa: E731
        assert l1_error(psd, exact) < 2e-3


@any_mesh
def test_every_crystal_of_a_tank_is_accounted_for(comm):
    settings = {k: v for k, v in EVERYTHING.items() if k not in ("agglomeration", "breakage")}
    with PopulationBalance(space(comm, 20), **settings | {"growth": [[0, 9], [9, -9]]}) as b:
        seeded = b.moment(0)
        number = cldfem.moment(b.advance(12.0), 0)
        assert b.fed == pytest.approx(12 / 20, rel=3e-3)
        assert min(b.born, b.dissolved, b.withdrawn) > 0.1
        change = b.born + b.fed - b.dissolved - b.escaped - b.withdrawn
        assert number == pytest.approx(seeded + change, rel=1e-12)


@any_mesh
def test_agglomerates_beyond_the_mesh_are_counted(comm):
    V = cldfem.radius_space(comm, 20.0, 25.0, cells=4, element=("DG", 2))
    with PopulationBalance(V, seeds=lambda r: 0 * r + 0.2, agglomeration=1.0) as balance:
        with pytest.warns(cldfem.CldfemWarning, match="r_max"):
            balance.advance(3.0)
        assert (balance.moment(0), balance.escaped) == pytest.approx((1 / 4, 3 / 8), rel=1e-5)


@any_mesh
@pytest.mark.parametrize("element", [("DG", 2), ("Lagrange", 1)], ids=str)
def test_the_jacobian_is_that_of_finite_differences(comm, element):
    V = scrambled_space(comm, np.geomspace(2, 102, 9), element)
    with PopulationBalance(V, **EVERYTHING) as balance:
        balance.advance(0.5)
        assert jacobian_error(balance.ts, 0.5) < 1e-8


@any_mesh
@pytest.mark.parametrize("cells", [2, 16])
def test_all_terms_give_the_same_on_any_mesh_and_ranks(comm, cells):
    def run(V):
        with PopulationBalance(V, **EVERYTHING) as balance:
            return np.append(cldfem.tabulate(balance.advance(6.0))[1], balance.withdrawn)

    expected = run(space(MPI.COMM_SELF, cells))
    found = run(scrambled_space(comm, np.linspace(2, 102, cells + 1), ("DG", 2)))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.serial
@pytest.mark.parametrize(
    "options",
    [
        *({"ts_type": name} for name in ("rosw", "arkimex", "ssp", "cn")),
        {"ts_type": "bdf", "ts_rtol": 1e-5},
        {"ts_type": "cn", TIME_STEP: 0.1},
        {"ts_rk_type": "3bs"},
        {"ts_rk_type": "4"},
    ],
    ids=str,
)
def test_other_methods_solve_the_nonlinear_equation(comm, options):
    problem = PROBLEMS["constant kernel"]
    with problem.balance(comm, 20, 3, petsc_options=options) as balance:
        mass = balance.moment(3)
        assert l1_error(balance.advance(5.0), problem.exact) < 4e-3
        assert balance.moment(3) == pytest.approx(mass, rel=1e-6)
        assert balance.ts.getType() == options.get("ts_type", "rk")


def test_stiff_equations_get_implicit_steps(comm):
    """Explicit steps in the narrowest cell would number 10^8."""
    problem = PROBLEMS["tank, dispersion"]
    V = cldfem.radius_space(comm, 1e-3, 40.0, cells=40, element=("DG", 2))
    with PopulationBalance(V, **problem.terms, petsc_options={"ts_rtol": 1e-3}) as balance:
        assert l1_error(balance.advance(30.0), problem.exact) < 2e-3
        assert balance.ts.getStepNumber() < 100


def test_implicit_steps_follow_a_jacobian_whose_pattern_grows(comm):
    rates = {"growth": [[0, 1], [4, -1]], "breakage": [[0, 0], [3, 0], [4, 0.2]], "seeds": bell}
    options = {"ts_type": "rosw", "ts_rtol": 1e-3}
    with PopulationBalance(space(comm, 20), **rates, petsc_options=options) as balance:
        balance.advance(4.0)
        assert balance.moment(0) + balance.dissolved == pytest.approx(np.exp(0.1), rel=2e-3)


class Dissolver:
    """Takes out crystals in proportion to the square of their density."""

    def __init__(self, grid):
        self.k = grid.radius / 10

    def rate(self, t, psi):
        return -self.k * psi**2

    def jacobian(self, t, psi):
        return sparse.diags(-2 * self.k * psi)

    def frequency(self, t, psi):
        return 0.0


@pytest.mark.serial
@pytest.mark.parametrize("options", [{}, {"ts_type": "rosw"}], ids=str)
def test_a_term_of_the_users_own(comm, options):
    V = space(comm, 50)
    with PopulationBalance(V, seeds=bell, terms=[Dissolver], petsc_options=options) as balance:
        assert l1_error(balance.advance(9.0), lambda r: bell(r) / (1 + 0.9 * r * bell(r))) < 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"breakage": lambda t, r: 0.5 - t + 0 * r},
            r"breakage is negative at time 0\.5(000\d*)?:",
        ),
        ({"agglomeration": lambda r1, r2: np.where(r1 > 99, np.nan, 1)}, "not a finite"),
        ({"agglomeration": lambda r: r}, r"takes \(t\) or \(t, r1, r2\) or \(r1, r2\)"),
        ({"breakage": 1, "daughters": lambda r, parent: 2 / parent}, "hold 0.5 times it"),
        ({"breakage": 1, "daughters": [0.5, 0.4]}, "add up to 1"),
        ({"daughters": [0.5, 0.5]}, "needs a rate of breakage"),
        ({"feed": bell}, "needs residence_time"),
        ({"residence_time": 0}, "residence_time must be a positive number"),
        ({"terms": [Dissolver(SizeGrid(np.arange(3.0), 1))]}, "give the class"),
        ({"dispersion": 1, "petsc_options": {"ts_atol": 1}}, "Use -ts_rtol"),
    ],
)
def test_bad_terms_are_refused(comm, settings, message):
    with (
        pytest.raises(InputError, match=message),
        PopulationBalance(space(comm, 10), seeds=bell, **settings) as balance,
    ):
        balance.advance(1.0)


@pytest.mark.serial
def test_grids_that_cannot_keep_mass_or_memory_are_refused(comm):
    with pytest.raises(InputError, match="degree 1 or more"):
        PopulationBalance(space(comm, 10, ("DG", 0)), breakage=1.0)
    with pytest.raises(InputError, match="at most 1,000 cells"):
        PopulationBalance(space(comm, 20_000), agglomeration=1.0)
