"""Transport in space, against closed forms."""

import numpy as np
import pytest

import cldfem
from tests.coupling.meshes import bell
from tests.field import vessels
from tests.field.vessels import box, gathered, imbalance, linear, owned, radii

pytestmark = pytest.mark.serial


def level(r):
    return np.full_like(r, 1 / 60)


@pytest.mark.parametrize(
    ("cell", "n", "how"),
    [
        ("interval", 40, {"uneven": True}),
        ("triangle", 24, {"uneven": True, "ghosts": True}),
        ("quadrilateral", 24, {"axisymmetric": "x"}),
    ],
)
def test_second_order_in_space(comm, cell, n, how):
    coarse, fine = (vessels.drifting_patch(comm, cell, k * n, 2, **how) for k in (1, 2))
    assert fine < 0.01 and np.log2(coarse / fine) > 1.8


def test_first_order_in_space(comm):
    coarse, fine = (vessels.drifting_patch(comm, "interval", n, 1) for n in (50, 100))
    assert 0.8 < np.log2(coarse / fine) < 1.5


def test_three_dimensions(comm):
    assert vessels.drifting_patch(comm, "tetrahedron", 16, 2) < 0.06


def test_second_order_in_time(comm):
    coarse, middle, fine = (vessels.in_time(comm, steps) for steps in (8, 16, 32))
    assert np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)) > 1.8


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("time_step", [None, 0.25])
def test_a_front_stays_within_bounds_at_any_step(comm, order, time_step):
    how = {"velocity": 1.0, "feed": level, "order": order, "time_step": time_step}
    with cldfem.PopulationField(box(comm, "interval", 40), radii(1, 0), **how) as field:
        field.advance(0.5)
        number = gathered(field.moment(0))
        assert number.min() >= 0 and number.max() < 1.05
        assert field.totals()["fed"] == pytest.approx(0.5)
        if time_step is None:
            assert number[20] == pytest.approx(0.5, abs=0.08)
        field.advance(6.0)
        assert gathered(field.moment(0)) == pytest.approx(1, abs=0.01)
        assert field.totals()["withdrawn"] == pytest.approx(5, abs=0.01)
        assert imbalance(field, 0, 0.0) < 1e-10


def test_each_size_settles_at_its_own_speed(comm):
    column, V = box(comm, "interval", 50), radii(3, 0)
    with cldfem.PopulationField(column, V, settling=lambda r: -1e-4 * r**2, seeds=level) as field:
        field.advance(2.0)
        state, x = field.snapshot(), owned(field.moment(0))[0][0]
        assert field.totals()["held"] == pytest.approx(1, abs=1e-12)
        for r, row in zip(state["radius"], 60 * state["density"], strict=True):
            fallen = 2e-4 * r**2
            assert comm.allreduce(row[x == 0].sum()) / 100 == pytest.approx(fallen, abs=0.015)
            assert row[(x > 0.05) & (x < 0.85 - fallen)] == pytest.approx(1, abs=0.03)
            assert (row[x > 1.12 - fallen] < 0.02).all() and (row >= 0).all()


def test_settling_against_diffusion_ends_in_an_exponential(comm):
    how = {"settling": ([-1.0], lambda r: r / 50), "diffusivity": 0.25, "seeds": level}
    with cldfem.PopulationField(box(comm, "interval", 30), radii(3, 0), **how) as field:
        field.advance(6.0)
        state, x = field.snapshot(), owned(field.moment(0))[0][0]
        for k, row in zip(state["radius"] / 12.5, 60 * state["density"], strict=True):
            assert row == pytest.approx(k * np.exp(-k * x) / (1 - np.exp(-k)), rel=0.01)


def test_crystals_that_settle_against_the_flow_stay(comm):
    """In an upward flow, the fines leave at the top and the coarse gather at the inlet."""
    how = {"velocity": 1.0, "settling": lambda r: -((r / 40) ** 4), "seeds": level}
    with cldfem.PopulationField(box(comm, "interval", 20), radii(2, 0), **how) as field:
        field.advance(3.0)
        assert np.sort(60 * field.mean_psd().x.array) == pytest.approx([0, 1], abs=2e-3)
        assert imbalance(field, 0, 1.0) < 1e-10


def test_strong_diffusion_makes_a_stirred_tank_in_few_steps(comm):
    how = {"velocity": 1.0, "diffusivity": 1e4, "feed": level}
    with cldfem.PopulationField(box(comm, "interval", 40), radii(1, 0), **how) as field:
        field.advance(1.0)
        assert gathered(field.moment(0)) == pytest.approx(1 - np.exp(-1), rel=2e-4)
        assert field.splitting.transport.solvers[0].getPC().getType() == "gamg"


def test_diffusivity_by_place(comm):
    """With D = x (1 - x), the Legendre polynomial of degree 2 decays at the rate 6."""
    vessel = box(comm, "interval", 40)
    D = linear(vessel, lambda x: x[0] * (1 - x[0]))

    def exact(x, t):
        return 1 + np.exp(-6 * t) * (6 * x[0] ** 2 - 6 * x[0] + 1)

    seeds = (linear(vessel, lambda x: exact(x, 0)), level)
    with cldfem.PopulationField(vessel, radii(1, 0), diffusivity=D, seeds=seeds) as field:
        field.advance(0.2)
        assert vessels.error(field.moment(0), lambda x: exact(x, 0.2)) < 2e-3


def test_walls_close_the_boundary(comm):
    how = {"velocity": 1.0, "seeds": bell, "walls": lambda x: np.isclose(x[0], 1)}
    with cldfem.PopulationField(box(comm, "interval", 20), radii(), **how) as field:
        held = field.totals()["held"]
        with pytest.warns(cldfem.CldfemWarning, match=r"runs into a wall.* at \(1\)"):
            field.advance(0.5)
        assert field.totals()["held"] == pytest.approx(held, rel=1e-12)
