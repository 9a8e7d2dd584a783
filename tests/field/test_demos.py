"""The physics and the figures of the two demos of a field, on two ranks."""

import pytest

from tests.coupling.test_demos import run_demo

pytestmark = pytest.mark.serial


def test_spatial_crystalliser(tmp_path):
    found = run_demo("spatial_crystalliser", tmp_path, 2)
    assert found["mass_imbalance"] < 1e-8 and (tmp_path / "tube.pvd").exists()
    for probe in found["axis"], found["wall"]:
        assert probe["found"] == pytest.approx(probe["dv50"], rel=0.05)
    assert found["wall"]["dv50"] > 1.5 * found["axis"]["dv50"]


def test_stirred_vessel(tmp_path):
    found = run_demo("stirred_vessel", tmp_path, 2)
    assert found["field_error"] < 0.15
    assert found["dv50"]["found"] == pytest.approx(found["dv50"]["vessel"], rel=0.02)
    assert max(map(abs, found["probe_bias"].values())) > 0.08
