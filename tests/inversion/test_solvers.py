"""Each method against a gathered SciPy solve of its functional, and on any ranks and units."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import optimize

import cldfem
from cldfem.parallel import gather_rows
from cldfem.psd import spaces
from tests import slurries
from tests.inversion.problems import problem
from tests.launch import run_python

CASE = slurries.slurry(3, eta=2)
METHODS = [
    {"method": "log"},
    {"method": "smooth"},
    {"method": "l2", "delta": 0.5},
    {"method": "l2", "delta": 0.5, "nonnegative": False},
]


def gathered(K):
    """The nodes in ascending order, and A on them."""
    radius = gather_rows(K.comm, spaces.dof_radii(K.V))
    order = np.argsort(radius)
    return radius[order], gather_rows(K.comm, K.transpose.getDenseArray())[order].T


def assert_same(first, second, tolerance=1e-6):
    assert np.abs(np.subtract(first, second)).max() <= tolerance * np.abs(second).max()


@pytest.mark.parametrize("nonnegative", [True, False])
@pytest.mark.parametrize(("cells", "delta"), [(40, 1e-3), (130, 0.5)])
def test_l2_against_scipy(comm, nonnegative, cells, delta):
    settings = {"method": "l2", "delta": delta, "nonnegative": nonnegative, "chords": (3, 900)}
    with problem(comm, 2, cells=cells, radius=(2, 300), **settings) as tikhonov:
        result, (radius, A) = tikhonov.solve(CASE.counts), gathered(tikhonov.K)
        weight = tikhonov.K.kernel.weight(radius)
    counts, width = CASE.counts[result.used], np.diff(slurries.EDGES)[result.used]
    rule = np.sqrt(np.convolve(width, [0.5, 0.5])[1:])
    mass = np.convolve(np.diff(radius), [0.5, 0.5])
    matrix = np.vstack(
        [rule[:, None] * A[result.used].cumsum(0) / weight, np.diag(delta * mass) ** 0.5]
    )
    right = np.append(rule * counts.cumsum() / counts.sum(), np.zeros(len(radius)))
    bounds = (0 if nonnegative else -np.inf, np.inf)
    u = optimize.lsq_linear(matrix, right, bounds, method="bvls", tol=1e-14).x
    assert_same(result.number_density * result.scale, counts.sum() * u / weight)
    assert (result.number_density.min() >= 0) == nonnegative


def test_log_against_scipy(comm):
    with problem(comm, 2, cells=30, radius=(3, 200), delta=0.05) as tikhonov:
        result, (radius, A) = tikhonov.solve(CASE.counts), gathered(tikhonov.K)
    y, h = CASE.counts, np.log(radius[1] / radius[0])
    third = np.diff(np.eye(len(radius)), 3, axis=0) / h**2.5

    def residuals(f):
        mean = np.maximum(A @ np.exp(f), 1e-30)
        deviance = 2 * (mean - y + y * np.log(np.maximum(y, 1e-30) / mean))
        return np.append(np.sign(mean - y) * np.sqrt(np.abs(deviance)), 0.05**0.5 * third @ f)

    found = np.log(result.number_density * result.scale)
    best = optimize.least_squares(residuals, found + 0.3, xtol=1e-13, ftol=1e-13, gtol=1e-13).x
    assert_same(np.exp(found) * radius**3, np.exp(best) * radius**3, 1e-4)
    assert_same(result.fitted, A @ np.exp(found), 1e-10)


@pytest.mark.parametrize("delta", [1e-8, 1e-5])
def test_smooth_against_scipy(comm, delta):
    settings = {"method": "smooth", "delta": delta, "noise": "gaussian"}
    with problem(comm, 2, cells=40, radius=(2, 300), **settings) as tikhonov:
        result, (radius, A) = tikhonov.solve(CASE.counts), gathered(tikhonov.K)
        unit = 1 / ((radius + 20) * tikhonov.K.kernel.weight(radius))
    x = np.log(radius + 20)
    slopes = np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((x[2:] - x[:-2]) / 2)[:, None]
    matrix = np.vstack([A * unit, delta**0.5 * bends])
    u = optimize.nnls(matrix, np.append(CASE.counts, np.zeros(len(bends))), maxiter=9999)[0]
    assert_same(result.number_density * result.scale / unit, u)
    assert (u == 0).any()


@pytest.mark.parametrize("settings", METHODS)
def test_same_on_any_ranks_and_in_any_unit(comm, settings):
    with problem(MPI.COMM_SELF, 2, cells=50, **settings) as tikhonov:
        alone = tikhonov.solve(CASE.counts)
    if "delta" in settings:
        settings = {**settings, "delta": settings["delta"] * 1e-12}
    metres = {"edges": slurries.EDGES * 1e-6, "radius": (0.5e-6, 500e-6)}
    with problem(comm, 2, cells=50, **metres, **settings) as tikhonov:
        shared = tikhonov.solve(CASE.counts)
    assert_same(cldfem.tabulate(shared.psd)[1] * 1e-6, alone.number_density)
    assert_same(shared.volume_density * 1e-6, alone.volume_density)
    assert_same(shared.fitted, alone.fitted)
    assert cldfem.moment(shared.psd, 0) == pytest.approx(1)
    for name, size in alone.sizes.items():
        assert shared.sizes[name] == pytest.approx(size * 1e-6, rel=1e-6)
        np.testing.assert_allclose(
            np.multiply(shared.intervals[name], 1e6), alone.intervals[name], 1e-6
        )
    assert shared.status == alone.status


@pytest.mark.parametrize("method", ["log", "smooth"])
def test_the_reported_delta_gives_the_same_psd(comm, method):
    with problem(comm, 2, cells=50, method=method) as tikhonov:
        chosen = tikhonov.solve(CASE.counts)
    with problem(comm, 2, cells=50, method=method, delta=chosen.delta) as tikhonov:
        given = tikhonov.solve(CASE.counts)
    assert_same(given.volume_density, chosen.volume_density)
    deltas, values = chosen.criterion.T
    assert abs(np.log10(chosen.delta / deltas[values.argmin()])) <= 0.5
    assert len(given.criterion) == 0


@pytest.mark.serial
@pytest.mark.parametrize("settings", METHODS)
def test_a_frame_depends_on_itself_alone_and_not_on_its_scale(comm, settings):
    with problem(comm, 2, **settings) as tikhonov:
        first = tikhonov.solve(CASE.counts)
        tikhonov.solve(slurries.slurry(4, eta=2).counts)
        np.testing.assert_array_equal(tikhonov.solve(CASE.counts).psd.x.array, first.psd.x.array)
        percent = tikhonov.solve(CASE.counts / CASE.counts.sum() * 100)
    assert_same(percent.volume_density, first.volume_density)
    np.testing.assert_allclose(percent.intervals["dv50"], first.intervals["dv50"], 1e-6)


@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 0), ("DG", 1)])
@pytest.mark.parametrize("settings", [METHODS[0], METHODS[2]])
def test_the_users_own_space(comm, element, settings):
    with problem(comm, 2, cells=60, radius=(2, 300), element=element, **settings) as tikhonov:
        result, K = tikhonov.solve(CASE.counts), tikhonov.K
        assert result.psd.function_space is K.V
        fitted = K.apply(result.psd) * result.scale
    with problem(comm, 2, cells=60, radius=(2, 300), **settings) as tikhonov:
        assert_same(fitted, tikhonov.solve(CASE.counts).fitted, 0.02)
    assert cldfem.sizes(result.psd, K.kernel)["dv50"] == pytest.approx(CASE.dv(0.5), rel=0.1)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("settings", "times"), [(METHODS[0], 5), (METHODS[1], 5), (METHODS[2], 50)]
)
def test_fine_meshes_converge(comm, settings, times):
    results = []
    for cells in (200, 200 * times):
        with problem(comm, 2, cells=cells, **settings) as tikhonov:
            results.append(tikhonov.solve(CASE.counts))
    assert_same(results[1].volume_density[::times], results[0].volume_density, 0.02)


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        (METHODS[0], {"snes_max_it": 1}),
        (METHODS[1], {"tao_max_it": 1}),
        (METHODS[2], {"-snes_max_it": 1}),
        (METHODS[3], {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}),
    ],
)
def test_options_reach_the_solver_and_failure_is_an_error(comm, settings, options):
    before = PETSc.Options().getAll()
    with (
        problem(comm, 2, cells=30, petsc_options=options, **settings) as tikhonov,
        pytest.raises(cldfem.SolverError, match=r"DIVERGED_(MAX_?)?ITS?"),
    ):
        tikhonov.solve(CASE.counts)
    assert PETSc.Options().getAll() == before


def test_another_linear_solver_gives_the_same_answer(comm):
    results = []
    for options in ({}, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10}):
        with problem(comm, 2, cells=20, petsc_options=options) as tikhonov:
            results.append(tikhonov.solve(CASE.counts))
            assert tikhonov.solver.getKSP().getType() == options.get("ksp_type", "preonly")
    assert_same(results[0].volume_density, results[1].volume_density, 1e-3)


@pytest.mark.parametrize("ranks_per_solve", [1, 2])
@pytest.mark.parametrize("frames", [1, 4])
def test_groups_share_out_the_frames(comm, ranks_per_solve, frames):
    counts = [slurries.slurry(seed, 3000, eta=2).counts for seed in range(frames)]
    with problem(MPI.COMM_SELF, 2, cells=30) as tikhonov:
        expected = [tikhonov.estimate(frame).volume_density for frame in counts]
    with (
        cldfem.RankGroups(comm, ranks_per_solve) as groups,
        problem(groups.comm, 2, cells=30) as tikhonov,
    ):
        assert_same([r.volume_density for r in groups.map(tikhonov.estimate, counts)], expected)
        with pytest.raises(cldfem.InputError, match="too few counts"):
            groups.map(tikhonov.estimate, [*counts, np.zeros(100)])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "svd"}, "method must be"),
        ({"method": "l2"}, "needs a value for delta"),
        ({"delta": -1}, "delta must be"),
        ({"noise": "pink"}, "noise must be"),
        ({"chords": (5, 5.5)}, "at least 6 channels"),
        ({"nonnegative": False}, "only method 'l2'"),
        ({"cells": 2}, "at least 4 cells"),
        ({"radius": (0, 9), "spacing": "linear"}, "positive radii"),
        ({"radius": (0, 9), "spacing": "linear", "method": "l2", "delta": 1}, "positive radii"),
    ],
)
def test_refuses_settings(comm, settings, message):
    with pytest.raises(cldfem.InputError, match=message), problem(comm, 2, **settings):
        pass


def test_refuses_counts_on_every_rank_and_carries_on(comm):
    with problem(comm, 2, cells=20) as tikhonov:
        on_one_rank = CASE.counts * (np.nan if comm.rank == comm.size - 1 else 1)
        for counts, message in [
            (CASE.counts[1:], "expected 100 counts"),
            (on_one_rank, "not finite"),
            (CASE.counts - 1, "negative"),
            (0 * CASE.counts, "too few counts"),
        ]:
            with pytest.raises(cldfem.InputError, match=message):
                tikhonov.solve(counts)
        assert tikhonov.solve(CASE.counts).reason.startswith("CONVERGED")
    with pytest.raises(cldfem.InputError, match="destroyed"):
        tikhonov.solve(CASE.counts)


@pytest.mark.serial
def test_5000_frames_leak_neither_memory_nor_communicators():
    run = run_python(Path(__file__).with_name("long_run.py"), timeout=300)
    assert run.returncode == 0, run.stderr
    assert int(run.stdout.split()[0]) < 2e6
