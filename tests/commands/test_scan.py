"""What a scan allows and rules out, on ray-cast chords."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import cldfem
from tests import slurries, solids
from tests.launch import run_cli

SPECKS = Path(__file__).parents[1] / "inversion/needles_with_specks.csv"


def spheroids(*etas):
    return [cldfem.Spheroid(eta, sampling="width") for eta in etas]


@pytest.mark.serial
def test_command_names_a_range_and_no_best_value(tmp_path):
    flags = ["--stop", 0, "--etas", 0.1, 1, 2, 6, "--habit", "cylinder", 8, "--out", tmp_path]
    run = run_cli("scan", cldfem.sample_path("slurry.csv"), *flags, ranks=2)
    assert run.returncode == 0, run.stderr
    scan = cldfem.read_results(tmp_path)["scan"]
    assert list(scan["ruled_out"]) == [1, 0, 0, 1, 1] and list(scan["eta"]) == [0.1, 1, 2, 6, 8]
    assert scan["dv50_um_lo"][2] < 99.0 < scan["dv50_um_hi"][2] and scan["habit"][4] == "cylinder 8"
    assert "eta = 1 to 2" in run.stdout and (tmp_path / "report.png").exists()


def test_short_chords_of_another_shape_do_not_rule_out_needles(comm):
    scan = cldfem.scan(cldfem.read_cld(SPECKS), spheroids(1, 4, 20), comm=comm)["scan"]
    assert list(scan["verdict"][1:]) == ["fits", "ruled out"]
    assert scan["dv50_um"][1] == pytest.approx(100.8, rel=0.02)


@pytest.mark.serial
def test_a_fit_that_presses_on_its_range_is_no_fit():
    data = cldfem.read_cld(cldfem.sample_path("slurry.csv")).select(stop=0)
    result = cldfem.scan(data, spheroids(1, 2), chords=(90, 1000))
    assert list(result["scan"]["verdict"]) == ["cut off"] * 2 and result.run["dv50_um"] is None
    assert "--chords" in result.advice[0] and "None of the 2" in result.plot().texts[0].get_text()


@pytest.mark.serial
def test_default_scan_holds_the_size_of_discs_and_rules_out_needles():
    habit, case = "cylinder 0.17", slurries.Slurry("", 1, slurries.log_normal(50, 0.3), None)
    rng = np.random.default_rng(1)
    counts = solids.slurry_counts(rng, slurries.RADIUS, case.density, habit, slurries.EDGES)
    result = cldfem.scan(
        cldfem.Measurement(slurries.EDGES, counts), comm=MPI.COMM_SELF, progress=False
    )
    scan, (low, high) = result["scan"], result.run["dv50_um"]
    assert low < case.dv(0.5) / 2 * solids.diameter(habit) < high < 1.6 * low
    verdicts = dict(zip(scan["habit"], scan["verdict"], strict=True))
    assert verdicts["cylinder 0.2"] == "fits" and verdicts["cylinder 10"] == "ruled out"
    figure = result.plot()
    assert f"from {low:.4g} to {high:.4g} µm" in figure.texts[0].get_text()
    dots = next(line for line in figure.axes[1].lines if line.get_label() == "cylinder")
    assert 0.2 in dots.get_xdata() and 10 not in dots.get_xdata()
