"""Faults of ordinary records: specks, narrow windows, a background, and hidden misfits."""

from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import cldfem
from cldfem.psd import spaces
from tests import raycast, slurries
from tests.inversion.problems import problem

METHODS = [{}, {"method": "smooth"}, {"method": "l2", "delta": 0.22}]
CASE = slurries.Slurry("", 2, slurries.log_normal(30, 0.3), None)


def cast(density=CASE.density, eta=2, chords=20000):
    rng = np.random.default_rng(8)
    return raycast.slurry_counts(rng, slurries.RADIUS, density, eta, slurries.EDGES, chords)


def bump(at, width, chords):
    return chords * np.diff(norm.cdf(np.log(slurries.EDGES / at) / width))


def with_specks(counts, seed):
    rng = np.random.default_rng(seed)
    for at in (1.1, 2.5, 5, 7, 9.8):
        share, width = rng.choice([0.02, 0.087]), rng.choice([0.01, 0.08, 0.2])
        yield counts + rng.poisson(bump(at, width, share * counts.sum()))


@pytest.mark.parametrize("settings", METHODS)
@pytest.mark.serial
def test_a_speck_is_left_out_and_named(comm, settings):
    clean, dirty = (
        cldfem.read_cld(Path(__file__).with_name(name))
        for name in ("speck_absent.csv", "speck.csv")
    )
    with problem(comm, 1, edges=clean.edges, **settings) as tikhonov:
        before, after = (tikhonov.estimate(data.counts[0]) for data in (clean, dirty))
    assert after.sizes["dv50"] == pytest.approx(84.7, rel=0.01)
    assert after.sizes["dn50"] == pytest.approx(before.sizes["dn50"], rel=0.05)
    assert set(after.warnings) == {"speck", *before.warnings}
    assert not after.used[23] and after.used[:15].all() and after.used[32:].all()


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(3000, 3006))
def test_specks_anywhere_leave_dv50(comm, seed):
    case = slurries.slurry(seed)
    with problem(comm, case.eta) as tikhonov:
        sizes = [tikhonov.estimate(c).sizes["dv50"] for c in with_specks(case.counts, seed)]
        np.testing.assert_allclose(sizes, tikhonov.estimate(case.counts).sizes["dv50"], rtol=0.03)


@pytest.mark.serial
@pytest.mark.parametrize("eta", [1, 4])
def test_specks_and_a_raised_window_on_the_real_export(comm, shared, eta):
    data = cldfem.read_cld(shared / "data/caffeine/fbrm_export_rows.csv")
    with problem(comm, eta) as tikhonov, problem(comm, eta, chords=(20, 1000)) as raised:
        for seed, counts in enumerate(data.counts):
            size = tikhonov.estimate(counts).sizes["dv50"]
            sizes = [tikhonov.estimate(c).sizes["dv50"] for c in with_specks(counts, seed)]
            np.testing.assert_allclose(sizes, size, rtol=0.03)
            result = raised.estimate(counts)
            low, high = result.intervals["dv50"]
            assert 0.8 * size < low < size < high < 1.1 * size
            assert "unseen_volume" in result.warnings


@pytest.mark.parametrize("settings", METHODS)
def test_unseen_radii_hold_nothing(comm, settings):
    counts = cast(CASE.density + 40 * slurries.log_normal(3, 0.5), eta=1)
    with problem(comm, 1, chords=(20, 250), **settings) as tikhonov:
        result = tikhonov.estimate(counts)
    assert not result.number_density[(result.radius < 9) | (result.radius > 200)].any()
    assert result.sizes["dn10"] > 18 and result.sizes["dv50"] == pytest.approx(78.6, rel=0.04)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("warning", "counts", "before", "after"),
    [
        ("unseen_volume", cast, {"chords": (60, 1000)}, {"chords": (6, 1000)}),
        ("unseen_volume", cast, {"chords": (1, 80)}, {"chords": (1, 800)}),
        ("at_r_min", cast, {"radius": (30, 500)}, {"radius": (3, 500)}),
        ("at_r_max", cast, {"radius": (0.5, 45)}, {"radius": (0.5, 450)}),
        ("speck", lambda: cast() + bump(5, 0.05, 900), {}, {"background": bump(5, 0.05, 900)}),
        ("poor_fit", lambda: cast() + bump(18, 0.01, 2000), {}, {"chords": (20, 1000)}),
    ],
)
def test_advice_helps(comm, warning, counts, before, after):
    with problem(comm, 2, **before) as first, problem(comm, 2, **after) as second:
        doubted, mended = first.estimate(counts()), second.estimate(counts())
    assert warning in doubted.warnings and set(mended.warnings) <= {"unseen_fines"}
    assert mended.sizes["dv50"] == pytest.approx(CASE.dv(0.5), rel=0.015)


@pytest.mark.parametrize("settings", METHODS)
@pytest.mark.serial
def test_background_is_added_to_the_model(comm, settings):
    clear = bump(4, 0.5, 3000) + bump(300, 0.3, 150)  # dust, and a few bubbles
    counts = cast() + np.random.default_rng(0).poisson(clear)
    with problem(comm, 2, **settings) as tikhonov:
        assert tikhonov.estimate(counts).sizes["dv90"] > 2 * CASE.dv(0.9)
    with problem(comm, 2, background=clear, **settings) as tikhonov:
        result = tikhonov.solve(counts)
        particles = tikhonov.K.apply(result.psd) * result.scale
        with pytest.raises(cldfem.InputError, match="beyond the background"):
            tikhonov.estimate(0.9 * clear)
    np.testing.assert_allclose(result.fitted, particles + clear, atol=1e-6)
    if not settings:
        assert result.sizes["dv50"] == pytest.approx(CASE.dv(0.5), rel=0.02)
        assert not {"poor_fit", "speck", "unseen_volume"} & set(result.warnings)


@pytest.mark.serial
@pytest.mark.parametrize("scale", [1, 1 / 7.3])
def test_a_misfit_that_the_noise_level_absorbs(comm, scale):
    rng = np.random.default_rng(0)
    uneven = rng.poisson(cast(chords=200000) / 10 * rng.lognormal(0, 0.12, 100))
    too_narrow = cast(slurries.log_normal(30, 0.1), eta=1)
    with problem(comm, 1.4) as tikhonov:
        for counts in (uneven, too_narrow):
            result = tikhonov.estimate(counts * scale)
            assert result.misfit < 0.13 and "poor_fit" in result.warnings
        rebinned = uneven * rng.uniform(0.98, 1.02, 100)
        assert "poor_fit" in tikhonov.estimate(rebinned * scale).warnings
        # As large a misfit from counting alone is none.
        result = tikhonov.estimate(cast(eta=1.4, chords=1500) * scale)
        assert result.misfit > 0.09 and "poor_fit" not in result.warnings


def test_round_off_below_zero_is_no_count(comm):
    with problem(comm, 2) as tikhonov:
        V = tikhonov.K.V
        density = np.interp(spaces.dof_radii(V), slurries.RADIUS, CASE.density)
        counts = tikhonov.K.apply(spaces.function_from(V, density))
        counts[-3:] = -1e-14 * counts.max()
        assert tikhonov.estimate(counts).sizes["dv50"] == pytest.approx(CASE.dv(0.5), rel=0.01)
