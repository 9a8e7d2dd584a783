"""The fit of case files to batches from an independent solver, by the library and the command."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cldfem
from cldfem import fit
from cldfem.io.case_data import case_text, read_case_data
from cldfem.kinetics.misfit import Misfit
from cldfem.kinetics.search import Search
from tests.kinetics import batches
from tests.kinetics.batches import EDGES, TRUTH
from tests.kinetics.models import assert_true, rows
from tests.launch import run_cli

serial = pytest.mark.serial
pytestmark = pytest.mark.filterwarnings("ignore:.*narrower than a cell")
SLOW, FAST = (replace(b, frames=20, spacing=0.25) for b in (batches.SLOW, batches.FAST))
NEAR = {"kg": 0.5, "kb": 1.5e7}


def frames(batch, seed=0):
    counts = np.random.default_rng(seed).poisson(batches.expected_counts(batch))
    return cldfem.Measurement(EDGES, counts, batch.times)


def case(batch, starts=NEAR, cells=30):
    return tomllib.loads(batches.case_text(batch, starts, cells))


def export(folder, name, batch, starts=NEAR, data="", cells=30):
    """Write a run as a lab would have it. Its log's clock is 100 s ahead, and outlasts it."""
    history = batches.solve(batch)
    cldfem.write_cld(folder / f"{name}.csv", EDGES, frames(batch).counts, batch.times)
    log = np.random.default_rng(1).normal(history.concentration, 3e-4)
    table = np.column_stack([[*(batch.times + 100), 9999], [*log, 0.5]])
    np.savetxt(folder / "log.csv", table, delimiter=",", header="time_s,concentration", comments="")
    edges = np.append(0, np.geomspace(10, 500, 60))
    table = np.column_stack([edges[:-1], edges[1:], np.diff(history.undersize(edges))])
    head = "lower_um,upper_um,volume_fraction"
    np.savetxt(folder / "psd.csv", table, delimiter=",", header=head, comments="")
    path = folder / f"{name}.toml"
    path.write_text(batches.case_text(batch, starts, cells, f'cld = "{name}.csv"\n{data}'))
    return path


ALL_DATA = 'concentration = {file = "log.csv", offset_s = -100}\npsd = "psd.csv"'


@serial
def test_the_independent_solver_agrees_with_the_moment_equations():
    number, median, sigma = SLOW.forms[0].seeds
    first = np.array([number * median**k * np.exp((k * sigma) ** 2 / 2) for k in range(4)])
    mass, k = SLOW.forms[0].unit_mass, np.arange(4)

    def rate(t, m):
        s = (0.195 - mass * (m[3] - first[3])) / (0.05 * np.exp(0.03 * (45 - t / 360))) - 1
        return k * 0.4 * s**1.5 * np.roll(m, 1) + 2e7 * mass * m[3] * s**2

    last = solve_ivp(rate, (0, 7200), first, rtol=1e-9).y[:, -1]
    history = batches.solve(SLOW)
    found = history.radius[-1, 0] ** k[:, None] @ history.number[-1, 0]
    np.testing.assert_allclose(found, last, rtol=2e-4)


@serial
def test_noise_free_counts_give_the_true_parameters():
    data = [cldfem.Measurement(EDGES, batches.expected_counts(b), b.times) for b in (SLOW, FAST)]
    cases = [case(batch, TRUTH, cells=60) for batch in (SLOW, FAST)]
    result = fit(cases, data, starts=1, chords=None, progress=False)
    assert result.run["values"] == pytest.approx(TRUTH, rel=2e-3)


@serial
def test_from_exports_to_a_prediction(tmp_path):
    far = {"kg": 3.0, "g": 1.0, "kb": 3e6, "b": 1.2}
    paths = [export(tmp_path, "fast", FAST, far, cells=50)]
    paths.append(export(tmp_path, "slow", SLOW, far, ALL_DATA, cells=50))
    done = run_cli("fit", *paths, "--out", "out", "--starts", 1, ranks=2, cwd=tmp_path)
    assert done.returncode == 0 and "Status: ok" in done.stdout, done.stdout + done.stderr
    assert "1 readings of the concentration lie outside the run" in done.stdout
    result = cldfem.read_results(tmp_path / "out")
    assert list(result["parameters"]) == ["name", "value", "lo", "hi", "status"]
    assert_true(result, TRUTH)
    assert result["correlation"]["kg"][1] > 0.9 and (tmp_path / "out/report.png").exists()
    true = batches.solve(SLOW)
    noise = np.sqrt(np.mean((result["fit_concentration"]["measured"] - true.concentration) ** 2))
    assert result["series"]["noise"][2] == pytest.approx(noise, rel=0.15)
    np.testing.assert_allclose(result["fit_concentration"]["fitted"], true.concentration, 2e-3)
    assert result["summary"]["dv50_um"][-1] == pytest.approx(true.dv50(), rel=0.005)
    rates = result["rates"]
    growth = {name: column[rates["law"] == "growth_um_per_s"] for name, column in rates.items()}
    error = np.abs(growth["rate"] - 0.4 * growth["supersaturation"] ** 1.5)
    assert (error < growth["rate_hi"] - growth["rate_lo"]).all()
    assert growth["supersaturation"].max() == pytest.approx(0.22, abs=0.01)
    third = tomllib.loads((tmp_path / "out/slow-fitted.toml").read_text())
    third["solution"]["temperature_c"] = batches.CURVED.temperature
    third["simulate"]["times_s"] = [0, 6000]
    predicted = cldfem.simulate(third)["true_summary"]["dv50_um"][-1]
    assert predicted == pytest.approx(batches.solve(batches.CURVED).dv50(), rel=0.005)


def test_ranks_that_share_a_simulation_agree_with_those_that_do_not(comm):
    how = {"starts": 1, "progress": False, "chords": None}
    short = replace(FAST, temperature=((0, 45), (600, 40)), frames=3)
    shared = fit(case(short, {"kg": 0.5}), frames(short), ranks_per_solve=2, **how)
    assert_true(shared, {"kg": 0.4})
    if comm.size > 1:
        apart = fit(case(short, {"kg": 0.5}), frames(short), **how)
        np.testing.assert_allclose(rows(shared)["kg"][:3], rows(apart)["kg"][:3], rtol=1e-6)


@serial
def test_derivatives_agree_with_central_differences(tmp_path, monkeypatch):
    """Those of the objective itself, in which each simulation chooses its own steps."""

    def check(search, team):
        misfit = Misfit(search.coordinates, {0: search.teams.models[0]}, team, 1e-6)
        x, step = np.array([0.1, 0.03, -0.2, 0.02, -0.05, 0.1]), 1e-4
        gradient = sum(term.gradient for term in misfit.terms(x))
        ahead, behind = (misfit.values(x + sign * step * np.eye(6)) for sign in (1, -1))
        np.testing.assert_allclose(gradient, (ahead - behind) / (2 * step), rtol=2e-3)
        assert len(misfit.terms(x)) == 3

    def solve(search, starts):
        search.teams.run([lambda team: check(search, team)])
        raise cldfem.SolverError("checked")

    monkeypatch.setattr(Search, "solve", solve)
    path = export(tmp_path, "run", FAST, NEAR | {"g": 1.5}, ALL_DATA + '\nseeds = "frames"')
    with pytest.raises(cldfem.SolverError, match="checked"):
        fit(path, background=np.full(100, 5.0), progress=False)


@serial
def test_seeds_come_from_the_first_frame_if_the_case_has_none(tmp_path):
    unseeded = case(SLOW, cells=40)
    del unseeded["shape"][0]["seeds"]
    result = fit(unseeded, frames(SLOW), starts=1, progress=False)
    mass = 1e7 * SLOW.forms[0].unit_mass * 30**3 * np.exp(4.5 * 0.2**2)
    assert_true(result, {"kg": 0.4, "kb": 2e7, "case.seed_mass": mass})
    result.write(tmp_path, plot=False)
    again = cldfem.simulate(tmp_path / "case-fitted.toml")["true_summary"]["dv50_um"]
    assert again[-1] == pytest.approx(batches.solve(SLOW).dv50(), rel=0.01)


def growing(**more):
    """A case without a solute, whose crystals grow by 20 um, and which is quick to fit."""
    shape = {"name": "cubes", "habit": "box 1 1 1", "growth_um_per_s": "G"}
    shape["seeds"] = {"distribution": "normal", "number": 1e4, "mean_um": 30, "std_um": 6}
    keys = {"radius_um": [1, 100], "parameters": {"G": {"start": 0.05}}, "shape": [shape]}
    return keys | {"simulate": {"times_s": [0, 500, 1000], "cells": 30, "chords": 3e4}} | more


def recorded(keys, **how):
    table = cldfem.simulate(keys, parameters={"G": 0.02}, **how)["cld"]
    return cldfem.Measurement(EDGES, table["counts"].reshape(-1, 100), np.unique(table["time_s"]))


@serial
def test_a_habit_and_optics_are_applied_and_a_short_mesh_is_named():
    optics, how = cldfem.Optics(beam=6), {"starts": 1, "progress": False}
    data = recorded(growing(), optics=optics)
    result = fit(growing(), data, optics=optics, **how)
    assert_true(result, {"G": 0.02})
    assert np.isfinite(result["rates"]["time_s"]).all() and len(result.plot().axes) == 2
    assert "poor_fit" in fit(growing(), data, **how).run["status"]
    assert "outgrown" in fit(growing(radius_um=[1, 60]), data, optics=optics, **how).run["status"]


@serial
def test_a_case_names_its_background_and_chooses_its_frames(tmp_path):
    times = np.arange(0, 1001, 100.0)
    data, clear = recorded(growing(simulate={"times_s": times, "chords": 3e4})), np.full(100, 40.0)
    counts = data.counts + np.random.default_rng(0).poisson(clear, data.counts.shape)
    counts[-1] *= 3
    cldfem.write_cld(tmp_path / "run.csv", EDGES, counts, times + 50)
    cldfem.write_cld(tmp_path / "clear.csv", EDGES, clear)
    cld = {"file": tmp_path / "run.csv", "offset_s": -50, "stop_s": 950}
    keys = growing(data={"cld": cld, "background": tmp_path / "clear.csv"})
    result = fit(keys, starts=1, progress=False)
    assert_true(result, {"G": 0.02})
    assert result["series"]["times"] == 10


@serial
def test_averaged_frames_are_compared_with_the_mean_over_their_times(tmp_path):
    """The crystals grow by most of their own spread within a run of frames."""
    times = np.arange(0, 1000, 25.0)
    keys = growing(simulate={"times_s": times, "chords": 3e5, "cells": 30})
    counts = recorded(keys).counts.copy()
    counts[[11, 12, 13]] = 0
    cldfem.write_cld(tmp_path / "run.csv", EDGES, counts, times)
    keys = growing(data={"cld": {"file": tmp_path / "run.csv", "average": 10}})
    result = fit(keys, starts=1, progress=False)
    assert_true(result, {"G": 0.02})
    assert result["summary"]["time_s"] == pytest.approx([112.5, 389.29, 612.5, 862.5], abs=0.01)
    # A tenth of one frame's, and the floor of a million chords.
    assert result["series"]["noise"] == pytest.approx(0.11 + 0.3, abs=0.08)


@serial
def test_a_name_is_one_parameter_in_all_cases():
    cases = [growing(), growing(parameters={"G": 0.5})]
    with pytest.warns(cldfem.CldfemWarning, match="G is a number here"):
        result = fit(cases, [recorded(growing())] * 2, starts=1, progress=False)
    assert_true(result, {"G": 0.02})
    apart = [growing(parameters={"G": {"start": k, "min": k, "max": k + 1}}) for k in (1, 3)]
    with pytest.raises(cldfem.InputError, match="bounds apart"):
        fit(apart, [frames(FAST)] * 2, progress=False)


@serial
def test_the_filled_case_holds_in_another_folder(tmp_path):
    path = export(tmp_path, "run", FAST)
    (tmp_path / "cooling.csv").write_text("time_s,temperature_c\n0,45\n5000,25\n")
    text = path.read_text().replace("[[0, 45], [2400, 25], [4800, 25]]", '"cooling.csv"')
    path.write_text(
        text.replace('"prisms"', r'"α \"prisms\""').replace("kb =", '"κ" =').replace("kb", "κ"),
        "utf-8",
    )
    keys = read_case_data(path).keys
    assert tomllib.loads(case_text(keys)) == keys and "data" not in keys
    assert keys["solution"]["temperature_c"] == str(tmp_path / "cooling.csv")


@serial
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('cld = "run.csv"', "", "cld is missing"),
        ('"run.csv"', '"none.csv"', r"run.toml: data: cld: .*none.csv"),
        ('"run.csv"', '{file = "run.csv", ofset_s = 1}', "did you mean offset_s"),
        ('"run.csv"', '{file = "run.csv", offset_s = -9000}', "no usable frame after the start"),
        ('"run.csv"', '{file = "run.csv", average = 0}', "average"),
        ('"run.csv"', '{file = "run.csv", offset_s = 500}', "temperature_c"),
        ("[data]", '[data]\nconcentraton = "log.csv"', "did you mean concentration"),
        ("[data]", '[data]\nconcentration = "run.csv"', "data: concentration: "),
        ("[data]", '[data]\nconcentration = {file = "log.csv", offset_s = 1e5}', "no reading"),
        ("[data]", '[data]\npsd = {file = "psd.csv", time_s = -5}', "a time within the run"),
        ("[data]", "[data]\nseeds = 3", '"frames" or "case"'),
        ("[data]", '[data]\nseeds = {shape = "plates"}', "one of prisms"),
        ("{start = 0.5}", "0.5", "from 1 to 100 parameters"),
        ('"kg * s**g"', '"kg * log(-s)"', "fails at the start.*growth_um_per_s"),
    ],
)
def test_a_fault_in_a_case_is_named(old, new, message, tmp_path):
    path = export(tmp_path, "run", FAST, {"kg": 0.5})
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(cldfem.CldfemError, match=message):
        fit(path, chords=None, progress=False)
