"""Growth that is unknown, negative, by size or in a tank, against stepped particles."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import cldfem
from cldfem import CldfemWarning, Shape
from tests import histories
from tests.batches import bell, log_bell
from tests.histories import Population, Run, steady

serial = pytest.mark.serial
quiet = pytest.mark.filterwarnings("ignore::cldfem.CldfemWarning")
TIMES = np.linspace(0, 3600, 80)


def statuses(history):
    found = (status for shape in history.shapes for status in history.status(shape.name))
    return {name for status in found for name in status.split(";")} - {"ok", "trace", "noisy"}


@pytest.fixture(scope="module")
def transformation():
    return histories.draw(103)


@pytest.fixture(scope="module")
def one_shape():
    return histories.draw(107, frames=60)


@serial
@pytest.mark.filterwarnings("ignore:the expected error")
@pytest.mark.parametrize("number", range(102, 107))
def test_nothing_but_the_habits_is_given(comm, number):
    run = histories.draw(number)
    history = run.solve(comm, run.poisson(0))
    errors, held = run.growth_errors(history).T
    assert run.error(history) < 0.05
    assert errors.max() < 0.06
    assert held.mean() > 0.8
    assert statuses(history) <= {"uncertain"}
    for population in run.populations:
        truth, found = run.nucleation(population)[:90], history.nucleation(population.name)[:90]
        most = max(run.nucleation(other).max() for other in run.populations)
        assert np.abs(found - truth).mean() < 0.05 * most
        if population.gamma:
            error = history.gamma[population.name] - population.gamma
            assert abs(error) < 4 * history.gamma_errors[population.name] < 0.3 * population.gamma


@serial
def test_given_and_unknown_rates_mix_and_the_state_is_two_functions(comm, transformation):
    run = transformation
    history = run.solve(comm, run.poisson(0), [run.shapes(known=True)[0], run.shapes()[1]])
    rate, low, _ = history.growth("a")
    assert rate == pytest.approx(run.populations[0].rate(run.times))
    assert np.isnan(low).all()
    assert run.growth_errors(history)[1, 0] < 0.04
    radius, seeds = cldfem.tabulate(history.seeds["a"])
    truth = run.scale * run.populations[0].seeds(radius)
    assert seeds == pytest.approx(truth, abs=0.06 * truth.max())
    time, births = cldfem.tabulate(history.births["b"])
    truth = run.scale * run.populations[1].births(time)
    assert time[[0, -1]].tolist() == run.times[[0, -1]].tolist()
    assert births == pytest.approx(truth, abs=0.1 * truth.max())


@serial
def test_crystals_dissolve_for_good_and_new_ones_are_born(comm):
    def rate(t):
        return np.interp(t, [1800, 2200], [-0.06, 0.04])

    run = Run((Population("a", 2, rate, bell(50, 10), bell(2700, 200, 0.04)),), (5, 200), TIMES)
    for shapes in (run.shapes(known=True), run.shapes()):
        history = run.solve(comm, run.poisson(0), shapes)
        assert run.error(history) < 0.03
        assert "trace" in history.status("a")[44]


@serial
def test_any_given_rate_of_time_and_size(comm):
    law = {"by_size": lambda r: 0.4 + np.tanh(r / 50) ** 2}
    crystals = Population(
        "a", 3, lambda t: 0.03 * np.cos(t / 1900), bell(40, 9), bell(900, 300, 0.02), **law
    )
    run = Run((crystals,), (4, 160), TIMES)
    slow = Shape("a", run.kernels[0], lambda t, r: crystals.speed(t, r) / 1.1)
    history = run.solve(comm, run.poisson(0), [slow], fit_growth=True)
    assert history.growth_factors["a"] == pytest.approx(1.1, rel=0.005)
    assert run.error(history) < 0.03


@serial
@pytest.mark.parametrize(
    "run",
    [
        Run(
            (Population("a", 2, lambda t: 0.06 * (0.2 + np.sin(t / 95)), bell(50, 10)),),
            (5, 200),
            TIMES,
        ),
        Run((Population("a", 2, steady(0.003), log_bell(12, 0.3)),), (1, 500), TIMES),
    ],
    ids=["six cycles", "fines in a wide range"],
)
def test_growth_that_no_constant_start_is_near(comm, run):
    history = run.solve(comm, run.poisson(0), method="batch")
    assert run.growth_errors(history)[0, 0] < 0.06
    assert run.error(history) < 0.04


@serial
def test_percentages_fix_all_but_the_scale(comm, transformation):
    counts = transformation.poisson(0)
    percent = np.round(100 * counts / counts.sum(axis=1, keepdims=True), 4)
    history = transformation.solve(comm, percent, percent=True)
    assert transformation.error(history) < 0.06
    assert transformation.growth_errors(history)[:, 0].max() < 0.06
    assert history.fitted.sum(axis=1) == pytest.approx(100, rel=1e-3)
    assert statuses(history) == {"relative"}


@serial
@pytest.mark.parametrize("factor", [0.95, 1.2])
def test_a_jump_in_the_counts_is_named_and_its_advice_mends_it(comm, one_shape, factor):
    gain = np.where(np.arange(60) < 33, 1, factor)[:, None]
    counts = np.random.default_rng(0).poisson(one_shape.clean() * gain)
    with pytest.warns(CldfemWarning) as caught:
        assert "poor_fit" in statuses(one_shape.solve(comm, counts))
    assert any(f"at time {one_shape.times[33]:g}" in str(w.message) for w in caught)
    assert any("--percent" in str(w.message) for w in caught)
    assert one_shape.error(one_shape.solve(comm, counts, percent=True)) < 0.05


@serial
@pytest.mark.parametrize("fault", ["eta", "outflow", "gamma"])
def test_unknown_growth_does_not_hide_a_wrong_model(comm, one_shape, fault):
    run = {"eta": one_shape, "outflow": histories.draw(106, 60), "gamma": histories.draw(105, 60)}[
        fault
    ]
    eta = run.populations[0].eta * (1.2 if fault == "eta" else 1)
    shapes = [Shape("a", cldfem.Spheroid(eta, sampling="width"))]
    with pytest.warns(CldfemWarning) as caught:
        assert "poor_fit" in statuses(run.solve(comm, run.poisson(0), shapes, residence_time=None))
    (advice,) = (str(w.message) for w in caught if "the misfit is" in str(w.message))
    assert all(cause in advice for cause in (fault, "agglomeration", "breakage"))


@serial
@quiet
@pytest.mark.parametrize("second", [0.01, 0.02])
def test_twins_with_unknown_growth_are_ambiguous(comm, second):
    twins = (
        Population("a", 2, steady(0.02), bell(60, 12)),
        Population("b", 2, steady(second), bell(40, 10)),
    )
    run = Run(twins, (5, 200), TIMES[::2])
    history = run.solve(comm, run.poisson(0), cells=40, method="batch")
    assert all("ambiguous" in status for name in "ab" for status in history.status(name))
    assert any("fit alike" in message for message in history.warnings)


@serial
def test_a_speck_is_left_out_and_a_background_is_added(comm, one_shape):
    run, speck = one_shape, np.zeros(100)
    speck[18:21] = 0.08 * run.chords / 3
    counts = np.random.default_rng(0).poisson(run.clean() + speck)
    expected = run.solve(comm, run.poisson(0)).sizes("a")["dv50"]
    with pytest.warns(CldfemWarning, match="bump"):
        history = run.solve(comm, counts)
    assert not history.used[:, 18:21].any()
    assert history.sizes("a")["dv50"] == pytest.approx(expected, rel=0.03)
    history = run.solve(comm, counts, background=speck)
    assert history.used.all()
    assert history.fitted.sum() == pytest.approx(counts.sum(), rel=1e-3)
    assert history.sizes("a")["dv50"] == pytest.approx(expected, rel=0.02)


@serial
@quiet
def test_radii_that_no_fitted_channel_sees_carry_no_size(comm):
    run = Run(
        (Population("a", 1, steady(0.02), bell(60, 10), bell(900, 500, 0.3)),), (1, 200), TIMES
    )
    history = run.solve(comm, run.poisson(0), run.shapes(known=True), chords=(80, 1000))
    assert history.sizes("a")["dn10"].min() > 79
    assert history.sizes("a")["dv50"][0] == pytest.approx(130, rel=0.03)
    assert "unseen_volume" in history.status("a")[50]


@serial
def test_any_habit_through_the_probes_optics(comm):
    kernel, optics = cldfem.Box(1, 1, 3, sampling="width"), cldfem.kernels.Optics(beam=4)
    V, edges = (
        cldfem.radius_space(comm, 5, 150, cells=300, spacing="linear"),
        np.geomspace(2, 1000, 61),
    )
    psd, counts = cldfem.psd.spaces.function_from(V, np.zeros(301)), []
    with cldfem.ChordOperator(V, kernel, edges, optics=optics) as K:
        for time in TIMES[::4]:
            psd.interpolate(lambda x, t=time: bell(30 + 0.015 * t, 7, 20)(x[0]))
            counts.append(K.apply(psd))
    noisy = np.random.default_rng(0).poisson(np.maximum(counts, 0))
    with cldfem.BackAndForthNudging(
        V, [Shape("a", kernel)], TIMES[::4], edges, optics=optics
    ) as problem:
        history = problem.solve(noisy)
    assert history.growth("a")[0] == pytest.approx(0.015, rel=0.1)
    assert history.noise_level == pytest.approx(1, abs=0.15)


@quiet
def test_the_search_ends_alike_on_any_number_of_ranks(comm):
    run = replace(histories.draw(103, frames=8), edges=np.geomspace(2, 1000, 31), chords=1e6)
    together, alone = (
        run.solve(c, run.poisson(0), cells=24, method="batch") for c in (comm, MPI.COMM_SELF)
    )
    for name in "ab":
        for found, expected in [
            (h.density(name) for h in (together, alone)),
            (np.array(h.growth(name)) for h in (together, alone)),
        ]:
            assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


def follow(comm, run, shapes, **options):
    """The forward observer's error, expected error, status and rates at every fourth frame."""
    rows, arguments = [], (run.space(comm), shapes, run.edges)
    with cldfem.ForwardObserver(*arguments, residence_time=run.residence, **options) as observer:
        for frame, (time, counts) in enumerate(zip(run.times, run.poisson(0), strict=True)):
            status = observer.update(time, counts)
            if frame % 4 == 3:
                latest = observer.latest()
                rows.append((run.number_error(latest, frame), observer.expected_error, status))
    return *map(np.array, zip(*rows, strict=True)), latest


@serial
def test_the_forward_observers_error_holds_in_a_burst_of_nuclei(comm, transformation):
    errors, expected, _, _ = follow(comm, transformation, transformation.shapes(known=True))
    assert 0.3 < np.median(errors / expected) < 1.3
    assert (errors < 2.5 * expected).all()


@serial
@pytest.mark.parametrize("number", [104, 106])
def test_the_forward_observer_finds_the_growth_as_it_goes(comm, number):
    run = histories.draw(number, frames=48)
    errors, expected, status, latest = follow(comm, run, run.shapes(), cells=50)
    assert np.median(errors) < 0.08
    assert (errors < 3 * expected)[status == "ok"].all()
    rate, low, high = latest.growth("a")
    assert abs(rate[0] - run.populations[0].rate(run.times[-1])) < high[0] - low[0]
