"""The forward observer, fed one frame at a time."""

import numpy as np
import pytest
from mpi4py import MPI

import cldfem
from cldfem import CldfemWarning, ForwardObserver, InputError
from tests import batches, histories


def error(batch, observer):
    tables = [cldfem.tabulate(observer.psd(crystals.name)) for crystals in batch.crystals]
    return batch.error_of(tables, observer.time)


@pytest.mark.serial
def test_it_follows_a_batch_whose_growth_is_known_only_so_far(comm, needles):
    batch, counts = needles
    clock = {"now": 0.0}

    def known_so_far(crystals):
        return lambda t: crystals.rate(t) if t <= clock["now"] else np.nan

    pairs = zip(batch.shapes(), batch.crystals, strict=True)
    shapes = [cldfem.Shape(s.name, s.kernel, known_so_far(c)) for s, c in pairs]
    with ForwardObserver(batch.space(comm), shapes, batch.edges, cells=60) as observer:
        status = []
        for clock["now"], frame in zip(batch.times, counts, strict=True):
            status.append(observer.update(clock["now"], frame))
        assert error(batch, observer) < 0.06
    assert status[0] != "ok"  # one frame cannot tell the shapes apart
    assert status[-1] == "ok"


@pytest.mark.serial
def test_it_outlasts_growth_of_many_times_the_radius_range(comm):
    batch = batches.varied()["growth 5 times the range"]
    errors = []
    with ForwardObserver(batch.space(comm), batch.shapes(), batch.edges, cells=50) as observer:
        for time, frame in zip(batch.times, batch.clean(), strict=True):
            observer.update(time, frame)
            errors.append(error(batch, observer) if time > 900 else 0.0)
    assert max(errors) < 0.05


@pytest.mark.serial
def test_steady_nucleation_is_not_taken_for_bursts(comm):
    batch, errors = batches.varied()["steady nucleation"], []
    mean = np.maximum(batch.clean(), 0)
    for seed in range(6):
        with ForwardObserver(batch.space(comm), batch.shapes(), batch.edges) as observer:
            observer.catch_up(batch.times, np.random.default_rng(seed).poisson(mean))
            errors.append(error(batch, observer))
    assert np.mean(errors) < 0.07  # the jump at the front alone costs 0.05


@pytest.mark.serial
def test_the_expected_error_allows_for_nuclei_that_may_be_of_either_shape(comm):
    run = histories.draw(0)
    with ForwardObserver(run.space(comm), run.shapes(), run.edges) as observer:
        observer.catch_up(run.times[:57], run.poisson(0)[:57])
        assert run.number_error(observer.latest(), 56) < 2 * observer.expected_error


@pytest.mark.serial
def test_a_bad_frame_moves_the_crystals_and_corrects_nothing(comm, small):
    batch, counts = small
    with ForwardObserver(batch.space(comm), batch.shapes(), batch.edges, cells=50) as observer:
        assert "empty" in observer.update(0.0, 0 * counts[0])
        assert not observer.psd("block").x.array.any()
        for time, frame in zip(batch.times[:4], counts, strict=False):
            observer.update(time, frame)
        before = cldfem.tabulate(observer.psd("block"))
        with pytest.warns(CldfemWarning, match="left out"):
            assert "bad_frame" in observer.update(batch.times[4], counts[4] * np.nan)
        radius, after = cldfem.tabulate(observer.psd("block"))
        grown = observer.shapes[0].growth.distance(*batch.times[3:])
        old = radius > radius[0] + grown
        expected = np.interp(radius[old] - grown, *before)
        assert after[old] == pytest.approx(expected, abs=0.03 * after.max())
        with pytest.raises(InputError, match="order of time"):
            observer.update(0.0, counts[0])


def test_any_number_of_ranks_gives_the_result_of_one(comm):
    batch = batches.blocks_and_needles(7)
    counts, tables = np.rint(batch.clean()), []
    for ranks in (comm, MPI.COMM_SELF):
        with ForwardObserver(batch.space(ranks), batch.shapes(), batch.edges, cells=20) as observer:
            for time, frame in zip(batch.times, counts, strict=True):
                observer.update(time, frame)
            assert observer.ts.getStepNumber() == 1
            tables.append(cldfem.tabulate(observer.psd("needle"))[1])
    assert tables[0] == pytest.approx(tables[1], abs=1e-8 * tables[1].max())
