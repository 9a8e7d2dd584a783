import re

import numpy as np
import pytest

from tests.launch import ROOT, run_python

pytestmark = pytest.mark.serial


def test_kernel_demo(tmp_path):
    run = run_python(ROOT / "demos/demo_kernel.py", tmp_path)
    assert run.returncode == 0, run.stderr
    # a_1 = (1 + <1 / (cos^2 + eta^2 sin^2)>) / 2, which integrates in closed form.
    expected = (1 + np.arctanh(np.sqrt(3) / 2) / (2 * np.sqrt(3))) / 2
    assert f"eta = 2: a_1 = {expected:.6f}" in run.stdout
    assert (tmp_path / "kernel.png").exists()


def test_tikhonov_demo(tmp_path):
    run = run_python(ROOT / "demos/demo_tikhonov.py", tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    small, best, large, smooth, log = map(float, re.findall(r"error (\S+)", run.stdout))
    assert max(smooth, log) < 0.12 and best < 0.2 and min(small, large) > 2 * best
    assert (tmp_path / "tikhonov.png").exists()


def test_series_demo(tmp_path):
    run = run_python(ROOT / "demos/demo_series.py", tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    assert float(re.search(r"at most (\S+)% off", run.stdout)[1]) < 3
    assert run.stdout.count("bad_frame (frame 5)") == 1
    assert (tmp_path / "report.png").exists() and (tmp_path / "classes.csv").exists()
