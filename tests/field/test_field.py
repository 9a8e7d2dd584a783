"""Transport with the terms in size, and what the field gives back."""

from functools import wraps

from mpi4py import MPI  # noqa: F401  (MPI must be loaded before DOLFINx)

# isort: split
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import cldfem
from tests.coupling.meshes import bell
from tests.field.vessels import SPHERE, box, gathered, imbalance, linear, radii, stirred

pytestmark = pytest.mark.serial


def distance(psd, exact):
    radius, density = cldfem.tabulate(psd)
    return np.linalg.norm(density - exact(radius)) / np.linalg.norm(exact(radius))


@pytest.mark.parametrize("growth", [15.0, -10.0])
def test_plug_flow_shifts_the_feed(comm, growth):
    how = {"velocity": 0.5, "growth": growth / 2, "feed": bell}
    with cldfem.PopulationField(box(comm, "interval", 24), radii(), **how) as field:
        field.advance(3.0)
        assert distance(field.psd_at(0.6), lambda r: bell(r - 0.6 * growth)) < 0.015
        assert distance(field.mean_psd(outflow=True), lambda r: bell(r - growth)) < 0.015
        assert max(imbalance(field, k, 0.0) for k in (0, 3)) < 1e-10


def test_the_feed_may_depend_on_place_and_time(comm):
    vessel = box(comm, "triangle", 8)
    feed = (linear(vessel, lambda x: x[1]), lambda t, r: t * bell(r))
    with cldfem.PopulationField(vessel, radii(12), velocity=(1, 0), feed=feed) as field:
        field.advance(1.0)
        assert field.totals()["fed"] == pytest.approx(0.25, rel=1e-5)
        assert cldfem.moment(field.psd_at((0.25, 0.5)), 0) == pytest.approx(0.375, rel=0.02)


def test_each_place_at_rest_follows_a_population_balance(comm):
    vessel, V = box(comm, "interval", 4), radii(16, 2, 0.5, 90.0)
    factor = linear(vessel, lambda x: 0.5 + x[0])
    laws = {
        "growth": lambda t, r: 2 + t + r / 50,
        "agglomeration": lambda r1, r2: 0.3 + 0 * r1,
        "breakage": lambda r: 2e-6 * r**3,
    }
    pairs = {name: (factor, law) for name, law in laws.items()}
    with (
        cldfem.PopulationField(vessel, V, seeds=lambda r: bell(r, 30, 7), **pairs) as field,
        cldfem.PopulationBalance(V, seeds=lambda r: bell(r, 30, 7), **laws) as balance,
    ):
        held = field.totals(3)["held"]
        field.advance(2.0)
        psd = field.psd_at(0.5)
        assert psd.x.array == pytest.approx(balance.advance(2.0).x.array, abs=1e-4)
        assert imbalance(field, 3, held) < 1e-10


@pytest.mark.filterwarnings("ignore::cldfem.CldfemWarning")
@pytest.mark.parametrize(("cells", "degree"), [(1, 1), (2, 0), (6, 2)])
@pytest.mark.parametrize("law", [lambda t: 1 - 4 * t, lambda t, r: (40 - r) / 30 - t])
def test_blocks_of_either_sign_step_as_single_balances_do(comm, monkeypatch, cells, degree, law):
    vessel, V = box(comm, "interval", 18), radii(cells, degree)
    monkeypatch.setattr("cldfem.balance.field.sizes._BLOCK", 1)
    factor = linear(vessel, lambda x: np.sin(9 * x[0]))
    how = {"nucleation": 0.01, "seeds": lambda r: 1 + 0 * r, "petsc_options": {"ts_rk_type": "4"}}
    with cldfem.PopulationField(vessel, V, growth=(factor, law), **how) as field:
        field.advance(0.2)
        found = field.moment(3).x.array
    for f, cubes in list(zip(factor.x.array, found, strict=True))[::3]:
        scaled = wraps(law)(lambda *arguments, f=f: f * law(*arguments))
        with cldfem.PopulationBalance(V, growth=scaled, **how) as balance:
            start = balance.moment(3)
            balance.advance(0.2)
            assert cubes - start == pytest.approx(balance.moment(3) - start, rel=1e-4)


def test_agglomeration_by_place_has_its_closed_form(comm):
    vessel = box(comm, "interval", 4)
    how = {"agglomeration": linear(vessel, lambda x: 4 * x[0]), "seeds": lambda r: bell(r, 12, 2)}
    with cldfem.PopulationField(vessel, radii(16, 2, 2.0, 80.0, "log"), **how) as field:
        mass = gathered(field.moment(3))
        field.advance(1.0)
        exact = 2 / (2 + np.arange(5))
        assert gathered(field.moment(0)) == pytest.approx(exact, rel=1e-4)
        assert gathered(field.moment(3)) == pytest.approx(mass, rel=1e-8)


@pytest.mark.filterwarnings("ignore:over the vessel")
def test_balances_close_in_the_users_own_forms(comm):
    more = {"settling": lambda r: (0, -1e-4 * r**2)}
    with stirred(comm, **more) as field:
        out = fem.Function(field.Q)
        form = fem.form(out * ufl.dx)

        def integral(function):
            return comm.allreduce(fem.assemble_scalar(form))

        number, mass = (integral(field.moment(k, out=out)) for k in (0, 3))
        for _ in range(2):
            field.step(0.3)
            mass += 0.3 * integral(field.sink(out=out))
        totals = field.totals()
        number += totals["born"] - totals["dissolved"] - totals["escaped"]
        mass -= field.totals(3)["escaped"]
        assert integral(field.moment(0, out=out)) == pytest.approx(number, rel=1e-10)
        assert integral(field.moment(3, out=out)) == pytest.approx(mass, rel=1e-10)
        assert totals["dissolved"] > 1e-4 and totals["withdrawn"] == 0
        assert totals["born"] == pytest.approx(0.6 * 0.02 / 3, rel=0.02)
        assert field.snapshot()["density"].min(initial=0) >= 0
        assert cldfem.tabulate(field.psd_at((0.9, 0.9)))[1].min() >= 0


@pytest.mark.filterwarnings("ignore:over the vessel")
@pytest.mark.parametrize("growth", [-30.0, 30.0])
def test_the_number_balances_as_the_last_crystals_leave(comm, growth):
    with cldfem.PopulationField(box(comm, "interval", 2), radii(12, 1), growth=growth) as field:
        field.set_density(bell)
        start = field.totals()["held"]
        for _ in range(20):
            field.step(0.2)
        assert field.totals()["held"] < 1e-10 and imbalance(field, 0, start) < 1e-10


def test_a_flow_and_a_feed_are_read_anew_and_nothing_enters_by_the_outlet(comm):
    vessel = box(comm, "interval", 2)
    u, factor = fem.Constant(vessel, 1.0), linear(vessel, lambda x: 1 + 0 * x[0])
    with cldfem.PopulationField(vessel, radii(), velocity=u, feed=(factor, bell)) as field:
        for u.value, factor.x.array[:] in (1.0, 1), (2.0, 1), (2.0, 3):
            field.step(0.05)
            assert field.totals()["withdrawn"] >= 0
        assert field.totals()["fed"] == pytest.approx(0.45, rel=1e-5)


def test_sizes_and_points(comm):
    vessel = box(comm, "triangle", 8, uneven=True)
    with cldfem.PopulationField(vessel, radii()) as field:
        assert not gathered(field.size(SPHERE)).any()
        field.set_density(lambda x, r: (1 + x[0] + 2 * x[1]) * bell(r))
        for point in [(0, 0), (0.31, 0.77, 0), (1, 0.5)]:
            psd = field.psd_at(point)
            assert cldfem.moment(psd, 0) == pytest.approx(1 + point[0] + 2 * point[1], rel=1e-5)
        for name, size in cldfem.sizes(psd, SPHERE).items():
            assert gathered(field.size(SPHERE, name)) == pytest.approx(size, rel=2e-4)


def test_a_rate_may_be_any_expression_and_is_read_anew(comm):
    vessel = box(comm, "interval", 6)
    k, x = fem.Constant(vessel, 1.0), ufl.SpatialCoordinate(vessel)
    with cldfem.PopulationField(vessel, radii(), growth=k * x[0], seeds=bell) as field:
        field.advance(1.0)
        k.value = 5.0
        field.advance(2.0)
        assert gathered(field.moment(1)) == pytest.approx(30 + np.arange(7), rel=1e-4)


def test_dolfinx_writes_the_functions(comm, shared_tmp):
    with stirred(comm) as field, dolfinx.io.VTKFile(comm, str(shared_tmp / "f.pvd"), "w") as file:
        file.write_function([field.moment(3), field.size(SPHERE)], field.time)
    comm.barrier()
    text = next(shared_tmp.glob("*.pvtu")).read_text()
    comm.barrier()
    assert 'Name="m3"' in text and 'Name="dv50"' in text


@pytest.mark.filterwarnings("ignore:over the vessel")
def test_the_outlet_sends_no_large_crystals_up_the_axis(comm):
    """In a long tube only the slow liquid at the wall has them, and on the axis they are young."""
    cells = dolfinx.mesh.CellType.quadrilateral
    tube = dolfinx.mesh.create_rectangle(comm, [[0, 0], [2, 0.01]], (24, 8), cells)
    u = ufl.as_vector([4e-3 * (1 - (ufl.SpatialCoordinate(tube)[1] / 0.01) ** 2), 0])
    how = {"velocity": u, "diffusivity": 1e-8, "growth": 0.03, "feed": bell, "seeds": bell}
    with cldfem.PopulationField(tube, radii(12, 2, 5.0, 125.0), axisymmetric="x", **how) as field:
        field.advance(2100)
        r, density = cldfem.tabulate(field.psd_at((1.0, 0.0)))
        assert (r**3 * density)[r > 75].sum() < 0.005 * (r**3 * density).sum()
