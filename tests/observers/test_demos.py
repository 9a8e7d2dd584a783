"""The demos of Back and Forth Nudging run, draw, and show what they say."""

import json

import pytest

from tests import launch

pytestmark = pytest.mark.serial


def run(name, folder, pictures):
    result = launch.run_python(launch.ROOT / "demos" / name, folder)
    assert result.returncode == 0, result.stderr
    assert sorted(path.name for path in folder.glob("*.png")) == pictures
    return json.loads((folder / "figures.json").read_text())


def test_the_papers_figures(tmp_path):
    found = run("demo_nudging_paper.py", tmp_path, ["errors.png", "estimates.png"])
    assert 0.06 < found["plain_error"] < 0.07
    assert found["plain_rate"] == pytest.approx(0.98, abs=0.003)
    assert found["default_error"] < 0.01


def test_spheres_and_needles(tmp_path):
    found = run("demo_nudging_needles.py", tmp_path, ["needles.png"])
    assert found["rates fitted"] < 0.06 < found["rates as believed"]
    assert found["rates"] == pytest.approx([1, 1], abs=0.02)


def test_a_polymorphic_transformation(tmp_path):
    found = run("demo_nudging_polymorphs.py", tmp_path, ["polymorphs.png"])
    assert max(found["growth"]) < 0.08
    assert found["share"] < 0.02
    assert (tmp_path / "observed" / "report.png").exists()
