"""The fit of a user's own model, on any number of ranks."""

import numpy as np
import pytest
from mpi4py import MPI

import cldfem
from cldfem.io.psd import PsdTable
from cldfem.psd import spaces
from tests.kinetics import models
from tests.kinetics.batches import chord_counts
from tests.kinetics.models import FAR, RADIUS, TIMES, TRUTH, assert_true, fit, rows

serial = pytest.mark.serial


@pytest.fixture(scope="module")
def alone():
    return fit(comm=MPI.COMM_SELF)


def assert_same(result, other, rtol=1e-9):
    for column in ("value", "lo", "hi"):
        np.testing.assert_allclose(result["parameters"][column], other["parameters"][column], rtol)


def test_the_truth_is_found_and_the_ranks_share_the_work(alone, comm):
    calls = []
    result = fit(lambda p, group: calls.append(group.size) or models.model(p, group))
    assert_true(result)
    assert_same(result, alone)
    assert set(calls) == {1} and len(calls) > 2
    assert result["series"]["noise"] == pytest.approx(1, abs=0.15)
    assert result["series"]["widening"] == 1 and not result.advice


def test_a_group_of_ranks_shares_one_simulation(alone, comm):
    known = {}

    def distributed(p, group):
        assert group.size == min(2, comm.size - comm.rank // 2 * 2)
        V = known.setdefault("V", None) or spaces.space_on(group, RADIUS)
        known["V"] = V
        psd = known.setdefault("psd", spaces.function_from(V, []))
        for row in models.density(p, radius=spaces.dof_radii(V)):
            psd.x.array[: len(row)] = row
            psd.x.scatter_forward()
            yield psd

    assert_same(fit(distributed, ranks_per_solve=2), alone, 1e-6)


@pytest.mark.parametrize("failure", ["raise", "nan"])
def test_a_point_where_the_model_fails_is_a_rejected_step(failure, comm):
    failed = []

    def brittle(p, group):
        if p["G"] > 0.0405 or p["B"] > 20 or 0.012 < p["G"] < 0.015:
            failed.append(p)
            if failure == "raise":
                raise cldfem.SolverError("too stiff")
            return RADIUS, np.nan * models.density(p)
        return models.model(p, group)

    assert_true(fit(brittle))
    assert comm.allreduce(len(failed)) > 4  # more than the screening alone meets


def test_faults_reach_every_rank(comm):
    def mistaken(p, group):
        return models.model(p, group) if comm.rank < comm.size - 1 else p["typo"]

    with pytest.raises(KeyError, match="typo"):
        fit(mistaken)
    with pytest.raises(cldfem.SolverError, match=r"fails at the start.*division by zero"):
        fit(lambda p, _: 1 / 0)
    with pytest.raises(
        cldfem.InputError, match="40 times, bad frames included, but the model gave 39"
    ):
        fit(lambda p, _: (RADIUS, models.density(p)[1:]))


def test_a_killed_fit_resumes(alone, comm, shared_tmp):
    class Killed(Exception):
        pass

    def progress(done, total, what):
        if what.startswith("fit 1"):
            raise Killed

    calls = []

    def counted(p, group):
        calls.append(p)
        return models.model(p, group)

    with pytest.raises((Killed, cldfem.CldfemError)):
        fit(counted, checkpoint=shared_tmp, progress=progress)
    before = comm.allreduce(len(calls))
    result = fit(counted, checkpoint=shared_tmp)
    assert comm.allreduce(len(calls)) - before < min(12, before / 3)
    assert_same(result, alone)
    # Another model does not take that progress for its own.
    other = fit(lambda p, c: models.model(p | {"G": 2 * p["G"]}, c), checkpoint=shared_tmp)
    assert_true(other, TRUTH | {"G": 0.02})


@serial
def test_each_kind_of_data_has_its_own_noise_and_clock():
    rng, clock = np.random.default_rng(1), np.linspace(13, 990, 77)
    log = models.solute(TRUTH, clock) + 2e-4 * rng.normal(size=77)
    coarse = rng.poisson(models.expected() / 9) * 9.0
    sample = PsdTable(RADIUS, models.density(TRUTH, [1200.0]), np.array([1200.0]))
    data = {"top": models.frames(), "bottom": models.measure(coarse)}
    data |= {"concentration": (clock, log), "psd": sample}

    def vessel(p, comm):
        psds, final = models.model(p, comm), (RADIUS, models.density(p, [1200.0]))
        return {"top": psds, "bottom": psds, "concentration": models.solute(p, clock), "psd": final}

    result = fit(vessel, data)
    assert_true(result)
    np.testing.assert_allclose(result["series"]["noise"][:3], [1, 9, 2e-4], rtol=0.2)
    assert np.abs(result["fit_psd"]["fitted"] - result["fit_psd"]["undersize"]).max() < 0.01
    assert len(result.plot().axes) == 4


@serial
def test_several_shapes_as_tables_or_as_functions():
    kernels = [models.KERNEL, cldfem.Spheroid(0.3, sampling="width")]
    truth, fine = TRUTH | {"H": 0.02}, np.arange(1.025, 120, 0.05)

    def both(p, radius=RADIUS):
        laws = p, {"G": p["H"], "B": 0.0}
        return np.stack([models.density(law, radius=radius) for law in laws], axis=1)

    def rays(numbers):
        pairs = zip(numbers, (models.ETA, 0.3), strict=True)
        return sum(chord_counts(fine, n, eta, models.EDGES) for n, eta in pairs)

    counts = np.array([rays(frame) for frame in both(truth, fine)])
    data = models.measure(np.random.default_rng(5).poisson(8e5 * counts / counts.sum()))
    V, starts = spaces.space_on(MPI.COMM_SELF, RADIUS), {k: {"start": 2 * truth[k]} for k in truth}

    def functions(p, comm):
        return ([spaces.function_from(V, x) for x in pair] for pair in both(p, spaces.dof_radii(V)))

    def fitted(model):
        return cldfem.fit(model, data, kernels, starts, chords=None, starts=1, progress=False)

    result = fitted(lambda p, _: (RADIUS, both(p)))
    assert_true(result, truth)
    assert_same(fitted(functions), result, 1e-6)
    last = {key: column[-1] for key, column in result["summary"].items()}
    assert last["shape"] == "shape2" and last["number"] == pytest.approx(1000, rel=1e-3)
    with pytest.raises(cldfem.InputError, match=r"for 2 shapes.*by time, shape and radius"):
        fitted(lambda p, _: (RADIUS, both(p).transpose(1, 0, 2)))


@serial
def test_background_bad_frames_and_missed_chords():
    clear = 200 * np.exp(-np.arange(40) / 12)
    seen = np.minimum(models.EDGES[1:] / 4, 1) ** 6
    counts = np.random.default_rng(2).poisson(10 * models.expected() * seen + clear).astype(float)
    counts[7, 3], counts[20] = np.nan, 0
    result = fit(data=models.measure(counts), background=clear, chords="auto")
    assert_true(result)
    used = result["fit"]["used"].reshape(counts.shape)
    assert not used[[7, 20]].any() and not used[:, :4].any() and used[0, 10:].all()
    assert "frames 7, 20 are left out" in result.advice[0]
    assert "poor_fit" in fit(data=models.measure(counts)).run["status"]


@serial
def test_percentages_get_a_scale_for_each_frame(alone):
    counts = models.frames().counts
    result = fit(data=models.measure(100 * counts / counts.sum(axis=1, keepdims=True)))
    assert_true(result)
    assert np.ptp(rows(result)["B"][1:3]) > np.ptp(rows(alone)["B"][1:3])


@serial
def test_gaussian_noise():
    counts = models.expected() + 5 * np.random.default_rng(3).normal(size=models.expected().shape)
    data = cldfem.Measurement(models.EDGES, counts, TIMES, allow_negative=True)
    result = fit(data=data, noise="gaussian")
    assert_true(result)
    assert result["series"]["noise"] == pytest.approx(25, rel=0.1)


@serial
def test_what_the_data_do_not_fix_is_named():
    def product(p, comm):
        return models.model({"G": p["G"], "B": p["a"] * p["b"]}, comm)

    pair = {"a": {"start": 1.0}, "b": {"start": 3.0, "min": 1, "max": 9}, "idle": {"start": 1.0}}
    result = fit(product, parameters={"G": FAR["G"]} | pair)
    assert_true(result, {"G": 0.04})
    assert all("not_fixed" in rows(result)[name][3] for name in pair)
    assert rows(result)["idle"][1:3] == (0, np.inf) and rows(result)["b"][1:3] == (1, 9)
    assert result["correlation"]["a"][2] < -0.999
    assert "not_fixed (a, b, idle)" in result.run["status"]


@serial
def test_a_bound_holds_and_is_named():
    def guarded(p, comm):
        assert p["B"] <= 1.9
        return models.model(p, comm)

    found = rows(fit(guarded, parameters=FAR | {"B": {"start": 1.0, "min": 0.5, "max": 1.9}}))
    assert found["B"][0] == found["B"][2] == 1.9
    assert "at_bound" in found["B"][3] and "at_bound" not in found["G"][3]


@serial
def test_a_second_minimum_is_named():
    def mirrored(p, comm):
        return models.model({"G": 0.04 * p["k"] ** 2, "B": 2.0}, comm)

    _, low, high, status = rows(
        fit(mirrored, parameters={"k": {"start": 0.05, "min": -2, "max": 2}}, starts=5)
    )["k"]
    assert status == "second_minimum" and low < -0.99 and high > 0.99


@serial
def test_a_wrong_law_is_poor_and_wider_and_loses_the_comparison():
    def bent(power):
        return lambda p, _: (RADIUS, models.density(p, 1000 * (TIMES / 1000) ** power(p)))

    misses, gains, free = [], [], FAR | {"n": {"start": 1.2, "min": 0.5, "max": 2}}
    for data in map(models.frames, range(5)):
        right, wrong = fit(data=data), fit(bent(lambda p: 1.15), data)
        value, low, high, status = rows(wrong)["G"]
        assert status == "poor_fit" and high - low > 3 * np.ptp(rows(right)["G"][1:3])
        assert wrong.run["aic"] > right.run["aic"] + 100
        misses.append(abs(value - 0.04) / (high - low))
        gains.append(fit(bent(lambda p: p["n"]), data, free).run["aic"] - right.run["aic"])
    # Either of these fails by chance in a single draw.
    assert np.median(misses) < 1
    assert np.median(gains) > -4 and max(gains) < 2.1


@serial
def test_a_flickering_total_widens_the_intervals_of_a_good_fit(alone):
    rng = np.random.default_rng(4)
    result = fit(data=models.measure(rng.poisson(models.expected() * rng.normal(1, 0.05, (40, 1)))))
    assert_true(result)
    assert result["series"]["widening"] > 2


@serial
def test_intervals_hold_the_truth():
    near = {name: {"start": value} for name, value in TRUTH.items()}
    scores = []
    for seed in range(25):
        found = rows(fit(data=models.frames(seed), parameters=near, starts=1))
        scores += [
            (v - TRUTH[name]) / (high - low) * 3.92 for name, (v, low, high, _) in found.items()
        ]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


@serial
def test_options_work_or_are_refused():
    stopped = fit(petsc_options={"tao_max_it": 1}, starts=1)
    assert "not_converged" in stopped.run["status"] and stopped.run["reason"] == "DIVERGED_MAXITS"
    assert_true(fit(petsc_options={"tao_type": "bnls"}))
    with pytest.raises(cldfem.InputError, match="has bounds"):
        fit(petsc_options={"tao_type": "nm"})
    with pytest.warns(cldfem.CldfemWarning, match="no solver read the option -ts_rtol"):
        fit(petsc_options={"ts_rtol": 1e-3})


@serial
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"parameters": {"G": 0.04}}, "from 1 to 100 parameters"),
        ({"parameters": None}, "needs parameters"),
        ({"parameters": {"G": {"min": 0}}}, "mapping of start"),
        ({"parameters": {"G": {"start": 1, "most": 2}}}, "mapping of start"),
        ({"parameters": {"G": {"start": 1, "max": 0.5}}}, "a start between them"),
        ({"data": np.ones((40, 40))}, "needs a Measurement"),
        ({"data": [models.measure(np.ones((40, 40)))] * 2}, "as many sets of data"),
        ({"data": models.measure(np.zeros((40, 40)))}, "no frame can be used"),
        ({"function": lambda p, _: None}, "must return a fem.Function"),
        ({"function": lambda p, _: models.density(p)}, "must return a fem.Function"),
        ({"function": lambda p, _: (RADIUS, models.density(p).T)}, "must end with theirs"),
        ({"function": lambda p, _: {"psd": None}}, "with the keys 'cld'"),
        ({"function": lambda p, _: (RADIUS, np.zeros((40, 120)))}, "gives no chords"),
        ({"starts": 0}, "starts must be"),
        ({"count_scale": "each"}, "count_scale must be"),
        ({"noise": "poisson"}, "noise must be"),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(cldfem.InputError, match=message):
        fit(**keywords)
