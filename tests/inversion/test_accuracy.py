"""Accuracy and coverage on data that the operator did not make."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import cldfem
from tests import raycast, slurries
from tests.inversion.problems import covers, paper_problem, problem, solve_all

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def solved():
    cases = [slurries.slurry(seed) for seed in range(1000, 1150)]
    return list(zip(cases, solve_all(MPI.COMM_SELF, cases), strict=True))


@pytest.fixture(scope="module")
def paper_frames():
    return slurries.paper_frames(15)


def test_volume_psd_of_slurries(solved):
    assert np.mean([case.error(r.radius, r.number_density) for case, r in solved]) < 0.04


def test_volume_psd_and_intervals_of_harsh_slurries(comm):
    cases = [slurries.slurry(seed, harsh=True) for seed in range(1000, 1090)]
    pairs = list(zip(cases, solve_all(comm, cases), strict=True))
    assert np.mean([case.error(r.radius, r.number_density) for case, r in pairs]) < 0.06
    assert (np.mean([covers(case, result) for case, result in pairs], axis=0) >= 0.88).all()


def test_window_keeps_every_channel_of_slurries(solved):
    assert all(result.used.all() for _, result in solved)


def test_intervals_cover_and_are_narrow(solved):
    coverage = np.mean([covers(case, result) for case, result in solved], axis=0)
    assert (coverage >= 0.88).all() and (coverage <= 0.995).all()
    assert np.mean([np.diff(r.intervals["dv50"]) / r.sizes["dv50"] for _, r in solved]) < 0.1


def test_band_holds_the_volume_psd(solved):
    inside = []
    for case, result in solved:
        truth = np.interp(result.radius, slurries.RADIUS, case.volume)
        bulk = truth > 0.1 * truth.max()
        inside += list(((result.volume_band[0] < truth) & (truth < result.volume_band[1]))[bulk])
    assert 0.88 < np.mean(inside) < 0.995


def test_noise_level_of_poisson_counts_is_one(solved):
    assert np.median([result.noise_level for _, result in solved]) == pytest.approx(1, abs=0.1)


def test_good_fits_are_rarely_doubted(solved):
    assert not any({"poor_fit", "few_counts", "at_r_max"} & set(r.warnings) for _, r in solved)
    assert np.mean([result.status == "ok" for _, result in solved]) > 0.97


def test_smooth_on_slurries(comm, solved):
    cases = [case for case, _ in solved[:36]]
    pairs = list(zip(cases, solve_all(comm, cases, method="smooth"), strict=True))
    assert np.mean([case.error(r.radius, r.number_density) for case, r in pairs]) < 0.12
    assert np.mean([covers(case, result) for case, result in pairs]) > 0.85


@pytest.mark.parametrize(
    ("settings", "low", "high"),
    [({"method": "l2", "delta": 0.22}, 0.1, 0.14), ({}, 0, 0.09), ({"method": "smooth"}, 0, 0.09)],
)
def test_papers_case(comm, paper_frames, settings, low, high):
    with paper_problem(comm, **settings) as tikhonov:
        results = [tikhonov.estimate(frame) for frame in paper_frames]
    assert (
        low < np.median([slurries.paper_error(r.radius, r.number_density) for r in results]) < high
    )
    if not settings:
        level = (0.02 * paper_frames.mean(axis=0).max()) ** 2
        assert np.mean([r.noise_level for r in results]) == pytest.approx(level, rel=0.15)


def test_gaussian_noise_in_empty_channels_seldom_passes_for_coarse_particles(comm, solved):
    rng, cases = np.random.default_rng(0), [case for case, _ in solved[:60]]
    noisy = [replace(c, counts=rng.normal(c.counts, 0.05 * c.counts.max())) for c in cases]
    results = solve_all(comm, noisy, noise="gaussian")
    wrong = [r for c, r in zip(cases, results, strict=True) if r.sizes["dv50"] > 1.3 * c.dv(0.5)]
    assert len(wrong) <= 4 and all(result.status != "ok" for result in wrong)


def test_real_export(comm, shared):
    data = cldfem.read_cld(shared / "data/caffeine/fbrm_export_rows.csv")
    with problem(comm, 1, edges=data.edges) as tikhonov:
        for counts, dv50 in zip(data.counts, (107.0, 67.7, 83.8), strict=True):
            result = tikhonov.estimate(counts)
            assert result.misfit < 0.02 and counts[result.used].sum() > 0.9 * counts.sum()
            assert result.sizes["dv50"] == pytest.approx(dv50, rel=0.03)
            assert 2 < data.edges[result.used.argmax()] < 4 and result.used[-1]
            assert result.status == "unseen_fines"


def test_noise_free_counts(comm):
    kernel = cldfem.Spheroid(2, sampling="width")
    response = np.diff(kernel.cdf(slurries.EDGES[:, None], slurries.RADIUS), axis=0)
    with problem(comm, 2) as tikhonov:
        for seed in range(12):
            case = slurries.slurry(seed, 10, eta=2, harsh=True)
            result = tikhonov.estimate(response @ (case.density * slurries.RADIUS**2))
            assert result.sizes["dv50"] == pytest.approx(case.dv(0.5), rel=0.005)
            assert "poor_fit" not in result.warnings


def test_the_instruments_raw_grid(comm):
    edges = np.concatenate([np.arange(0, 100, 0.25), np.arange(100, 1025)])
    case = slurries.slurry(1, 10, eta=2)
    counts = raycast.slurry_counts(
        np.random.default_rng(0), slurries.RADIUS, case.density, 2, edges
    )
    with problem(comm, 2, edges=edges, radius=(0.125, 512), cells=120) as tikhonov:
        result = tikhonov.estimate(counts)
    assert case.error(result.radius, result.number_density) < 0.06
    assert result.status == "ok"


def test_scan_rules_out_wrong_shapes_and_never_the_true_one(comm):
    def space(group):
        return cldfem.radius_space(group, 0.5, 500)

    for seed in range(12):
        case = slurries.slurry(seed)
        etas = [case.eta, 0.05, 30]
        scan = cldfem.scan_eta(comm, space, slurries.EDGES, case.counts, etas, sampling="width")
        assert not scan.ruled_out[0] and scan.ruled_out[2]
