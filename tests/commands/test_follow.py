"""Following a file while it is written."""

import os
import signal
import sys
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import cldfem
from cldfem.runs import follow
from tests import launch, slurries
from tests.commands.tables import assert_same_tables

KERNEL = cldfem.Spheroid(2, sampling="width")
MEAN = slurries.slurry(0, eta=2).counts


def export(frames, seed=0, channels=100):
    """The lines of a wide table: its header, and a frame every 2 s."""
    edges = slurries.EDGES[:: 100 // channels]
    mean = MEAN.reshape(channels, -1).sum(axis=1)
    names = [f"{low:.6g}-{high:.6g}" for low, high in pairwise(edges)]
    rows = enumerate(np.random.default_rng(seed).poisson(mean + 11, (frames, channels)))
    lines = [["time_s", *names], *([2 * k, *row] for k, row in rows)]
    return [",".join(map(str, line)) + "\n" for line in lines]


def append(path, text):
    with path.open("a") as stream:
        stream.write(text)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(follow, "_POLL", 0.01)


def test_a_growing_file_that_is_rewritten_ends_as_a_run_on_the_whole(comm, shared_tmp):
    path, out = shared_tmp / "export.csv", shared_tmp / "out"
    old, new = export(5), export(4, seed=1, channels=50)
    steps = [
        lambda: append(path, old[3] + old[4][:-2]),  # cut inside the last number
        lambda: append(path, old[4][-2:]),
        lambda: (out / "fit.csv").write_text("mine") and append(path, old[5]),
        lambda: path.write_text("".join(new[:3])),
        lambda: append(path, new[3] + new[4].rstrip()) or frames.end(),
    ]
    results, inodes = [], []

    def update(series):
        series.write(out, plot=False)
        results.append(series)
        if comm.rank == 0 and steps:
            assert_same_tables(series, cldfem.read_results(out))
            inodes.append((out / "psd.csv").stat().st_ino)
            steps.pop(0)()

    if comm.rank == 0:
        path.write_text("".join(old[:3]))
    frames = cldfem.Follow(path, idle=20)
    series = cldfem.invert(frames, KERNEL, comm=comm, update=update, progress=False)
    assert [len(result["summary"]["frame"]) for result in results] == [2, 3, 4, 5, 2, 4]
    whole = cldfem.read_cld(path)
    assert_same_tables(cldfem.invert(whole, KERNEL, comm=comm), series)
    assert series.run["checksum"] == whole.checksum
    assert len(set(inodes[:3])) <= 1  # only appended to
    assert [file.read_text() for file in out.glob("earlier-*/*")] == ["mine"]
    comm.Barrier()


@pytest.mark.serial
def test_frames_are_chosen_and_averaged_as_in_a_whole_file(tmp_path):
    path, lines = tmp_path / "export.csv", export(12)
    path.write_text("".join(lines[:6]))
    later = iter(["".join(lines[6:9]), "".join(lines[9:])])
    frames = cldfem.Follow(path, start=2, stop=15, average=3, idle=20)
    series = cldfem.invert(frames, KERNEL, update=lambda _: append(path, next(later, "")))
    whole = cldfem.read_cld(path).select(2, 15).average(3)
    assert series["summary"]["time_s"].tolist() == [4, 10, 14]
    assert_same_tables(cldfem.invert(whole, KERNEL), series)


@pytest.mark.serial
def test_a_reader_sees_no_half_written_row(tmp_path):
    (path := tmp_path / "export.csv").write_text("".join(export(2)))

    def update(series):
        series.write(tmp_path, plot=False)
        append(tmp_path / "summary.csv", "2,4,o")
        assert_same_tables(series, cldfem.read_results(tmp_path))
        frames.end()

    frames = cldfem.Follow(path, idle=20)
    cldfem.invert(frames, KERNEL, update=update)
    assert (tmp_path / "summary.csv").read_text().endswith("2,4,o")


def test_a_file_that_never_comes_is_refused(comm, shared_tmp):
    with pytest.raises(cldfem.InputError, match="no such file"):
        cldfem.invert(cldfem.Follow(shared_tmp / "x.csv", idle=0.05), KERNEL, progress=False)


def wait_for(frames, out, process):
    deadline = time.monotonic() + 60
    while process.poll() is None and time.monotonic() < deadline:
        if (out / "run.json").exists() and len(
            cldfem.read_results(out)["summary"]["frame"]
        ) == frames:
            return
        time.sleep(0.05)
    process.terminate()
    pytest.fail(launch.finish(process).stderr)


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@pytest.mark.serial
@pytest.mark.skipif(sys.platform != "linux", reason="reads the ranks' load from /proc")
@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGINT), (2, signal.SIGTERM)])
def test_the_command_rests_and_a_signal_ends_it_whole(tmp_path, ranks, number):
    path, out, lines = tmp_path / "export.csv", tmp_path / "out", export(4)
    path.write_text("".join(lines[:3]))
    command = [sys.executable, "-m", "cldfem", "invert", path, "--eta", 2, "--out", out]
    noted = ["sh", "-c", f'echo $$ >> {tmp_path}/pids; exec "$@"', "sh"]
    process = launch.start([*noted, *command, "--follow", "--no-plot"], ranks=ranks)
    wait_for(2, out, process)
    append(path, lines[3])
    wait_for(3, out, process)
    pids = list(map(int, (tmp_path / "pids").read_text().split()))
    before = np.array([cpu_seconds(pid) for pid in pids])
    time.sleep(1)
    used = np.array([cpu_seconds(pid) for pid in pids]) - before
    append(path, lines[4])
    os.kill(pids[-1], number)
    run = launch.finish(process, 60)
    assert run.returncode == 0, run.stderr
    assert used.max() < 0.2
    results = cldfem.read_results(out)
    assert_same_tables(cldfem.invert(cldfem.read_cld(path), KERNEL), results)
    assert "following" not in results.run and len(list(out.iterdir())) == 5
