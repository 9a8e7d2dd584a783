"""``cldfem.simulate`` with a solution: its tables, its checkpoint and its refusals."""

import tomllib
import tracemalloc

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.integrate import solve_ivp

from cldfem import CldfemWarning, InputError, read_results, sample_path
from cldfem.io import spool
from cldfem.runs import simulate_frames
from cldfem.runs.simulate import simulate
from tests.coupling.test_simulate import simulate as run_command

CASE = """\
radius_um = [2, 122]
[parameters]
kg = {start = 0.2, min = 0.01, max = 1}
[solution]
temperature_c = [[0, 40], [1200, 30]]
concentration = 0.17
[[shape]]
name = "cubes"
habit = "box 1 1 1"
density_kg_per_m3 = 1300
solubility = "0.05 * exp(0.03 * T)"
growth_um_per_s = "kg * s**1.5"
growth_gamma_per_um = 0.01
nucleation_per_s = "3e6 * solid * s**2"
seeds = {distribution = "normal", mass = 0.004, mean_um = 30, std_um = 5}
[simulate]
times_s = {stop = 1200, frames = 7}
channels_um = {min = 1, max = 500, count = 30}
chords = 5000
cells = 60
"""


def moment_equations(kg):
    unit = 1300e-18 * 8
    number = 0.004 / (unit * (30**3 + 3 * 30 * 25))

    def kinetics(t, m3):
        s = (0.174 - unit * m3) / (0.05 * np.exp(0.03 * (40 - t / 120))) - 1
        return s, kg * s**1.5, 3e6 * unit * m3 * s**2

    def equations(t, m):
        _, G, B = kinetics(t, m[3])
        return [B * 2**k + k * G * (m[k - 1] + 0.01 * m[k]) for k in range(4)]

    start, times = number * np.array([1, 30, 925, 29250]), np.linspace(0, 1200, 7)
    m = solve_ivp(equations, (0, 1200), start, t_eval=times, rtol=1e-10).y
    return m[0], unit * m[3], *kinetics(times, m[3])


@pytest.mark.parametrize("kg", [None, 0.1])
def test_the_tables_are_those_of_the_moment_equations(comm, kg):
    result = simulate(tomllib.loads(CASE), comm=comm, parameters=kg and {"kg": kg}, progress=False)
    number, solid, s, _, births = moment_equations(kg or 0.2)
    summary, solution = result["true_summary"], result["true_solution"]
    assert list(solution)[:3] == ["time_s", "temperature_c", "concentration"]
    for found, expected in [
        (summary["number"], number),
        (summary["solid"], solid),
        (summary["supersaturation"], s),
        (result["true_nucleation"]["rate"], births),
        (solution["concentration"], 0.174 - solid),
        (solution["yield"][1:], (solid[1:] - 0.004) / 0.17),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert np.abs(solution["mass_imbalance"]).max() < 1e-12
    assert result["cld"]["counts"].sum() == pytest.approx(7 * 5000, rel=0.02)


@pytest.mark.serial
def test_the_command_reports_the_solution_and_uses_the_probe(tmp_path):
    (tmp_path / "probe.toml").write_text("format_version = 1\n[optics]\nbeam_um = 4")
    text = CASE + 'noise = "none"\nspacing = "log"'
    done = run_command(
        tmp_path, text, "--probe", "probe.toml", "-ts_rtol", "1e-5", "-tao_gatol", "1"
    )
    assert done.returncode == 0, done.stderr
    assert "a batch from 0.17 kg/kg, 40 to 30 C, with cubes (box 1 1 1" in done.stdout
    assert "a yield of" in done.stdout and "supersaturation" in done.stdout
    assert "-tao_gatol" in done.stderr and "-ts_rtol" not in done.stderr
    assert imread(tmp_path / "out" / "report.png").shape[0] > 1300
    ideal = simulate(tomllib.loads(text), progress=False)
    means = [
        np.average(r["cld"]["lower_um"][:30], weights=r["cld"]["counts"][:30])
        for r in (read_results(tmp_path / "out"), ideal)
    ]
    assert 1 < means[0] - means[1] < 5
    assert np.ptp(np.diff(np.log(ideal["true_psd"]["radius_um"][:121:2]))) < 1e-9


def test_an_interrupted_run_resumes_to_the_same_tables(comm, shared_tmp, monkeypatch):
    monkeypatch.setattr(simulate_frames, "_CHUNK_VALUES", 200)
    case, seen = tomllib.loads(CASE), []

    def interrupt(done, total, what):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(case, comm=comm, checkpoint=shared_tmp, progress=interrupt)
    resumed = simulate(case, comm=comm, checkpoint=shared_tmp, progress=lambda *at: seen.append(at))
    assert seen[0] == (5, 7, "frames")
    whole = simulate(case, comm=comm, progress=False)
    for table, column in [("cld", "counts"), ("true_psd", "density"), ("true_solution", "yield")]:
        np.testing.assert_allclose(resumed[table][column], whole[table][column], 1e-9, 1e-6)


@pytest.mark.serial
def test_memory_does_not_grow_with_the_frames(monkeypatch):
    monkeypatch.setattr(simulate_frames, "_CHUNK_VALUES", 5000)
    monkeypatch.setattr(spool, "_IN_MEMORY", 10_000)
    monkeypatch.setattr("cldfem.runs.simulate._DRAWN_FRAMES", 10)
    case, peaks = tomllib.loads(CASE), []
    del case["solution"], case["shape"][0]["solubility"], case["shape"][0]["nucleation_per_s"]
    case["shape"][0]["growth_um_per_s"] = 0.01

    def watch(done, total, what):
        if (done, what) == (1, "frames"):
            tracemalloc.start()

    for frames in (40, 200):
        case["simulate"]["times_s"]["frames"] = frames
        simulate(case, progress=watch)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 160 * 121 * 8  # less than the added frames' densities


@pytest.mark.serial
def test_a_mesh_that_is_too_coarse_is_named():
    with pytest.warns(CldfemWarning, match="'cubes': the radius mesh is too coarse.*set cells"):
        simulate(tomllib.loads(CASE.replace("cells = 60", "cells = 8")), progress=False)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kg * s**1.5", "kg * s * (0.5 - t / 600)", "growth_um_per_s is negative at time 300"),
        ("* s**2", "* sqrt(T - 39)", "nucleation_per_s is not a finite real number at time 120"),
        ("[1200, 30]", "[1000, 30]", "temperature_c runs from time 0 to 1000"),
        ("30}\nchords = 5000\ncells = 60", "9000}\ncells = 20000", "channels is over the limit"),
    ],
    ids=["negative", "not finite", "short programme", "too large"],
)
def test_a_refusal_names_the_key_and_the_time(comm, shared_tmp, old, new, message):
    with pytest.raises(InputError, match=message):
        case = tomllib.loads(CASE.replace(old, new))
        simulate(case, comm=comm, checkpoint=shared_tmp / "out", progress=False)
    assert not (shared_tmp / "out").exists()


@pytest.mark.serial
@pytest.mark.filterwarnings("error::cldfem.CldfemWarning")
def test_the_bundled_nitrate_is_the_published_case():
    """The seeds' table of straight pieces holds 0.25% less than their parabola."""
    result = simulate(sample_path("nitrate.toml"), progress=False)
    assert result["true_summary"]["number"][-1] == pytest.approx(1847.216, rel=3e-3)
    assert result["true_summary"]["solid"][-1] == pytest.approx(2.11e-12 * 4.980092e8, rel=1e-3)
    assert result["true_solution"]["concentration"][-1] == pytest.approx(0.1156449, rel=1e-5)
