"""The crystalliser against moment equations and steady states, and its balance of solute."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import brentq

import cldfem
from cldfem import InputError
from cldfem.balance.crystalliser import Crystalliser
from cldfem.balance.crystals import Crystals
from tests.coupling.characteristics import space
from tests.coupling.closed_forms import l1_error, nitrate, nitrate_exact
from tests.coupling.meshes import bell, jacobian_error, scrambled_space
from tests.coupling.vessels import SPHERE, polymorphs, solubility

any_mesh = pytest.mark.filterwarnings("ignore::cldfem.CldfemWarning")
UNIT_MASS = 1.3e-15 * 4 * np.pi / 3


def spheres(**laws):
    seeds = {"seeds": bell, "seed_mass": 0.01, "solubility": lambda x: solubility(x.T)}
    return Crystals("a", SPHERE, **{"density": 1.3e-15} | seeds | laws)


@pytest.mark.serial
def test_potassium_nitrate(comm):
    moments, c, psd = nitrate_exact()
    assert (moments[0], moments[3], c) == pytest.approx((1.847216095, 4.980091736e8, 0.1156449154))
    with nitrate(comm, 400) as batch:
        batch.advance(1000.0)
        assert batch.moment("KNO3", 3) == pytest.approx(moments[3], rel=1e-5)
        assert batch.concentration == pytest.approx(c, rel=1e-8)
        assert l1_error(batch.psd("KNO3"), psd) < 0.02


@any_mesh
@pytest.mark.serial
@pytest.mark.parametrize("element", [("DG", 2), ("Lagrange", 1)], ids=str)
@pytest.mark.parametrize("options", [{}, {"ts_type": "rosw", "ts_rtol": 1e-3}], ids=str)
def test_solute_plus_solid_is_constant_in_a_batch(comm, element, options):
    V = cldfem.radius_space(comm, 2, 402, cells=60, spacing="linear", element=element)
    with polymorphs(V, petsc_options=options) as batch:
        for t in (0, 300, 450, 900):
            batch.advance(t)
            psds = [batch.psd(shape.name) for shape in batch.crystals]
            solid = UNIT_MASS * np.dot([1, 4], [cldfem.moment(psd, 3) for psd in psds])
            assert batch.concentration + solid == pytest.approx(solubility(40) + 0.01, rel=1e-9)
            assert min(cldfem.tabulate(psd)[1].min() for psd in psds) >= 0
        readings = batch.readings()
    assert readings["dissolved"]["prisms"] > 0.1 * readings["born"]["prisms"] > 1e4
    assert readings["yield"] == pytest.approx((solid - 0.01) / solubility(40))
    assert readings["yield"] > 0.1


@pytest.mark.serial
def test_a_tank_reaches_the_steady_state_of_its_moment_equations(comm):
    G, B, tau = (lambda s: 0.1 * s), (lambda s: 1e7 * s**2), 300.0

    def solid(s):
        return UNIT_MASS * 6 * B(s) * tau * (G(s) * tau) ** 3

    s = brentq(lambda s: 0.1 * (1 + s) + solid(s) - 0.15, 0, 1)
    V = cldfem.radius_space(comm, 0, 250, cells=50, spacing="linear", element=("DG", 2))
    laws = {"growth": lambda x: G(x.s), "nucleation": lambda x: B(x.s)}
    crystals = Crystals("a", SPHERE, density=1.3e-15, solubility=0.1, **laws)
    flow = {"residence_time": tau, "feed_concentration": 0.15}
    with Crystalliser(V, crystals, concentration=0.05, **flow) as tank:
        tank.advance(40 * tau)
        readings = tank.readings()
        assert l1_error(tank.psd("a"), lambda r: B(s) / G(s) * np.exp(-r / (G(s) * tau))) < 2e-3
    assert readings["supersaturation"]["a"] == pytest.approx(s, rel=1e-4)
    assert readings["yield"] == pytest.approx(solid(s) / 0.15, rel=1e-3)
    assert abs(readings["imbalance"]) < 1e-10


@any_mesh
def test_a_tank_with_everything_balances_and_is_the_same_on_any_ranks(comm):
    def run(V):
        with polymorphs(V, tank=True, edges=np.geomspace(1, 500, 21)) as tank:
            history = tank.run([0, 200, 450])
            assert jacobian_error(tank.ts, 250.0) < 1e-6
            assert jacobian_error(tank.ts, 450.0) < 1e-6
        assert np.abs(history["imbalance"]).max() < 1e-12
        return np.append(history["counts"] / history["counts"].max(), history["concentration"])

    found = run(scrambled_space(comm, np.linspace(2, 102, 13), ("DG", 2)))
    np.testing.assert_allclose(found, run(space(MPI.COMM_SELF, 12)), rtol=0, atol=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize("growth", [0.1, lambda x: 1e4 * x.s, lambda x: x.s**0.5], ids=str)
def test_kinetics_that_pin_the_solution_to_saturation_take_few_steps(comm, growth):
    cooling = {"temperature": [[0, 40], [3600, 30]], "concentration": solubility(40)}
    with Crystalliser(space(comm, 40), spheres(growth=growth), **cooling) as batch:
        batch.advance(4000.0)
        assert batch.concentration == pytest.approx(solubility(30), rel=1e-6)
        assert batch.ts.getStepNumber() < 1500


@pytest.mark.serial
@pytest.mark.filterwarnings("error::cldfem.CldfemWarning")
def test_seeds_dissolve_whole_and_the_solution_takes_them_up(comm):
    crystals = spheres(dissolution=lambda x: -x.s)
    with Crystalliser(space(comm, 40), crystals, temperature=40, concentration=0.0) as batch:
        seeded = batch.moment("a", 0)
        history = batch.run(np.linspace(0, 150, 16))
        assert not batch.psd("a").x.array.any()
    assert history["concentration"][-1] == pytest.approx(0.01, rel=1e-8)
    assert history["dissolved"]["a"][-1] == pytest.approx(seeded, rel=1e-8)


@any_mesh
@pytest.mark.serial
def test_a_wild_trial_step_leaves_no_trace(comm):
    """Nothing limits the first step, in which the nuclei would multiply 10^20 times."""
    crystals = spheres(nucleation=lambda x: 100 * x.m0 * x.s)
    with Crystalliser(space(comm, 20), crystals, temperature=20, concentration=0.2) as batch:
        batch.advance(600.0)
        assert batch.concentration == pytest.approx(solubility(20), rel=1e-5)
        assert abs(batch.readings()["imbalance"]) < 1e-10


@pytest.mark.serial
def test_given_steps_make_the_results_smooth_in_the_kinetics(comm):
    steps = []

    def solid(k_g):
        with nitrate(comm, 30, k_g=k_g, steps=steps, nonnegative=False) as batch:
            batch.advance(100.0)
            batch.advance(400.0)
            assert batch.ts.getStepNumber() == len(steps)
            return batch.solid("KNO3")

    with pytest.warns(cldfem.CldfemWarning, match="too coarse"):
        middle, taken = solid(116.0), list(steps)
        slopes = [(solid(116 + h) - middle) / h for h in (1e-3, 1e-6)]
    assert steps == taken
    assert slopes[1] == pytest.approx(slopes[0], rel=1e-4)


@any_mesh
def test_a_snapshot_goes_on_on_other_ranks(comm):
    with polymorphs(space(MPI.COMM_SELF, 12)) as first, polymorphs(space(comm, 12)) as second:
        first.advance(200.0)
        second.restore(first.snapshot())
        for batch in (first, second):
            batch.advance(300.0)
        for key, value in first.readings().items():
            assert second.readings()[key] == pytest.approx(value, rel=1e-9, abs=1e-12)


@pytest.mark.serial
def test_a_controller_holds_the_counts_by_the_temperature(comm):
    start = {"temperature": 40.0, "concentration": solubility(40), "edges": [1, 400]}
    crystals = spheres(growth=lambda x: 0.5 * x.s, dissolution=lambda x: -0.5 * x.s)
    with Crystalliser(space(comm, 30), crystals, **start) as batch:
        target = 1.3 * batch.counts().sum()
        history = batch.run(
            np.arange(0, 6000, 120), lambda b: b.temperature + 2 * (b.counts().sum() / target - 1)
        )
    assert history["counts"][-1].sum() == pytest.approx(target, rel=0.01)
    assert history["temperature"][1] == pytest.approx(40 + 2 * (1 / 1.3 - 1))


@pytest.mark.parametrize(
    ("laws", "settings", "message"),
    [
        ({"growth": lambda x: 0.1 * (30 - x.t)}, {}, "'a': growth is negative at time 30"),
        ({"nucleation": lambda x: np.inf}, {}, "'a': nucleation is not a finite .* time 0"),
        (
            {"nucleation": lambda x: 1e3 * x.m0**2, "solubility": None},
            {"concentration": None},
            "change without bound at time",
        ),
        ({"solubility": 0}, {}, "solubility is zero"),
        ({"growth": lambda x: x["b"].s}, {}, "there is no shape 'b'"),
        ({}, {"temperature": None}, "reads T of 'a', which needs a temperature"),
        ({}, {"concentration": None}, "give a concentration"),
        ({}, {"residence_time": 5.0}, "feed_concentration goes with"),
        ({"seeds": lambda r: 0 * r}, {}, "no seeds lie within"),
        ({"density": None}, {}, "seed_mass needs density"),
    ],
)
def test_mistakes_are_named_on_every_rank(comm, laws, settings, message):
    settings = {"temperature": 20.0, "concentration": 5.0} | settings
    with (
        pytest.raises(InputError, match=message),
        Crystalliser(space(comm, 4), spheres(**laws), **settings) as batch,
    ):
        batch.advance(60.0)
