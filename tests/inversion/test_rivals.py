"""Cuts and separate modes: the forms' derivatives, and what they do for a fit."""

import numpy as np
import pytest
from mpi4py import MPI

import cldfem
from cldfem.estimation.basis import smoothest_modes
from cldfem.estimation.evidence import Evidence
from cldfem.estimation.likelihood import Counts
from cldfem.inversion.form import Cut, Form
from cldfem.inversion.nodal import NodalModel
from cldfem.inversion.point import Point
from tests import raycast, slurries
from tests.inversion.problems import problem

RADIUS = slurries.RADIUS
BROAD = slurries.log_normal(40, 0.45) / RADIUS**3
DENSITIES = {
    "sieved": BROAD * (RADIUS > 25) * (RADIUS < 63),
    "fines washed out": BROAD * (RADIUS > 30),
    "oversize screened": BROAD * (RADIUS < 50),
    "three modes": sum(slurries.log_normal(r, 0.2) / r**1.5 for r in (10, 28, 70)),
}


def cast(name, chords=50000):
    density = DENSITIES[name]
    rng = np.random.default_rng(0)
    counts = raycast.slurry_counts(rng, RADIUS, density, 2, slurries.EDGES, chords)
    return slurries.Slurry(name, 2, density, counts)


@pytest.mark.parametrize(
    ("peaks", "cuts"), [(1, ()), (2, ()), (1, (Cut(4.5, 0.1), Cut(2.0, -0.1)))]
)
def test_derivatives_against_finite_differences(comm, peaks, cuts):
    rng, used = np.random.default_rng(0), np.arange(100) >= 5
    with problem(comm, 2, cells=30) as tikhonov, NodalModel(tikhonov.K) as model:
        modes = smoothest_modes(model.x, 3)[0].first(6).rows(model.mine)
        judge = Evidence(Counts(rng.poisson(3, 95) / 300), 3)
        unknowns, step, stiffness = rng.random((3, 6 * peaks + len(cuts))) * [[0.5], [1e-5], [1]]
        point = Point(Form(model, modes, model.unit, peaks, cuts), judge, used, unknowns)
        up, down = point.moved(unknowns + step), point.moved(unknowns - step)
        change = point.derivatives.jacobian @ step
        np.testing.assert_allclose((up.mean - down.mean) / 2, change, atol=1e-6 * abs(change).max())
        rise = up.value(stiffness) - down.value(stiffness)
        assert rise / 4 == pytest.approx(point.slope(stiffness) @ step, rel=1e-6)
        if point.form.plain:
            bend = (up.slope(stiffness) - down.slope(stiffness)) / 2
            np.testing.assert_allclose(point.exact_hessian(stiffness) @ step, bend, rtol=1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("cells", [100, 400])
def test_rivals_beat_the_smooth_fit_and_stay_in_its_band(comm, name, cells):
    case = cast(name)
    with problem(comm, 2, cells=cells) as tikhonov:
        result, K = tikhonov.solve(case.counts), tikhonov.K
        np.testing.assert_allclose(K.apply(result.psd) * result.scale, result.fitted, atol=1e-8)
    with problem(comm, 2, cells=cells, delta=1.01 * result.delta) as tikhonov:
        alone = tikhonov.estimate(case.counts)
    sharp, smooth = (case.error(r.radius, r.number_density) for r in (result, alone))
    assert sharp < 0.8 * smooth and result.status == "ok"
    for density in (result.volume_density, alone.volume_density):
        bulk = density > 0.01 * density.max()
        assert (result.volume_band[0] <= density)[bulk].all()
        assert (density <= 1.01 * result.volume_band[1])[bulk].all()
    for size, (low, high) in result.intervals.items():
        assert low < alone.sizes[size] < high


@pytest.mark.parametrize("name", ["sieved", "three modes"])
def test_the_same_on_any_ranks_and_from_the_printed_delta(comm, name):
    counts = cast(name).counts
    with problem(MPI.COMM_SELF, 2) as tikhonov:
        alone = tikhonov.estimate(counts)
    with problem(comm, 2, delta=float(f"{alone.delta:.3g}")) as tikhonov:
        shared = tikhonov.estimate(counts)
        assert tikhonov.solver.getConvergedReason() > 0
    tolerance = 1e-6 * alone.volume_density.max()
    np.testing.assert_allclose(shared.volume_density, alone.volume_density, atol=tolerance)


@pytest.mark.serial
@pytest.mark.parametrize("seed", [0, 1, 2, 6, 7, 8])
def test_smooth_slurries_keep_the_minimum_at_their_delta(comm, seed):
    """The automatic fit stops early and in few modes; a given delta is solved for in full."""
    case = slurries.slurry(seed, eta=2)
    with problem(comm, 2) as tikhonov:
        chosen = tikhonov.estimate(case.counts)
    with problem(comm, 2, delta=1.01 * chosen.delta) as tikhonov:
        full = tikhonov.estimate(case.counts)
    for name in ("dv10", "dv50", "dv90"):
        width = np.diff(full.intervals[name])[0]
        assert chosen.sizes[name] == pytest.approx(full.sizes[name], abs=0.05 * width)
        assert np.diff(chosen.intervals[name])[0] == pytest.approx(width, rel=0.1)


@pytest.mark.serial
def test_a_sieve_fraction_on_a_linear_mesh_with_gaussian_noise(comm):
    case = cast("sieved", 400000)
    counts = case.counts + np.random.default_rng(1).normal(0, 0.01 * case.counts.max(), 100)
    settings = {"radius": (5, 120), "spacing": "linear", "noise": "gaussian"}
    with problem(comm, 2, **settings) as tikhonov:
        result = tikhonov.solve(counts)
        assert cldfem.moment(result.psd, 0) == pytest.approx(1)
    assert case.error(result.radius, result.number_density) < 0.08
