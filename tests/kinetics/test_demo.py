import re

import pytest

from tests.launch import ROOT, run_python

pytestmark = pytest.mark.serial


def test_fit_demo(tmp_path):
    run = run_python(ROOT / "demos/demo_fit.py", tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    assert "Status: ok" in run.stdout and (tmp_path / "fit/report.png").exists()
    assert float(re.search(r"poor_fit, AIC higher by (\S+)", run.stdout)[1]) > 100
    predicted, true = map(float, re.findall(r"Dv50: (\S+) um", run.stdout))
    assert predicted == pytest.approx(true, rel=0.005)
