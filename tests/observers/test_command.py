"""``cldfem observe``, run as a user runs it."""

import os
import signal
import sys
import time
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

import cldfem
from cldfem.io import write_cld
from cldfem.io.case import read_case
from cldfem.io.checkpoint import Checkpoint
from tests import histories, launch

pytestmark = pytest.mark.serial

OBSERVE = ("observe", "cld.csv", "--case", "case.toml")


def prepare(folder, batch, counts, factors=None):
    write_cld(folder / "cld.csv", batch.edges, counts, batch.times)
    (folder / "case.toml").write_text(batch.case_file(factors), encoding="utf-8")


def last_tables(psd, names):
    last = psd["frame"] == psd["frame"].max()
    rows = [last & (psd["shape"] == name) for name in names]
    return [(psd["radius_um"][own], psd["density"][own]) for own in rows]


def test_the_files_of_a_run(tmp_path, needles):
    batch, counts = needles[0], needles[1].copy()
    names = ["=1+1, $a^$", "_<needle>"]
    pairs = zip(batch.crystals, names, strict=True)
    batch = replace(batch, crystals=tuple(replace(c, name=name) for c, name in pairs))
    counts[40], counts[41, 5] = 0, np.nan
    prepare(tmp_path, batch, counts, (1.05, 0.95))
    run = launch.run_cli(*OBSERVE, "--fit-growth", "--paraview", "-log_view", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert "theorem does not cover" in run.stdout
    for event in ("CLDObserve", "CLDCalibrate", "CLDGrowth", "CLDGains", "CLDSweep", "TSStep"):
        assert event in run.stdout
    out = tmp_path / "results"
    results = cldfem.read_results(out)
    assert batch.error_of(last_tables(results["psd"], names)) < 0.06
    assert results["psd"]["radius_um"][[0, -1]].tolist() == list(batch.radius)
    assert list(results["psd"]) == ["frame", "time_s", "shape", "radius_um", "density"]
    assert results.run["growth_factors"][names[0]] == pytest.approx(1 / 1.05, rel=0.02)
    summary, fit = results["summary"], results["fit"]
    assert summary["status"][78:86:2].tolist() == ["ok", "empty", "bad_frame", "ok"]
    assert summary["volume_share"].reshape(-1, 2).sum(axis=1) == pytest.approx(1)
    assert set(fit["frame"][fit["used"] == 0]) == {40, 41}
    used = fit["used"] == 1
    assert fit["fitted"][used].sum() == pytest.approx(fit["measured"][used].sum(), rel=1e-3)
    truth = batch.nucleation(batch.crystals[1])
    assert results["nucleation"]["rate"][1::2] == pytest.approx(truth, abs=0.2 * truth.max())
    assert results["convergence"]["residual"][-1] < 1e-8
    assert ",\"'=1+1" in (out / "summary.csv").read_text(encoding="utf-8")
    arrays = ElementTree.parse(out / "psd.vtr").find(".//PointData")
    assert [array.get("Name") for array in arrays] == names
    assert imread(out / "report.png").std() > 0.05
    assert not list(out.glob(".cldfem-checkpoint*"))


@pytest.mark.parametrize(
    ("flags", "steps"), [(("--plain", "--sweeps", "60"), 3), (("--fit-growth",), 1)]
)
def test_a_killed_run_resumes_on_other_ranks(tmp_path, small, flags, steps):
    prepare(tmp_path, *small, (1.1, 0.9))
    command = (*OBSERVE, *flags, "--no-plot")
    whole = launch.run_cli(*command, "--out", "whole", cwd=tmp_path)
    assert whole.returncode == 0, whole.stderr
    assert ("taken as exact" in whole.stdout) == ("--fit-growth" not in flags)
    process = launch.start([sys.executable, "-m", "cldfem", *command], cwd=tmp_path)
    deadline = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < deadline:
        if len(list(tmp_path.glob("results/.cldfem-checkpoint*/*.npz"))) >= steps:
            break
        time.sleep(0.001)
    os.kill(process.pid, signal.SIGKILL)
    assert launch.finish(process).returncode == -signal.SIGKILL
    assert not (tmp_path / "results" / "psd.csv").exists()
    resumed = launch.run_cli(*command, ranks=2, cwd=tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    assert "Resuming" in resumed.stdout
    found, expected = (cldfem.read_results(tmp_path / name) for name in ("results", "whole"))
    for table, column in [("psd", "density"), ("convergence", "residual"), ("fit", "fitted")]:
        values = expected[table][column]
        assert found[table][column] == pytest.approx(values, abs=1e-7 * values.max())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--gain", "1"), "--gain needs --plain"),
        (("--plain", "--method", "batch"), "--plain does not go with"),
        (("--stop", "0"), "single frame"),
        (("--frame-interval", "1000"), "'block': growth_um_per_s runs from time 0 to 3600"),
        (("-pc_type", "jacobi"), "no assembled matrix"),
        (("-ksp_max_it", "1"), "did not converge"),
    ],
)
def test_a_refusal_is_one_message_and_leaves_nothing(tmp_path, small, flags, message):
    prepare(tmp_path, *small)
    run = launch.run_cli(*OBSERVE, *flags, cwd=tmp_path)
    assert run.returncode != 0
    assert run.stderr.count(message) == 1
    assert "Traceback" not in run.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.filterwarnings("ignore::cldfem.CldfemWarning")
def test_a_checkpoint_of_the_first_release_is_used_or_does_no_harm(tmp_path, small):
    """It held each sweep's state, by the flags and the checksums, and for CG each product."""
    prepare(tmp_path, *small)
    sums = [
        cldfem.read_cld(tmp_path / "cld.csv").checksum,
        read_case(tmp_path / "case.toml").checksum,
    ]
    unset = (
        "chords gain start stop weighting decimal date_order encoding sheet channels frame_interval"
    )
    key = dict.fromkeys(unset.split()) | {"command": "observe", "fit_growth": False, "average": 1}
    key |= {"noise": "counts", "cells": 30, "method": "bfn", "sums": sums, "petsc": {}}
    data = cldfem.read_cld(tmp_path / "cld.csv")
    for flags, method in (((), "bfn"), (("--plain", "--sweeps", "3"), "plain")):
        fresh = cldfem.observe(
            data, tmp_path / "case.toml", cells=30, method=method, sweeps=len(flags) or None
        )
        saved = Checkpoint(
            tmp_path / method, key | {"plain": bool(flags), "sweeps": len(flags) or None}, "0.1.0"
        )
        saved.save("0-sweep-1", {"outcome": np.zeros(94)})
        run = launch.run_cli(
            *OBSERVE, *flags, "--cells", "30", "--no-plot", "--out", method, cwd=tmp_path
        )
        assert run.returncode == 0, run.stderr
        found = cldfem.read_results(tmp_path / method)
        if flags:  # the saved sweep, which changed nothing, was taken for the first
            assert found["convergence"]["residual"][0] == 0
        else:
            assert found["psd"]["density"] == pytest.approx(fresh["psd"]["density"], abs=1e-4)
        assert not list((tmp_path / method).glob(".cldfem-checkpoint*"))


def test_a_weighted_export_in_percent_with_no_rate_given(tmp_path):
    run = histories.draw(107, frames=40)
    weighted = run.poisson(0) * run.edges[1:] * run.edges[:-1]
    write_cld(
        tmp_path / "cld.csv",
        run.edges,
        100 * weighted / weighted.sum(axis=1, keepdims=True),
        run.times,
    )
    shape = f"[[shape]]\nname = 'a'\nhabit = 'spheroid {run.populations[0].eta}'\n"
    (tmp_path / "case.toml").write_text(f"radius_um = {list(map(float, run.radius))}\n{shape}")
    done = launch.run_cli(*OBSERVE, "--weighting", "square", "--no-plot", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    results = cldfem.read_results(tmp_path / "results")
    growth, truth = results["growth"], run.populations[0].rate(run.times)
    assert list(growth) == ["time_s", "shape", "rate", "rate_lo", "rate_hi"]
    assert np.linalg.norm(growth["rate"] - truth) < 0.06 * np.linalg.norm(truth)
    assert np.mean((growth["rate_lo"] < truth) & (truth < growth["rate_hi"])) > 0.8
    assert all("relative" in status for status in results["summary"]["status"])
    assert run.volume_error(last_tables(results["psd"], ["a"])) < 0.06


def test_following_keeps_the_tables_current_and_ends_as_a_whole_run(tmp_path):
    run, path, seen = histories.draw(107, frames=20), tmp_path / "cld.csv", []
    write_cld(path, run.edges, run.poisson(0), run.times)
    settings = {"radius": run.radius, "cells": 40, "progress": False}
    whole, lines = (
        cldfem.observe(cldfem.read_cld(path), run.shapes(), **settings),
        path.read_text().splitlines(True),
    )
    path.write_text("".join(lines[:-800]))
    follow = cldfem.Follow(path, idle=20)

    def update(result):
        result.write(tmp_path / "live", plot=not seen)
        seen.append(cldfem.read_results(tmp_path / "live")["summary"]["dv50_um"])
        with path.open("a") as stream:
            stream.writelines(lines[-800:][400 * len(seen) - 400 : 400 * len(seen)])
        if len(seen) == 3:
            follow.end()

    followed = cldfem.observe(follow, run.shapes(), update=update, **settings)
    assert len(seen[0]) < len(seen[1]) < len(seen[2])
    assert seen[2] == pytest.approx(whole["summary"]["dv50_um"][: len(seen[2])], rel=0.03)
    for table in ("summary", "growth", "psd"):
        np.testing.assert_equal(followed[table], whole[table])
