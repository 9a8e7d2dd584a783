"""What the pictures show, read back from their axes."""

import dataclasses

import numpy as np
import pytest
from matplotlib.image import imread

from cldfem.report import forward, inversion, series
from cldfem.report.style import save
from tests.report.pictures import LOG_EDGES, log_normal, picture

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::RuntimeWarning")]


def panel(figure, title):
    (ax,) = (ax for ax in figure.axes if ax.get_title(loc="left").startswith(title))
    return ax


def area_on_log_axis(line):
    x, y = line.get_data()
    return np.sum(np.diff(np.log10(x)) * (y[1:] + y[:-1]) / 2)


@pytest.mark.parametrize(("frames", "panels"), [(1, 5), (3, 7), (4000, 7)])
def test_every_panel_is_labelled_and_inside_the_figure(frames, panels):
    figure = inversion.draw(picture(frames))
    assert len(figure.axes) == panels
    assert all(ax.get_ylabel() for ax in figure.axes)
    assert sum("(" not in ax.get_xlabel() for ax in figure.axes) == 1  # shares the residuals' axis
    box = figure.get_tightbbox(figure.canvas.get_renderer())
    assert (box.min >= 0).all()
    assert (box.max <= figure.get_size_inches()).all()


@pytest.mark.parametrize(("basis", "median"), [("volume", "dv50"), ("number", "dn50")])
def test_psd_has_unit_area_and_peaks_at_the_log_normals_median(basis, median):
    data = picture(1)
    (line,) = panel(inversion.draw(data), f"PSD by {basis}").lines
    assert area_on_log_axis(line) == pytest.approx(1, abs=1e-3)
    peak = line.get_xdata()[np.argmax(line.get_ydata())]
    assert peak == pytest.approx(data.sizes[median][0], rel=0.04)


@pytest.mark.parametrize(
    ("edges", "scale"),
    [
        (LOG_EDGES, "log"),
        (np.linspace(0, 100, 51), "linear"),
        (np.r_[np.arange(0, 100, 0.25), np.arange(100, 1025)], "log"),
    ],
)
def test_chord_axis_suits_the_channels(edges, scale):
    assert panel(inversion.draw(picture(1, edges)), "Chord").get_xscale() == scale


def test_long_series_is_pooled_and_failed_frames_leave_a_gap():
    data = picture(4000, failed=[0, *range(1000, 1100)])
    figure = inversion.draw(data)
    line = next(line for line in panel(figure, "Sizes").lines if line.get_label() == "Dv50")
    hours, dv50 = line.get_data()
    assert len(hours) == 400
    gap = np.isnan(dv50)
    assert 3600 * hours[gap] == pytest.approx(np.arange(10045, 11000, 100))
    truth = np.interp(3600 * hours, data.times, picture(4000).sizes["dv50"])
    assert dv50[~gap] == pytest.approx(truth[~gap], rel=1e-3)
    assert figure.legends[0].texts[0].get_text().startswith("frame 1,")


def test_pause_stays_empty_and_repeated_times_fall_back_on_frames():
    clock = series.Clock(np.r_[np.arange(20.0), 200 + np.arange(20.0)])
    assert clock.left[20] - clock.right[19] > 170
    assert series.Clock(np.zeros(3)).label == "frame"


def test_result_without_bands_or_criterion_and_with_a_hostile_title(tmp_path):
    data = picture(3, failed=[1])
    nothing = dict.fromkeys(
        ["number_lo", "number_hi", "volume_lo", "volume_hi"], np.nan * data.number
    )
    empty = dict.fromkeys(["criterion_deltas", "criterion_values"], np.empty((2, 0)))
    data = dataclasses.replace(
        data, title="$\\frac{$ 晶体\n", method="l2", sizes_lo={}, sizes_hi={}, **nothing, **empty
    )
    figure = inversion.draw(data)
    assert "delta = 2 µm² was given" in panel(figure, "Choice").texts[0].get_text()
    assert panel(figure, "PSD by number").get_title(loc="left") == "PSD by number"
    save(figure, tmp_path / "report.png")
    assert imread(tmp_path / "report.png").std() > 0.05


def test_nothing_solved_is_said():
    figure = inversion.draw(picture(2, failed=[0, 1]))
    assert panel(figure, "PSD by number").texts[0].get_text() == "no frame was solved"


def test_forward_normalises_both_bases():
    radius = np.geomspace(1, 500, 200)
    figure = forward.draw(radius, 7 * log_normal(radius, 30), LOG_EDGES, np.ones(100))
    assert [area_on_log_axis(line) for line in figure.axes[0].lines] == pytest.approx([1, 1], 1e-3)


def test_thinned_series_keeps_the_runs_frame_numbers():
    figure = inversion.draw(dataclasses.replace(picture(3), stride=5))
    assert figure.legends[0].texts[-1].get_text().startswith("frame 10,")
