"""A reactor's log becomes a few rows that follow the true temperature."""

import numpy as np
import pytest

from cldfem import InputError, sample_path
from cldfem.io.case_data import read_case_data
from cldfem.io.scenario import read_scenario
from cldfem.io.thinning import thin

pytestmark = pytest.mark.serial

COURSES = {
    "hold": lambda t: np.full(len(t), 25.0),
    "ramps": lambda t: np.interp(t, [0, 3001, 5000, 20000, 21000], [60, 60, 41, 30, 10]),
    "natural": lambda t: 20 + 40 * np.exp(-t / 5000),
    "cycles": lambda t: 35 + 5 * np.sin(t / 1500),
}


@pytest.mark.parametrize("course", COURSES)
@pytest.mark.parametrize(
    ("noise", "decimals", "worst"), [(0, 9, 0.02), (0.02, 2, 0.08), (0, 1, 0.15), (0.02, 1, 0.15)]
)
def test_twelve_hours_need_few_rows(course, noise, decimals, worst):
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(1, 3, 21600))
    truth = COURSES[course](times)
    rows = thin(times, rng.normal(truth, noise).round(decimals))
    error = np.interp(times, *rows.T) - truth
    assert len(rows) < 300 and (rows[[0, -1], 0] == times[[0, -1]]).all()
    assert np.abs(error).max() < worst and error.std() < worst / 4 and abs(error.mean()) < 0.005


@pytest.mark.parametrize(
    "course",
    [
        lambda t: np.abs(t % 20 - 10.0),
        lambda t: np.abs(t % 6 - 3.0) / 2,
        lambda t: 30.0 * (t > 700),
        lambda t: np.sin(t / 3),
    ],
)
def test_quick_changes_are_not_taken_for_noise(course):
    times = np.arange(1500.0)
    assert np.interp(times, *thin(times, course(times)).T) == pytest.approx(course(times), abs=0.2)


def test_a_short_log_is_kept():
    rows = np.column_stack([np.arange(200.0), np.random.default_rng(0).normal(30, 1, 200)])
    assert (thin(*rows.T) == rows).all()


def case(folder, temperature):
    lines = (f"{t},{45 - (t - 600) / 320:.3f}\n" for t in range(0, 6001, 2))
    (folder / "log.csv").write_text("time_s,Tr\n" + "".join(lines))
    text = sample_path("slow.toml").read_text().replace('"slow-log.csv"', temperature)
    (folder / "case.toml").write_text(text.replace("slow.csv", str(sample_path("slow.csv"))))
    return folder / "case.toml"


def test_a_log_may_start_before_the_batch(tmp_path):
    data = read_case_data(case(tmp_path, '{file = "log.csv", offset_s = -600}'))
    expected = np.array([[-600, 46.875], [5400, 28.125]])
    assert data.scenario.solution.temperature == pytest.approx(expected, abs=1e-3)
    # The fitted case is written elsewhere, and must still find the log.
    assert read_scenario(data.keys).solution.temperature == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("entry", "named"),
    [
        ("{offset_s = 1}", "file"),
        ('{file = "none.csv"}', "no such file"),
        ('{file = "log.csv", offset = 1}', "offset_s"),
        ('{file = "log.csv", offset_s = "1"}', "offset_s"),
        ('{file = "log.csv", offset_s = 1e300}', "offset_s"),
    ],
)
def test_a_wrong_entry_is_refused(entry, named, tmp_path):
    with pytest.raises(InputError, match=named):
        read_scenario(case(tmp_path, entry))
