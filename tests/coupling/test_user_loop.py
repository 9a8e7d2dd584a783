"""The population balance inside a user's own time loop."""

import gc
import weakref

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import cldfem
from cldfem import InputError, PopulationBalance, SolverError, _compat
from cldfem.balance.state import shared_space
from tests import raycast
from tests.coupling.meshes import bell


@pytest.fixture
def V(comm):
    return cldfem.radius_space(comm, 2.0, 102.0, cells=40, spacing="linear", element=("DG", 2))


def rates_of(kind, V, supersaturation):
    """G = 2 s and R = s^2 / 100 where s > 0, written in one of the ways that users may choose."""
    s = supersaturation
    if kind == "callable":
        return lambda t: 2 * float(s.value), lambda t: max(float(s.value), 0) ** 2 / 100
    if kind == "callable of r":
        return lambda t, r: 2 * s.value + 0 * r, lambda t, r: max(s.value, 0) ** 2 * r / 200
    nucleation = ufl.conditional(ufl.gt(s, 0), ufl.max_value(s, 0) ** 2 / 100, 0)
    if kind == "constants":
        return 2 * s, nucleation
    r, one = ufl.SpatialCoordinate(V.mesh)[0], fem.Function(V)
    one.x.array[:] = 1
    return 2 * s * one, nucleation * r / 2


@pytest.mark.parametrize("kind", ["callable", "callable of r", "constants", "field"])
def test_rates_follow_the_users_state_without_compiling(comm, V, kind, monkeypatch):
    vessel = dolfinx.mesh.create_unit_square(comm, 3, 3)
    s = fem.Constant(vessel, 0.0)
    growth, nucleation = rates_of(kind, V, s)
    with PopulationBalance(V, growth=growth, nucleation=nucleation, seeds=bell) as balance:
        monkeypatch.setattr(dolfinx.jit, "ffcx_jit", lambda *_, **__: pytest.fail("compiled"))
        for s.value in (1.0, 2.0, 0.0, -0.5):
            balance.step(2.0)
        assert balance.time == 8.0
        assert balance.born == pytest.approx(0.1, rel=1e-12)
        # The seeds have moved by 10; the nuclei lie evenly on [8, 12] and, twice as dense, [2, 8].
        assert balance.dissolved == pytest.approx(0.02, rel=0.02)
        assert balance.moment(1) == pytest.approx(40 + 0.02 * 10 + 0.06 * 5, rel=1e-4)


@pytest.mark.serial
def test_a_solute_balance_agrees_with_the_moment_equations(V):
    def equations(t, m):
        G = 1 - m[3] / 2e5
        return [0, G * m[0], 2 * G * m[1], 3 * G * m[2]]

    G = fem.Constant(V.mesh, 0.0)
    with PopulationBalance(V, growth=G, seeds=bell) as balance:
        moments = [balance.moment(k) for k in range(4)]
        exact = solve_ivp(equations, (0, 40), moments, rtol=1e-10).y[:, -1]
        for _ in range(80):
            halfway = np.array(moments) + 0.25 * np.array(equations(0, moments))
            G.value = 1 - halfway[3] / 2e5
            balance.step(0.5)
            moments = [balance.moment(k) for k in range(4)]
    np.testing.assert_allclose(moments, exact, rtol=1e-4)


@pytest.mark.parametrize("element", [("DG", 1), ("Lagrange", 1)], ids=str)
def test_the_user_may_change_the_psd_between_steps(comm, element):
    V = cldfem.radius_space(comm, 2.0, 102.0, spacing="linear", element=element)
    with PopulationBalance(V, growth=1.0, seeds=bell, time=100.0) as balance:
        psd = balance.step(5.0)
        psd.x.array[:] *= 0.25
        assert balance.moment(0) == pytest.approx(0.25, rel=1e-6)
        psd.interpolate(lambda x: 2 * bell(x[0], 50.0))
        assert balance.advance(115.0) is psd
        assert cldfem.moment(psd, 1) == pytest.approx(2 * 60, rel=1e-9)


def test_seeds_may_be_a_function_of_another_space_and_growth_a_spline(V):
    seeds = fem.Function(_compat.functionspace(V.mesh, ("Lagrange", 1)))
    seeds.interpolate(lambda x: bell(x[0]))
    with PopulationBalance(V, growth=CubicSpline([0, 1, 2], [0, 3, 12]), seeds=seeds) as balance:
        assert balance.moment(2) == pytest.approx(cldfem.moment(seeds, 2), rel=1e-13)
        balance.advance(2.0)
        assert balance.moment(1) == pytest.approx(38.0, rel=1e-6)


@pytest.mark.parametrize("element", [("DG", 2), ("Lagrange", 1)], ids=str)
@pytest.mark.serial
def test_the_chord_operator_is_a_virtual_probe(comm, element):
    V = cldfem.radius_space(comm, 2.0, 102.0, spacing="linear", element=element)
    edges, radius = np.geomspace(10, 300, 15), np.linspace(2, 102, 2001)
    seeds = lambda r: 500 * bell(r)  # noqa: E731
    with (
        PopulationBalance(V, growth=1.0, seeds=seeds) as balance,
        cldfem.ChordOperator(V, cldfem.Spheroid(3.0, sampling="width"), edges) as probe,
    ):
        expected = probe.apply(balance.advance(20.0))
    rng = np.random.default_rng(1)
    cast = raycast.expected_scale_counts(rng, radius, seeds(radius - 20), 3.0, edges, "width")
    assert cast.sum() > 5e4
    assert (abs(cast - expected) < 4 * np.sqrt(expected + 1)).all()


def test_an_error_on_one_rank_reaches_all_and_loses_nothing(comm, V):
    broken = True

    def growth(t, r):
        if broken and t > 3 and comm.rank == comm.size - 1:
            raise KeyError("solubility")
        return 1.0

    with PopulationBalance(V, growth=growth, seeds=bell) as balance:
        before = balance.advance(1.0).x.array.copy()
        with pytest.raises(KeyError, match="solubility"):
            balance.advance(5.0)
        assert balance.time == 1.0
        np.testing.assert_array_equal(balance.psd.x.array, before)
        broken = False
        balance.advance(5.0)
        assert balance.moment(1) == pytest.approx(35.0, rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"growth": "fast"}, "growth must be a number"),
        ({"growth": np.nan}, "growth must be finite"),
        ({"growth": lambda r: 0.1 * r}, r"takes \(t\) or \(t, r\)"),
        ({"growth": lambda t: None}, "growth is not a finite real number"),
        ({"growth": lambda t: [1, 2]}, "must give one value"),
        ({"growth": lambda t, r: np.where(r > 100, np.inf, 1)}, "growth is not a finite"),
        ({"nucleation": [[1, 0], [0, 1]]}, "times of a nucleation table"),
        ({"nucleation": lambda t: 0.5 - t}, "nucleation is negative"),
        ({"seeds": lambda x: x[0]}, "one value each"),
        ({"seeds": lambda r: np.where(r > 100, np.nan, 1)}, "seeds' density is not finite"),
        ({"seeds": [1, 2]}, "seeds must be"),
        ({"growth": lambda t: ufl.as_ufl(2.0)}, "give a UFL expression as growth itself"),
        ({"petsc_options": {"ts_type": "euler"}}, "euler is unstable for degree 2"),
        ({"time": 2.0}, "cannot go from time 2 to 1"),
        ({"petsc_options": {"ts_type": "nonsense"}}, "PETSc refuses"),
    ],
)
def test_bad_arguments_are_refused(V, settings, message):
    with (
        pytest.raises(InputError, match=message),
        PopulationBalance(V, **{"growth": 1.0} | settings) as balance,
    ):
        balance.advance(1.0)


def test_what_belongs_to_another_mesh_is_refused(comm, V):
    other = fem.Function(cldfem.radius_space(comm, 1.0, 50.0, cells=40))
    with pytest.raises(InputError, match="another mesh"):
        PopulationBalance(V, growth=2 * other)
    with pytest.raises(InputError, match="not on the mesh"):
        PopulationBalance(V, growth=1.0, seeds=other)


def test_a_run_that_cannot_finish_says_so(V):
    with PopulationBalance(V, growth=1e6) as balance, pytest.raises(SolverError, match="unit"):
        balance.step(3600.0)
    with (
        PopulationBalance(V, growth=1.0, petsc_options={"ts_max_steps": 3}) as balance,
        pytest.raises(SolverError, match="did not reach time 20"),
    ):
        balance.step(20.0)
    with pytest.raises(InputError, match="destroyed"):
        balance.step(1.0)


def test_ranks_that_disagree_are_told(comm, V):
    if comm.size == 1:
        pytest.skip("needs two ranks")
    with PopulationBalance(V, growth=1.0 + comm.rank) as balance:
        with pytest.raises(InputError, match="different times"):
            balance.step(1.0 + comm.rank)
        with pytest.raises(InputError, match="differs between the ranks"):
            balance.step(1.0)


def test_balances_on_one_mesh_share_their_spaces_while_they_live(V):
    """Each space holds communicators, and MPICH has only 2,048 of them."""
    with PopulationBalance(V, growth=ufl.SpatialCoordinate(V.mesh)[0]) as balance:
        space = weakref.ref(shared_space(V.mesh, ("DG", 3)))
        assert space() is not None
    del balance
    gc.collect()
    assert space() is None
