"""Nudging on the PDE, on counts that come from the characteristics."""

from mpi4py import MPI

# isort: split
import numpy as np
import pytest
from dolfinx import fem

import cldfem
from tests.coupling.meshes import bell
from tests.field import loops
from tests.field.test_field import distance
from tests.field.vessels import DIRECT, SPHERE, box, gathered, radii, vortex

EDGES, TIMES = np.geomspace(2, 140, 31), np.linspace(0, 2, 11)


def measured(densities):
    return 1e4 * loops.counts_of(radii(60), SPHERE, EDGES, densities)


@pytest.mark.serial
def test_the_papers_batch_is_as_along_the_characteristics(comm):
    on_pde, plain = loops.paper(comm, 8, frames=41)
    assert on_pde < 0.6 and on_pde == pytest.approx(plain, abs=0.01)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:the estimate misses")  # the mesh is coarse
def test_patchy_seeds_from_four_noisy_probes():
    with pytest.warns(cldfem.CldfemWarning, match="outruns diffusion"):
        error, _, result = loops.Loop(0).recover(16, sweeps=2)
    assert error < 0.15 and "unseen" not in result.warnings and "unresolved" in result.warnings


@pytest.mark.parametrize(("diffusivity", "outrun"), [(2e-4, False), (1e-6, True)])
def test_a_flow_outruns_only_a_slight_diffusion(comm, diffusivity, outrun):
    vessel = box(comm, "triangle", 12)
    how = {"velocity": vortex(vessel), "diffusivity": diffusivity}
    with cldfem.PopulationField(vessel, radii(2), **how) as field:
        field.advance(0.01)
        assert field.splitting.outruns_diffusion() == outrun


@pytest.mark.serial
def test_a_tank_with_washout_a_table_of_growth_and_lost_counts():
    def true(t):
        return lambda r: np.exp(-t / 4) * bell(r - 2 * t - 2 * t**2, 25)

    counts = np.random.default_rng(0).poisson([measured(map(true, TIMES))] * 2).swapaxes(0, 1) * 1.0
    counts[4], counts[:, 0, :3] = np.nan, np.nan
    with (
        cldfem.PopulationBalance(radii(), growth=[[0, 2], [2, 10]], residence_time=4.0) as balance,
        cldfem.BalanceNudging(balance, SPHERE, TIMES, EDGES) as nudging,
    ):
        seen = []
        result = nudging.solve(counts, monitor=lambda k: seen.append(balance.moment(0)))
        assert not result.warnings and result.fitted.shape == counts.shape
        assert seen == pytest.approx(1e4 * np.exp(-TIMES / 4), rel=0.05)
        assert distance(balance.psd, lambda r: 1e4 * true(2)(r)) < 0.15
        assert balance.advance(2.1).x.array.min() >= 0


@pytest.mark.serial
def test_wrong_rates_and_unseen_liquid_are_reported(comm):
    counts = measured([lambda r, t=t: bell(r, 20 + 12 * t) for t in TIMES])
    tube, G = box(comm, "interval", 16), fem.Constant(radii().mesh, 0.0)

    def update(earlier, later):
        G.value = rate

    with (
        cldfem.PopulationField(tube, radii(), growth=G) as field,
        cldfem.BalanceNudging(
            field, SPHERE, TIMES, EDGES, probes=[0.25], reach=0.1, update=update
        ) as nudging,
    ):
        for rate, doubts in (-12.0, {"unseen", "poor_fit"}), (12.0, {"unseen"}):  # noqa: B007
            with pytest.warns(cldfem.CldfemWarning):
                result = nudging.solve(counts, sweeps=2)
            assert result.warnings.keys() - {"unsettled"} == doubts
        assert gathered(result.coverage)[[4, 16]] == pytest.approx([1, 0], abs=1e-6)
        assert distance(field.psd_at(0.25), lambda r: 1e4 * bell(r, 44)) < 0.05


@pytest.mark.filterwarnings("ignore::cldfem.CldfemWarning")
def test_any_ranks_agree(comm):
    edges, times, counts = [2, 40, 140], [0, 0.02], [[3.0, 4.0], [2.0, 5.0]]

    def run(ranks):
        V = cldfem.radius_space(ranks, 5, 65, cells=4, spacing="linear", element=("DG", 1))
        how = {"velocity": 1.0, "growth": 5.0, "petsc_options": DIRECT if ranks.size == 1 else {}}
        with (
            cldfem.PopulationBalance(V, growth=5.0) as balance,
            cldfem.PopulationField(box(ranks, "interval", 8), radii(2, 0), **how) as field,
            cldfem.BalanceNudging(balance, SPHERE, times, edges) as tank,
            cldfem.BalanceNudging(field, SPHERE, times, edges, probes=[0.45]) as vessel,
        ):
            fitted = [x.solve(counts, sweeps=1).fitted.ravel() for x in (tank, vessel)]
            return np.concatenate([*fitted, [balance.moment(3), field.totals(3)["held"]]])

    assert run(comm) == pytest.approx(run(MPI.COMM_SELF), rel=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("how", "counts", "message"),
    [
        ({"probes": None}, None, "needs probes"),
        ({"probes": [2.0]}, None, "outside"),
        ({"kernels": [SPHERE] * 2}, None, "one kernel"),
        ({"times": TIMES[::-1]}, None, "must ascend"),
        ({"gain": -1.0}, None, "gain must be a positive"),
        ({"edges": [500, 600]}, None, "no crystal"),
        ({}, np.ones((11, 2, 30)), "by frame, probe and channel"),
        ({}, np.zeros((11, 30)), "hold some chords"),
    ],
)
def test_refusals(comm, how, counts, message):
    how = {"kernels": SPHERE, "times": TIMES, "edges": EDGES, "probes": [0.5]} | how
    with (
        cldfem.PopulationField(box(comm, "interval", 8), radii()) as field,
        pytest.raises(cldfem.InputError, match=message),
        cldfem.BalanceNudging(field, **how) as nudging,
    ):
        nudging.solve(counts)
