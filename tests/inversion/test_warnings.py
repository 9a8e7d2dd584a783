"""Each warning fires on its cause, and the window drops only what the probe misses."""

import numpy as np
import pytest

from cldfem.inversion.diagnostics import ADVICE
from tests import raycast, slurries
from tests.inversion.problems import problem

pytestmark = pytest.mark.serial


def cast(density, eta=2, chords=20000):
    rng = np.random.default_rng(5)
    return raycast.slurry_counts(rng, slurries.RADIUS, density, eta, slurries.EDGES, chords)


USUAL = slurries.log_normal(30, 0.3)


@pytest.mark.parametrize(
    ("warning", "counts", "settings"),
    [
        ("poor_fit", lambda: cast(USUAL), {"eta": 7}),
        ("poor_fit", lambda: cast(USUAL) + 1000 * (np.arange(100) == 40), {}),
        ("few_counts", lambda: cast(USUAL, chords=150), {}),
        ("few_counts", lambda: cast(USUAL, chords=150) / 1.5, {}),
        ("at_r_max", lambda: cast(USUAL), {"radius": (0.5, 55)}),
        ("at_r_min", lambda: cast(USUAL), {"radius": (24, 500)}),
        ("unseen_fines", lambda: cast(slurries.log_normal(1.2, 0.6)), {}),
        ("coarse_mesh", lambda: cast(slurries.log_normal(30, 0.02)), {}),
        ("uncertain", lambda: cast(USUAL, chords=12), {}),
    ],
)
def test_warning(comm, warning, counts, settings):
    with problem(comm, **{"eta": 2, **settings}) as tikhonov:
        assert warning in tikhonov.estimate(counts()).status.split(";")
    assert "(" in ADVICE[warning] or "Use" in ADVICE[warning]


@pytest.mark.parametrize("scale", [1, 0.005, 7])
def test_a_good_frame_is_ok_at_any_scale(comm, scale):
    with problem(comm, 2) as tikhonov:
        result = tikhonov.estimate(cast(USUAL) * scale)
    assert result.status == "ok"
    assert result.noise_level == pytest.approx(scale, rel=0.5)


@pytest.mark.parametrize("settings", [{}, {"method": "smooth"}, {"method": "l2", "delta": 0.1}])
def test_window_drops_the_chords_that_a_probe_misses(comm, settings):
    case = slurries.Slurry("", 2, slurries.log_normal(4, 0.6), None)
    seen = np.clip((slurries.EDGES[1:] - 1) / 2.5, 0, 1) ** 2
    counts = np.random.default_rng(0).binomial(cast(case.density, chords=40000).astype(int), seen)
    with problem(comm, 2, **settings) as tikhonov:
        result = tikhonov.estimate(counts)
    assert 2.8 < slurries.EDGES[result.used.argmax()] < 5 and result.used[-1]
    assert result.sizes["dv50"] == pytest.approx(case.dv(0.5), rel=0.1)
    with problem(comm, 2, chords=None, **settings) as tikhonov:
        assert tikhonov.estimate(counts).used.all()


@pytest.mark.parametrize("fines", [1.5, 2.5, 4])
def test_window_keeps_a_narrow_mode_of_fines(comm, fines):
    with problem(comm, 1) as tikhonov:
        assert tikhonov.estimate(cast(30 * slurries.log_normal(fines, 0.1) + USUAL, 1)).used.all()


@pytest.mark.parametrize(("radius", "warning"), [((0.5, 12), "at_r_max"), ((150, 500), "poor_fit")])
def test_a_range_far_off_the_sizes_is_marked_and_no_failure(comm, radius, warning):
    with problem(comm, 1, radius=radius) as tikhonov:
        for seed in range(12):
            assert warning in tikhonov.estimate(slurries.slurry(seed, 5000, eta=1).counts).warnings
