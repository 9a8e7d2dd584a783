"""``cldfem invert`` as users run it."""

import re
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import cldfem
from cldfem.io import write_cld
from cldfem.runs.rounds import deal
from tests import launch, slurries
from tests.commands.tables import assert_same_tables
from tests.launch import run_cli

pytestmark = pytest.mark.serial
SAMPLE = cldfem.sample_path("slurry.csv")
CASES = [slurries.slurry(seed, eta=2) for seed in (0, 1)]


def invert(file, out, *flags, ranks=1):
    run = run_cli("invert", file, "--eta", 2, "--out", out, "--no-plot", *flags, ranks=ranks)
    assert run.returncode == 0, run.stderr
    return cldfem.read_results(out), run


def test_real_export_on_two_ranks(shared, tmp_path):
    folder = shared / "data/caffeine"
    run = run_cli("invert", folder / "fbrm_export_rows.csv", "--eta", 1, "--out", tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("dv50_um") == 1 and run.stderr.count("unseen_fines") == 1
    results = cldfem.read_results(tmp_path)
    summary, psd, fit = results["summary"], results["psd"], results["fit"]
    np.testing.assert_allclose(summary["dv50_um"], [107.0, 67.7, 83.8], rtol=0.03)
    assert (summary["dv50_um_lo"] < summary["dv50_um"]).all()
    assert (summary["dv50_um"] < summary["dv50_um_hi"]).all()
    vendor = np.genfromtxt(folder / "vendor_statistics.csv", delimiter=",", names=True)
    for name in vendor.dtype.names[1:]:
        np.testing.assert_allclose(summary[name], vendor[name], rtol=1e-3)
    for frame in range(3):
        rows, used = psd["frame"] == frame, (fit["frame"] == frame) & (fit["used"] == 1)
        for name in ("number_density", "volume_density"):
            assert slurries.integral(psd[name][rows], psd["radius_um"][rows]) == pytest.approx(1)
        misfit = np.abs(fit["fitted"] - fit["measured"])[used].sum() / fit["measured"][used].sum()
        assert summary["misfit"][frame] == pytest.approx(misfit)
    assert results.run["ranks"] == 2 and len(results.run["checksum"]) == 64
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "spreads"),
    [
        ([], [(4, 1), (3, 2), (4, 4)]),
        (["--method", "smooth"], [(2, 2)]),
        (["--method", "l2", "--delta", 0.3], [(3, 2)]),
    ],
)
def test_any_ranks_give_the_same_files(tmp_path, flags, spreads):
    alone, _ = invert(SAMPLE, tmp_path / "alone", *flags)
    assert np.isnan(alone["summary"]["dv50_um_lo"]).all() == ("l2" in flags)
    for ranks, group in spreads:
        spread, _ = invert(
            SAMPLE, tmp_path / "spread", *flags, "--ranks-per-solve", group, ranks=ranks
        )
        assert_same_tables(alone, spread)


def test_bad_frames_are_marked_and_particles_counted(tmp_path):
    counts = np.array([CASES[0].counts, np.zeros(100), np.eye(100)[30], CASES[1].counts])
    write_cld(tmp_path / "cld.csv", slurries.EDGES, counts, [0, 10, 20, 30])
    number, density, mass = np.array([3e8, 5e7]), 1300, 0.7
    cubes = [
        slurries.integral(c.density * slurries.RADIUS**3) / slurries.integral(c.density)
        for c in CASES
    ]
    first, last = number * cubes * 4 / 3 * np.pi * 2 * 1e-18 * density / mass
    (tmp_path / "solids.csv").write_text(f"time_s,concentration\n0,{first}\n30,{last}\n")
    flags = ["--solid-concentration", tmp_path / "solids.csv", "--solid-density", density]
    results, run = invert(
        tmp_path / "cld.csv", tmp_path, *flags, "--solvent-mass", mass, "--paraview"
    )
    summary, psd = results["summary"], results["psd"]
    assert list(summary["status"]) == ["ok", "bad_frame", "too_few_counts", "ok"]
    assert np.isnan(summary["dv50_um"][1:3]).all() and set(psd["frame"]) == {0, 3}
    assert "too_few_counts (frame 2)" in run.stderr
    np.testing.assert_allclose(summary["particle_count"][[0, 3]], number, rtol=0.05)
    rows = psd["frame"] == 3
    total = slurries.integral(psd["absolute_density"][rows], psd["radius_um"][rows])
    assert total == pytest.approx(summary["particle_count"][3])
    assert "psd.vtr" in results.run["files"]


def test_flags_set_the_mesh_the_window_and_delta(tmp_path):
    flags = ["--radius", 5, 300, "--cells", 40, "--chords", 10, 500, "--delta", 0.25, "--stop", 0]
    options = ["-snes_converged_reason", "-snes_rtoll", 1, "-cldfem_snes_rtol", 1, "-log_veiw"]
    options += ["-cldfem_tikhonov_snes_max_it", 99, "-options_left"]
    results, run = invert(SAMPLE, tmp_path, *flags, *options, ranks=2)
    np.testing.assert_allclose(results["psd"]["radius_um"], np.geomspace(5, 300, 41))
    fit = results["fit"]
    np.testing.assert_array_equal(fit["used"], (fit["lower_um"] >= 10) & (fit["upper_um"] <= 500))
    assert list(results["summary"]["delta"]) == [0.25]
    assert "CONVERGED" in run.stdout
    assert "3 frames of 100 channels" in run.stdout and "Using 1 frame" in run.stdout
    unread = ["cldfem_snes_rtol", "log_veiw", "snes_rtoll"]
    assert re.findall(r"read the option -(\w+)", run.stderr) == unread
    assert sorted(re.findall(r"Option left: name:-(\w+)", run.stdout)) == unread


@pytest.mark.parametrize(
    ("arguments", "ranks", "message"),
    [
        (["absent.csv", "--eta", 2], 2, "absent.csv"),
        ([SAMPLE, "--eta", 0], 1, "--eta"),
        ([SAMPLE, "--eta", 2, "-snes_max_it", 1], 2, "did not converge"),
        ([SAMPLE, "--eta", 2, "--method", "l2"], 1, "--delta"),
        ([SAMPLE, "--eta", 2, "--radius", 9, 3], 1, "--radius"),
        ([SAMPLE, "--eta", 2, "--cells", 10**9], 1, "limit"),
        ([SAMPLE, "--eta", 2, "--chords", 2000, 3000], 1, "the channels run from 1 to 1000"),
        ([SAMPLE, "--eta", 2, "--solid-density", 1000], 1, "--solvent-mass"),
    ],
)
def test_refusal_leaves_earlier_results(tmp_path, arguments, ranks, message):
    (tmp_path / "summary.csv").write_text("earlier")
    run = run_cli("invert", *arguments, "--out", tmp_path, ranks=ranks)
    assert run.returncode != 0 and "Traceback" not in run.stderr
    assert run.stderr.count("cldfem: error") == 1 and message in run.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_killed_run_resumes_on_other_ranks(tmp_path):
    counts = np.random.default_rng(0).poisson(CASES[1].counts, (400, 100))
    write_cld(tmp_path / "cld.csv", slurries.EDGES, counts, np.arange(len(counts)))
    out = tmp_path / "killed"
    command = ["-m", "cldfem", "invert", tmp_path / "cld.csv", "--eta", 2, "--out", out]
    process, deadline = launch.start([sys.executable, *command]), time.monotonic() + 100
    while not list(out.glob("*/*.npz")) and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.01)
    process.kill()
    launch.finish(process)
    assert not (out / "summary.csv").exists()
    resumed, run = invert(tmp_path / "cld.csv", out, ranks=2)
    assert "Resuming" in run.stdout
    assert_same_tables(invert(tmp_path / "cld.csv", tmp_path / "whole")[0], resumed)
    assert not list(out.glob(".cldfem-checkpoint*"))


def test_a_checkpoint_of_the_release_resumes(tmp_path):
    """Version 0.1.0 left ``killed`` when this command was killed after two of three frames."""
    out = shutil.copytree(Path(__file__).with_name("killed"), tmp_path / "out")
    flags = ["--cells", 20, "--radius", 10, 250, "--solid-density", 1300, "--solvent-mass", 2]
    flags += ["--solid-concentration", "0,05", "-snes_max_it", 90]
    resumed, run = invert(out / "cld.csv", out, *flags)
    assert "2 of 3 frames are done" in run.stdout and not list(out.glob(".*"))
    summary = resumed["summary"]
    np.testing.assert_allclose(summary["dv50_um"], [99.0, 146.4, 192.7], rtol=0.03)
    assert np.isfinite([summary["particle_count"], summary["length50_um"]]).all()


def test_habit_probe_background_and_classes_from_flags(tmp_path):
    (tmp_path / "probe.toml").write_text("format_version = 1\n[optics]\nbeam_um = 10\n")
    model = ["--habit", "box", 1, 1, 3, "--probe", tmp_path / "probe.toml", "--no-plot"]
    made = run_cli("forward", "--lognormal", 15, 0.3, *model, "--out", tmp_path)
    assert made.returncode == 0, made.stderr
    film = 100 * np.exp(-(np.log(slurries.EDGES[1:] / 300) ** 2) / 0.2)
    write_cld(tmp_path / "clear.csv", slurries.EDGES, film)
    counts = cldfem.read_cld(tmp_path / "cld.csv").counts + film
    write_cld(tmp_path / "fouled.csv", slurries.EDGES, np.random.default_rng(0).poisson(counts))
    flags = ["--background", tmp_path / "clear.csv", "--classes", "--out", tmp_path]
    run = run_cli("invert", tmp_path / "fouled.csv", *model, *flags)
    assert run.returncode == 0, run.stderr
    results = cldfem.read_results(tmp_path)
    assert results["summary"]["width50_um"] == pytest.approx(30 * np.exp(3 * 0.3**2), rel=0.03)
    assert len(results["classes"]["frame"]) == 100 and results.run["habit"] == "box 1 1 3"


def test_runs_of_frames_are_dealt_without_loss():
    rng = np.random.default_rng(0)
    for _ in range(200):
        cuts, groups = np.sort(rng.integers(0, 30, 6)), int(rng.integers(1, 12))
        runs = [range(start, stop) for start, stop in cuts.reshape(3, 2)]
        frames = [frame for run in runs for frame in run]
        shares = deal(runs, groups)
        assert [frame for share in shares for run in share for frame in run] == frames
        assert len(shares) == groups and np.ptp([sum(map(len, share)) for share in shares]) <= 1
        assert all(run for share in shares for run in share)
