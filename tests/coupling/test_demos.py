"""The physics and the figures of the two coupling demos, on one rank and on two."""

import json

import numpy as np
import pytest
from matplotlib.image import imread

from tests.coupling.test_paraview import read_series
from tests.launch import ROOT, run_python

pytestmark = pytest.mark.serial


def run_demo(name, folder, ranks):
    done = run_python(ROOT / "demos" / f"demo_{name}.py", folder, ranks=ranks, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "CldfemWarning" not in done.stderr
    assert imread(folder / f"{name}.png").std() > 0.05
    return json.loads((folder / "summary.json").read_text())


def test_cooling_batch(tmp_path):
    one, two = (run_demo("cooling_batch", tmp_path / str(n), n) for n in (1, 2))
    assert one["solute_imbalance"] < 1e-10
    assert one["solid"]["last"] > 10 * one["solid"]["first"]
    for name, form in one["forms"].items():
        assert form["born"] > 0.05 * form["seeded"]
        assert form["number"] == pytest.approx(form["seeded"] + form["born"], rel=1e-5)
        assert form["psd_error"] < 0.10
        assert form["estimated_number"] == pytest.approx(form["number"], rel=0.05)
        assert two["forms"][name] == pytest.approx(form, rel=1e-6, abs=1e-6)
    # The solution ends close to the solubility of the metastable form, above that of the stable.
    prisms, needles = (form["last_supersaturation"] for form in one["forms"].values())
    assert 0 < prisms < 0.03 < needles
    history = read_series(tmp_path / "2" / "psd.pvd")
    peaks = [frame["radius"][0, frame["prisms"].argmax()] for frame in history.values()]
    assert len(peaks) == 121
    assert (np.diff(peaks) >= 0).all() and peaks[-1] > 2 * peaks[0]


def test_nucleation_control(tmp_path):
    ramp, controlled = run_demo("nucleation_control", tmp_path, 1).values()
    assert max(ramp["imbalance"], controlled["imbalance"]) < 1e-10
    assert controlled["dv50"] > 1.5 * ramp["dv50"]
    assert controlled["yield"] > 0.95 * ramp["yield"]
    assert controlled["chords"] == pytest.approx(45_000, rel=0.15)
    assert controlled["dissolved"] > 3 * controlled["number"]
