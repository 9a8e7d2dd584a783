"""Any number of ranks gives what one does. The runs are short, since each solve communicates."""

from mpi4py import MPI

# isort: split
import numpy as np
import pytest

import cldfem
from tests.coupling.meshes import bell
from tests.field.vessels import DIRECT, SPHERE, box, gathered, radii, stirred

pytestmark = pytest.mark.filterwarnings("ignore:over the vessel")
FEW = radii(2, 1)


def test_a_restart_on_other_ranks_and_another_solver(comm, shared_tmp):
    with (
        stirred(comm, True, FEW) as shared,
        stirred(MPI.COMM_SELF, V=FEW, petsc_options=DIRECT) as alone,
        stirred(comm, False, FEW) as again,
    ):
        shared.advance(0.02)
        cldfem.save_field(shared_tmp / "shared", shared)
        cldfem.load_field(shared_tmp / "shared", alone)
        assert alone.time == 0.02 and (gathered(alone.sink()) == gathered(shared.sink())).all()
        for field in (shared, alone):
            field.advance(0.04)
        assert alone.splitting.transport.solvers[1].getPC().getType() == "lu"
        cldfem.save_field(shared_tmp / str(comm.rank), alone)
        comm.barrier()
        cldfem.load_field(shared_tmp / "0", again)
        for view in (lambda f: f.moment(3), lambda f: f.size(SPHERE), lambda f: f.sink()):
            assert gathered(view(again)) == pytest.approx(gathered(view(shared)), rel=1e-6)
        assert again.totals() == pytest.approx(shared.totals(), rel=1e-6)


@pytest.mark.parametrize(("cell", "n"), [("interval", 7), ("triangle", 4), ("tetrahedron", 2)])
def test_inlets_outlets_and_points_without_ghost_cells(comm, cell, n):
    def run(ranks):
        vessel = box(ranks, cell, n)
        dim = vessel.geometry.dim
        how = {"velocity": np.ones(dim), "feed": bell, "seeds": lambda x, r: x[0] * bell(r)}
        with cldfem.PopulationField(vessel, radii(1, 0), **how) as field:
            field.advance(0.05)
            psds = field.psd_at(np.full(dim, 0.5)), field.mean_psd(outflow=True)
            others = [*field.totals().values(), *(psd.x.array[0] for psd in psds)]
            return np.append(gathered(field.moment(0)), others)

    assert run(comm) == pytest.approx(run(MPI.COMM_SELF), rel=1e-6, abs=1e-9)
