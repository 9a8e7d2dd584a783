"""Bad input is reported on every rank and loses nothing."""

from mpi4py import MPI

# isort: split
import numpy as np
import pytest
from dolfinx import fem

import cldfem
from cldfem import InputError
from tests.coupling.meshes import bell
from tests.field.vessels import SPHERE, box, gathered, linear, radii

pytestmark = pytest.mark.filterwarnings("ignore:over the vessel")


@pytest.fixture(scope="module")
def tube():
    return box(MPI.COMM_WORLD, "interval", 12)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"velocity": (1, 0)}, "velocity must be a vector of 1"),
        ({"velocity": lambda x: x}, "velocity must be a vector"),
        ({"velocity": np.nan}, "velocity is not finite at"),
        ({"diffusivity": -1.0}, "diffusivity is negative"),
        ({"settling": lambda r: (r, r)}, "a function for settling gives"),
        ({"settling": lambda r: np.inf * r}, "settling is not finite"),
        ({"growth": lambda x, r: r}, "cannot be a Python function of x"),
        ({"growth": lambda t: np.nan if t > 0.5 else 1.0}, "growth is not a finite"),
        ({"nucleation": -1.0}, "nucleation is negative"),
        ({"feed": bell}, "needs a velocity"),
        ({"velocity": 1.0, "feed": lambda r: -bell(r)}, "feed: the density is negative"),
        ({"seeds": lambda r: -bell(r)}, "density is negative"),
        ({"seeds": lambda x, r: np.where(x[0] > 0.9, np.nan, r)}, "density is not finite"),
        ({"seeds": lambda x, r: x[0]}, "a row for each x"),
        ({"daughters": [0.5, 0.5]}, "needs a rate of breakage"),
        ({"velocity": 1.0, "walls": [0.5]}, "walls must be facet indices"),
        ({"velocity": 1.0, "walls": [99]}, "no facet"),
        ({"axisymmetric": True}, "names the axis of a 2D mesh"),
        ({"order": 3}, "must be 1 or 2"),
        ({"time_step": 0}, "time_step must be a positive number"),
        ({"growth": 1.0, "petsc_options": {"ts_type": "beuler"}}, "same explicit steps"),
    ],
)
@pytest.mark.serial
def test_refusals(tube, how, message):
    with (
        pytest.raises(InputError, match=message),
        cldfem.PopulationField(tube, radii(), **how) as f,
    ):
        f.advance(1.0)


def test_other_meshes_are_refused(comm, tube):
    with pytest.raises(InputError, match="mesh other than the vessel's"):
        cldfem.PopulationField(tube, radii(), velocity=linear(box(comm, "interval", 3)))
    if comm.size > 1:
        with pytest.raises(InputError, match="COMM_SELF"):
            cldfem.PopulationField(tube, cldfem.radius_space(comm, 1, 10))


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("name", ["growth", "feed", "time_step", "order", "diffusivity"])
def test_ranks_that_disagree_are_all_told(comm, tube, name):
    how = {"velocity": 1.0, name: ("?" if name == "diffusivity" else 2) if comm.rank else 1}
    with (
        pytest.raises(InputError, match=name),
        cldfem.PopulationField(tube, radii(), **how) as field,
    ):
        field.advance(0.1)


def test_a_bad_rate_in_one_place_changes_nothing(tube):
    G = linear(tube, lambda x: np.where(x[0] == 1, np.nan, 1.0))
    with cldfem.PopulationField(tube, radii(), growth=G, seeds=bell) as field:
        with pytest.raises(InputError, match=r"growth is not finite at \(1\)"):
            field.advance(1.0)
        G.x.array[:] = 2.0
        field.advance(1.0)
        assert gathered(field.moment(1)) == pytest.approx(32, rel=1e-4)
        for call, message in [
            (lambda: field.advance(0.5), "cannot go from time 1 to 0.5"),
            (lambda: field.psd_at(1.001), r"the point \(1.001\) is outside"),
            (lambda: field.psd_at((0.5, 0.5)), "a point of this vessel is 1 number"),
            (lambda: field.size(SPHERE, "d99"), "no size 'd99'"),
            (lambda: field.moment(0, out=fem.Function(radii())), "out must be a Lagrange"),
            (lambda: field.mean_psd(outflow=True), "no liquid leaves"),
        ]:
            with pytest.raises(InputError, match=message):
                call()
    with pytest.raises(InputError, match="destroyed"):
        field.advance(2.0)


def test_a_solver_that_fails_is_named(tube):
    options = {"pc_type": "none", "ksp_max_it": 1}
    how = {"velocity": 1.0, "seeds": bell, "petsc_options": options}
    with cldfem.PopulationField(tube, radii(), **how) as field:
        with pytest.raises(cldfem.SolverError, match=r"transport .* DIVERGED"):
            field.advance(1.0)
        assert field.time == 0 and gathered(field.moment(0)) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        (lambda m: {"velocity": linear(m, lambda x: 1 + x[0])}, "far from divergence-free"),
        (lambda m: {"growth": 300.0}, "leaving through r_max"),
        (lambda m: {"velocity": 1.0, "petsc_options": {"ksp_tpye": "cg"}}, "-ksp_tpye"),
    ],
)
@pytest.mark.serial
def test_warnings(tube, how, message):
    with (
        cldfem.PopulationField(tube, radii(), seeds=bell, **how(tube)) as field,
        pytest.warns(cldfem.CldfemWarning, match=message),
    ):
        field.advance(0.1)


@pytest.mark.serial
def test_bad_checkpoints(comm, tube, shared_tmp):
    path = shared_tmp / "field.cldf"
    with cldfem.PopulationField(tube, radii(), seeds=bell) as field:
        cldfem.save_field(path, field)
        whole = path.read_bytes()
        with pytest.raises(InputError, match="cannot write"):
            cldfem.save_field(shared_tmp / "no/folder", field)
        for name, content, message in [
            ("missing", None, "cannot read"),
            ("text", b"radius,density\n", "not a whole checkpoint"),
            ("short", whole[:-8], "not a whole checkpoint"),
            ("changed", whole[:-400] + bytes(400), "damaged"),
            ("newer", whole.replace(b'"version": 1', b'"version": 2'), "newer cldfem"),
        ]:
            if comm.rank == 0 and content:
                (shared_tmp / name).write_bytes(content)
            comm.barrier()
            with pytest.raises(InputError, match=message):
                cldfem.load_field(shared_tmp / name, field)
    for vessel, V, message in [
        (tube, radii(12), "another radius space"),
        (box(comm, "interval", 13), radii(), "13 vertices, not 14"),
        (box(comm, "interval", 12, uneven=True), radii(), "another mesh"),
    ]:
        with cldfem.PopulationField(vessel, V) as field, pytest.raises(InputError, match=message):
            cldfem.load_field(path, field)
