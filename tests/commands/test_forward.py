"""``cldfem forward`` against ray casting, and ``cldfem scan``."""

import numpy as np
import pytest
from scipy import stats

import cldfem
from cldfem.psd.statistics import table_sizes
from cldfem.runs.forward import named_psd
from tests import raycast, slurries
from tests.launch import run_cli

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("source", ["named", "table"])
def test_forward_against_ray_casting(tmp_path, source):
    density = slurries.log_normal(20, 0.4)
    rows = np.column_stack([slurries.RADIUS, density * slurries.RADIUS**3])[::-10]
    np.savetxt(
        tmp_path / "psd.txt", rows, header="Radius_um;Volume_Density", delimiter=";", comments=""
    )
    psd = ["--lognormal", 20, 0.4] if source == "named" else [tmp_path / "psd.txt", "--no-plot"]
    flags = ["--eta", 3, "--chords", 4, 200, "--channels", 20, "--counts", 1e5, "--out", tmp_path]
    run = run_cli("forward", *psd, *flags, ranks=1 if source == "named" else 2)
    assert run.returncode == 0, run.stderr
    data = cldfem.read_cld(tmp_path / "cld.csv")
    rng = np.random.default_rng(0)
    cast = raycast.slurry_counts(rng, slurries.RADIUS, density, 3, data.edges, 100_000)
    assert np.sum((cast - data.counts[0]) ** 2 / data.counts[0]) < stats.chi2.ppf(0.999, 20)
    dn50 = cldfem.read_results(tmp_path)["true_summary"]["dn50_um"]
    assert dn50 == pytest.approx(40 * 3 ** (1 / 3), rel=1e-3)


@pytest.mark.parametrize("basis", ["number", "volume"])
@pytest.mark.parametrize(
    ("name", "values", "distribution"),
    [
        ("lognormal", (30, 0.9), stats.lognorm(0.9, scale=30)),
        ("normal", (50, 6), stats.norm(50, 6)),
        ("weibull", (40, 1.7), stats.weibull_min(1.7, scale=40)),
        ("uniform", (10, 70), stats.uniform(10, 60)),
    ],
)
def test_named_distributions(name, values, distribution, basis):
    table = named_psd(name, values, basis == "volume")
    sizes = table_sizes(table.radius, table.density[0], np.pi / 6)
    found = [sizes[f"d{basis[0]}{level}"] for level in (10, 50, 90)]
    np.testing.assert_allclose(found, distribution.ppf([0.1, 0.5, 0.9]), rtol=1e-3)
