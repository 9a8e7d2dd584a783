"""A measurement made from arrays."""

import argparse
import datetime
import pickle
from dataclasses import replace

import numpy as np
import pytest

from cldfem import InputError
from cldfem.cli.flags.numbers import number
from cldfem.io import Measurement

pytestmark = pytest.mark.serial
EDGES = [1, 2, 4, 8]


class Frame:
    """As much of a DataFrame as is used."""

    columns = ("a", "b", "c")

    def __init__(self, rows, index):
        self.rows, self.index = rows, index

    def __array__(self, dtype=None, copy=None):
        return np.array(self.rows, dtype=dtype)


def test_bad_frames_are_flagged_in_a_copy():
    counts = np.array([[1, 2, 3], [0, 0, 0], [1, np.nan, 3], [1, -2, 3], [-1e-14, 2, 3]])
    before = counts.copy()
    data = Measurement(EDGES, counts, [0, 10, 20, 30, 40])
    assert data.usable.tolist() == [True, False, False, False, True]
    assert data.problems[3] == "channel 1: -2 is negative"
    assert np.isnan(data.counts[1:4]).all() and data.counts[4].tolist() == [0, 2, 3]
    np.testing.assert_array_equal(counts, before)
    assert Measurement(EDGES, counts, allow_negative=True).counts[3].tolist() == [1, -2, 3]
    assert data.describe() == (
        "5 frames (3 bad) of 3 channels from 1 to 8 um, unweighted, from 0 to 40 s, every 10 s"
    )


def test_any_kind_of_array():
    one = Measurement(EDGES, [1, 2, 3])
    assert one.counts.tolist() == [[1, 2, 3]] and not one.timed and one.names == ("",)
    assert Measurement(EDGES, (1, 2, 3), 5).times.tolist() == [5]
    for counts in (
        np.ma.masked_equal([[1, 2, 3], [4, 9, 6]], 9),
        [[1, 2, 3], [4, None, 6]],
        Frame([[1, 2, 3], [4, "n/a", 6]], range(2)),
    ):
        data = Measurement(EDGES, counts)
        assert data.usable.tolist() == [True, False] and type(data.counts) is np.ndarray


def test_dates_durations_and_names():
    rows, start = [[1, 2, 3]] * 2, datetime.datetime(2025, 3, 17, tzinfo=datetime.UTC)
    step = datetime.timedelta(seconds=90)
    for times in (
        [start, start + step],
        [0 * step, step],
        np.array(["2025-03-17T00:00:00", "2025-03-17T00:01:30"], dtype="datetime64[ns]"),
    ):
        assert Measurement(EDGES, rows, times).times.tolist() == [0, 90]
        assert Measurement(EDGES, Frame(rows, times)).times.tolist() == [0, 90]
    assert Measurement(EDGES, Frame(rows, ["seed", "end"])).names == ("seed", "end")


@pytest.mark.parametrize(
    ("edges", "counts", "times", "message"),
    [
        ([1, 4, 2, 8], [1, 2, 3], None, r"edges\[2\] is 2"),
        ([-1, 2, 4, 8], [1, 2, 3], None, r"edges\[0\] is -1"),
        ([1, 2, 4], [1, 2, 3], None, "not midpoints"),
        (EDGES, [[1, 2]] * 3, None, "transpose"),
        (EDGES, np.empty((0, 3)), None, "shape"),
        (EDGES, [[1, 2, 3]] * 2, [0], "as many times"),
        (EDGES, [[1, 2, 3]] * 2, [5, 0], r"times\[1\] is 0"),
        (EDGES, [[1, 2, 3]] * 2, [0, "soon"], r"times\[1\] is nan"),
    ],
)
def test_bad_edges_and_times_are_refused(edges, counts, times, message):
    with pytest.raises(InputError, match=message):
        Measurement(edges, counts, times)


def test_frames_with_their_problems_are_taken_as_they_are():
    data = Measurement(np.array(EDGES), np.array([[1, -2, 3]]), np.zeros(1), ("a",), ("",), "wide")
    again = pickle.loads(pickle.dumps(replace(data, notes=("x",))))
    assert again.counts.tolist() == [[1, -2, 3]] and (again.layout, again.notes) == ("wide", ("x",))


def test_typed_numbers():
    assert list(map(number, ["0,05", "0,050", "1,3", "1e3"])) == [0.05, 0.05, 1.3, 1000]
    with pytest.raises(argparse.ArgumentTypeError, match=r"1300 or 1\.300"):
        number("1,300")
