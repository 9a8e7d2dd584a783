"""What the observer says of cases and data that it cannot vouch for."""

from dataclasses import replace

import numpy as np
import pytest

import cldfem
from cldfem import CldfemWarning
from tests import batches
from tests.batches import Batch, Crystals, bell

pytestmark = pytest.mark.serial


def pair(eta, growth, sampling="width", first=2.0):
    crystals = Crystals("a", first, 0.02, bell(60, 12)), Crystals("b", eta, growth, bell(40, 10))
    return Batch(crystals, (5, 200), batches.uneven(40), batches.LOG_EDGES, sampling)


def noisy(batch, chords=30_000):
    return np.random.default_rng(0).poisson(np.maximum(batch.with_chords(chords).clean(), 0))


def judge(comm, batch):
    arguments = batch.space(comm), batch.shapes(), batch.times, batch.edges
    with cldfem.BackAndForthNudging(*arguments, cells=50) as problem:
        return problem.observability()


@pytest.mark.parametrize(
    ("batch", "covered", "reason"),
    [
        (pair(3.0, 0.01, "uniform", first=1.0), True, "constant ratio"),
        (pair(3.0, 0.01, "width", first=1.0), False, "uniform sampling"),
        (pair(0.5, 0.01, "uniform", first=1.0), False, "prolate"),
        (pair(3.0, [[0, 0.01], [3600, 0.02]], "uniform", first=1.0), False, "constant ratio"),
    ],
)
def test_which_cases_the_theorem_covers(comm, batch, covered, reason):
    observability = judge(comm, batch)
    assert observability.covered is covered
    assert reason in observability.reason


def test_confusion_falls_as_the_shapes_part(comm):
    cases = [judge(comm, pair(*b)) for b in [(2.0, 0.02), (2.2, 0.022), (6.0, 0.01)]]
    # With no way to split a sum of two equal variances, each keeps half its own.
    assert cases[0].confusion == pytest.approx(np.sqrt(0.5), abs=0.02)
    assert cases[0].confusion > 2 * cases[1].confusion > 2 * cases[2].confusion
    assert [case.twins for case in cases] == [(("a", "b"),), (), ()]


@pytest.mark.filterwarnings("ignore::cldfem.CldfemWarning")
@pytest.mark.parametrize(
    ("other", "options"),
    [
        ((2.0, 0.02), {}),
        ((2.0, 0.02), {"method": "batch"}),
        ((2.0, 0.02), {"method": "plain", "sweeps": 2}),
        ((2.02, 0.0202), {}),
        ((2.02, 0.0202), {"fit_growth": True, "factors": (1.1, 0.9)}),
    ],
)
def test_shapes_that_are_all_but_equal_are_never_split_with_confidence(comm, other, options):
    batch = pair(*other)
    history = batch.solve(comm, noisy(batch), cells=50, **options)
    assert all("ambiguous" in status for name in "ab" for status in history.status(name))
    assert any("apart" in message for message in history.warnings)


def test_few_chords_are_called_uncertain(comm):
    batch = batches.blocks_and_needles(40)
    with pytest.warns(CldfemWarning, match="expected error"):
        history = batch.solve(comm, noisy(batch, 4000))
    assert "uncertain" in history.status("block")[-1]


@pytest.mark.filterwarnings("ignore::cldfem.CldfemWarning")
@pytest.mark.parametrize("seed", range(3))
def test_noise_at_large_radii_makes_no_false_volume(comm, seed):
    """Gaussian noise hides crystals ten times the size, each of which outweighs a thousand."""
    seeds = Crystals("a", 2.0, 0.01, bell(25, 5))
    batch = Batch((seeds,), (5, 260), batches.uneven(40), batches.LOG_EDGES)
    history = batch.solve(comm, batch.gaussian(seed), noise="gaussian", cells=80)
    centre = 25 + 0.01 * batch.times
    # The fourth moment of a normal density over its third, as a diameter of equal volume.
    d43 = 2 ** (4 / 3) * (centre**4 + 150 * centre**2 + 1875) / (centre**3 + 75 * centre)
    assert history.sizes("a")["d43"] == pytest.approx(d43, rel=0.03)


def test_a_coarse_mode_is_kept_if_the_frames_show_it_and_doubted_if_they_hardly_do(comm):
    def density(r):
        return bell(40, 8)(r) + bell(160, 10, 0.004)(r)

    batch = Batch(
        (Crystals("a", 2.0, 0.002, density),), (5, 200), batches.uneven(40), batches.LOG_EDGES
    )
    history = batch.solve(comm, noisy(batch, 300_000), cells=50)
    r = history.radius
    found, true = (np.gradient(r) * r**3 * psd for psd in (history.density("a", 0), density(r)))
    assert found[r > 100].sum() / found.sum() == pytest.approx(
        true[r > 100].sum() / true.sum(), rel=0.1
    )
    with pytest.warns(CldfemWarning, match="noise could make or hide crystals"):
        history = batch.solve(comm, batch.gaussian(0, 0.03), noise="gaussian", cells=50)
    assert "noisy" in history.status("a")[-1]


def test_a_wrong_eta_shows_as_a_poor_fit(comm, needles):
    batch, counts = needles
    wrong = replace(batch, crystals=(batch.crystals[0], replace(batch.crystals[1], eta=3.0)))
    with pytest.warns(CldfemWarning) as caught:
        wrong.solve(comm, counts)
    assert any("times what the noise explains" in str(warning.message) for warning in caught)


def test_growth_given_in_the_wrong_unit_shows_as_a_poor_fit(comm, needles):
    with pytest.warns(CldfemWarning) as caught:
        needles[0].solve(comm, needles[1], (1e-6, 1e-6))
    assert any("times what the noise explains" in str(warning.message) for warning in caught)


def test_an_absent_shape_is_a_trace_and_its_rate_is_open(comm):
    batch = pair(5.0, 0.01)
    counts = noisy(replace(batch, crystals=batch.crystals[:1]))
    with pytest.warns(CldfemWarning, match="growth rate of 'b' only"):
        history = batch.solve(comm, counts, fit_growth=True, cells=50)
    assert history.volume_share("b").max() < 0.01
    assert "trace" in history.status("b")[-1]
    assert history.status("a")[-1] == "ok"


def test_crystals_that_reach_the_largest_radius(comm):
    batch = replace(pair(5.0, 0.01), radius=(5, 140))
    with pytest.warns(CldfemWarning, match="'a' reaches the largest radius, 140"):
        status = batch.solve(comm, noisy(batch)).status("a")
    assert (status[0], status[-1]) == ("ok", "at_r_max")


def test_bad_empty_and_wild_frames_are_marked_and_the_rest_used(comm, needles):
    batch, counts = needles[0], needles[1].copy()
    counts[0, 3], counts[50], counts[60, 7], counts[-1] = np.nan, 0, -1, np.inf
    counts[90, 30:50] += 3000
    with pytest.warns(CldfemWarning, match="left out"):
        history = batch.solve(comm, counts)
    marked = {k: status for k, status in enumerate(history.status("block")) if status != "ok"}
    assert marked == {0: "bad_frame", 50: "empty", 60: "bad_frame", 90: "outlier", 119: "bad_frame"}
    assert np.flatnonzero(~history.used.any(axis=1)).tolist() == sorted(marked)
    assert batch.error(history) < 0.06


@pytest.mark.filterwarnings("ignore:.*too small for the probe")
def test_the_window_leaves_out_what_the_probe_misses(comm, needles):
    batch, counts = needles
    assert batch.solve(comm, counts).used.all()
    seen = np.minimum(batch.edges[1:] / 5, 1) ** 3
    blind = np.random.default_rng(0).binomial(counts.astype(int), seen)
    history = batch.solve(comm, blind)
    assert 4 < batch.edges[np.argmax(history.used[0])] < 10
    assert batch.error(history) < 0.06
    chosen = batch.solve(comm, blind, chords=(10, 1000)).used[0]
    assert chosen.tolist() == (batch.edges[:-1] > 9.99).tolist()
