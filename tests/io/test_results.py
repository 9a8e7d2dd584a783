"""Tables, the result folder and checkpoints."""

import csv
import io
import json
import os
import re
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import trapezoid

from cldfem import InputError
from cldfem.io import read_results, swap
from cldfem.io.checkpoint import Checkpoint
from cldfem.io.publishing import check_writable, staged_results
from cldfem.io.tables import format_rows, header
from tests.launch import run_python

pytestmark = pytest.mark.serial
NAMES = [
    "=1+1",
    "+x",
    "-x",
    "@x",
    " =x",
    "\tx",
    "'=x",
    "'tis",
    'a,"b"',
    "a\nb",
    "a;=b",
    "007",
    "µ",
    "",
]


def publish(out, mark, names=("summary.csv", "psd.csv"), **record):
    with staged_results(out) as folder:
        for name in names:
            folder.write(name, [f"mark\n{mark}\n".encode()])
        folder.write_run({"command": "invert", "mark": mark} | record)


def content(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def test_numbers_keep_twelve_digits_and_columns_broadcast():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(700, 100)) * 10.0 ** rng.integers(-200, 200, (700, 100))
    rows = format_rows({"frame": np.arange(700)[:, None], "r": values[0], "value": values})
    table = np.loadtxt(io.BytesIO(rows), delimiter=",").reshape(700, 100, 3)
    np.testing.assert_array_equal(table[:, 7, 0], np.arange(700))
    np.testing.assert_allclose(table[9, :, 1], values[0], rtol=1e-11)
    np.testing.assert_allclose(table[..., 2], values, rtol=1e-11)
    mixed = {"a": [np.nan, -2.5], "b": [True, False], "c": [None, -1], "d": "nan"}
    assert format_rows(mixed) == b",1,,nan\n-2.5,0,-1,nan\n"


def test_names_stay_text_and_read_back_as_written(tmp_path):
    with staged_results(tmp_path) as folder:
        frames = np.arange(len(NAMES))
        columns = {"frame": frames, "sample": NAMES, "d": np.nan}
        folder.write("summary.csv", [header(columns), format_rows(columns)])
        folder.write_run({"delta": np.float64("nan"), "edges": np.ones(2), "out": tmp_path})
    with (tmp_path / "summary.csv").open(newline="", encoding="utf-8") as stream:
        assert not any(row[1].lstrip().startswith(tuple("=+-@")) for row in csv.reader(stream))
    results = read_results(tmp_path)
    assert results["summary"]["sample"].tolist() == NAMES
    assert results["summary"]["frame"].dtype.kind == "i" and np.isnan(results["summary"]["d"]).all()
    expected = {"delta": None, "edges": [1, 1], "out": str(tmp_path), "files": ["summary.csv"]}
    assert set(results.run.pop("written")) == {"summary.csv", "run.json"}
    assert results.run == {"format_version": 1} | expected


def test_a_new_run_replaces_the_old_one_and_nothing_else(tmp_path):
    publish(tmp_path, 1, ("summary.csv", "psd.csv", "report.png"))
    (tmp_path / "notes.txt").write_text("mine")
    publish(tmp_path, 2)
    assert sorted(content(tmp_path)) == ["notes.txt", "psd.csv", "run.json", "summary.csv"]
    assert read_results(tmp_path)["psd"]["mark"] == 2


def test_another_commands_results_are_set_aside_and_its_data_stays(tmp_path):
    publish(tmp_path, 1, ("cld.csv", "true_psd.csv", "report.png"), command="simulate")
    for mark in (2, 3):
        publish(tmp_path, mark, command="observe")
    assert sorted(content(tmp_path / "earlier-1")) == ["report.png", "run.json"]
    assert set(content(tmp_path)) == {
        *("cld.csv", "true_psd.csv", "earlier-1", "psd.csv", "run.json", "summary.csv")
    }
    publish(tmp_path, 4, ["cld.csv"], command="forward", settings={"psd": tmp_path / "psd.csv"})
    assert (tmp_path / "psd.csv").read_text() == "mark\n3\n"
    assert not (tmp_path / "true_psd.csv").exists()
    assert read_results(tmp_path / "earlier-2")["summary"]["mark"] == 3


def test_a_users_file_with_a_results_name_is_not_lost(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    (tmp_path / "run.json").write_text(json.dumps({"files": ["other.txt"]}))
    (tmp_path / "other.txt").write_text("mine too")
    publish(tmp_path, 1)
    assert (tmp_path / "earlier-1/summary.csv").read_text() == "mine"
    assert (tmp_path / "other.txt").exists()


@pytest.mark.parametrize("name", ["summary.csv", "psd.csv", "run.json"])
def test_an_edited_result_is_shelved(tmp_path, name):
    publish(tmp_path, 1)
    path, status = tmp_path / name, (tmp_path / name).stat()
    path.write_text(edited := re.sub(r"1(?=\n|,\n  .files)", "7", path.read_text()))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    publish(tmp_path, 2, ["summary.csv"])
    assert content(tmp_path / "earlier-1") == {name: edited.encode()}


def test_a_folder_without_checksums_is_shelved_whole(tmp_path):
    released = Path(__file__).parent / "format_1"
    shutil.copytree(released, tmp_path, dirs_exist_ok=True)
    for mark in (1, 2):
        publish(tmp_path, mark)
    assert content(tmp_path / "earlier-1") == content(released)
    assert not (tmp_path / "earlier-2").exists()


def test_a_refused_run_leaves_no_trace(tmp_path):
    publish(tmp_path, 1)
    before = content(tmp_path)
    for out in (tmp_path, tmp_path / "new" / "deeper"):
        check_writable(out)
        with pytest.raises(KeyboardInterrupt), staged_results(out) as folder:
            folder.write("psd.csv", [b"mark\n2\n"])
            raise KeyboardInterrupt
        assert content(tmp_path) == before
    with pytest.raises(InputError, match=r"psd\.csv is not a folder"):
        check_writable(tmp_path / "psd.csv" / "below")


@pytest.mark.parametrize("step", range(6))
def test_a_failure_at_any_step_of_publishing_restores_the_old_files(tmp_path, monkeypatch, step):
    publish(tmp_path, 1)
    before, replace, calls = content(tmp_path), os.replace, iter(range(99))

    def failing(source, target):
        if next(calls) == step:
            raise OSError(28, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(InputError, match="No space left"):
        publish(tmp_path, 2, ("summary.csv", "fit.csv"))
    assert content(tmp_path) == before


KILLER = r"""
import os, sys
from cldfem.io.publishing import staged_results

replace = os.replace
for step in range(6):
    if pid := os.fork():
        os.waitpid(pid, 0)
        continue
    calls = iter(range(99))
    os.replace = lambda *paths: (
        next(calls) == step and os.kill(os.getpid(), int(sys.argv[1])), replace(*paths)
    )
    with staged_results(str(step)) as folder:
        folder.write("summary.csv", [b"mark\n2\n"])
        folder.write("fit.csv", [b"mark\n2\n"])
        folder.write_run({"command": "invert"})
    os._exit(0)
"""


@pytest.mark.parametrize(("kill", "mark"), [(signal.SIGKILL, 1), (signal.SIGTERM, 2)])
def test_a_kill_at_any_step_leaves_one_whole_run(tmp_path, kill, mark):
    folders = [tmp_path / str(step) for step in range(6)]
    for folder in folders:
        publish(folder, 1)
    (tmp_path / "killer.py").write_text(KILLER)
    assert run_python(tmp_path / "killer.py", str(int(kill)), cwd=tmp_path).returncode == 0
    for folder in folders:
        assert len({path.read_text() for path in folder.glob("*.csv")}) <= 1
        before = sorted(folder.rglob("*"))
        tables = read_results(folder).tables
        assert sorted(folder.rglob("*")) == before
        assert [table["mark"] for table in tables.values()] == [mark, mark]
        publish(folder, 3)
        assert sorted(content(folder)) == ["psd.csv", "run.json", "summary.csv"]


def test_a_run_does_not_disturb_one_that_is_still_writing(tmp_path):
    with staged_results(tmp_path) as slow:
        slow.write("fit.csv", [b"mark\n2\n"])
        slow.write_run({"command": "invert"})
        publish(tmp_path, 1)
    assert sorted(content(tmp_path)) == ["fit.csv", "run.json"]


def test_a_writer_on_another_node_is_left_alone(tmp_path, monkeypatch):
    """Its process number means nothing here, and no lock of its can be seen."""
    elsewhere = tmp_path / ".cldfem-run-0123456789ab-99999999-x"
    (elsewhere / "new").mkdir(parents=True)
    (elsewhere / "new/psd.csv").write_text("half")
    with pytest.raises(InputError, match="not a result folder"):
        read_results(tmp_path)
    publish(tmp_path, 1)
    assert (elsewhere / "new/psd.csv").read_text() == "half"
    (tmp_path / ".cldfem-turn").write_text(elsewhere.name)
    monkeypatch.setattr(swap, "_LONGEST_TURN", 0.05)
    monkeypatch.setattr(swap, "_LONGEST_SILENCE", 0.01)
    publish(tmp_path, 2)
    assert sorted(content(tmp_path)) == ["psd.csv", "run.json", "summary.csv"]


def test_writers_take_turns(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda mark: publish(tmp_path, mark), range(24)))
    results = read_results(tmp_path)
    assert results["summary"]["mark"] == results["psd"]["mark"] == results.run["mark"]
    assert sorted(content(tmp_path)) == ["psd.csv", "run.json", "summary.csv"]


def test_a_folder_of_format_1_still_reads():
    results = read_results(Path(__file__).parent / "format_1")
    assert (results.run["command"], results.run["settings"]["eta"]) == ("invert", 2)
    summary, psd = results["summary"], results["psd"]
    assert summary["sample"].tolist() == ["=seed", "empty, rinsed"]
    assert summary["status"][1] == "bad_frame" and np.isnan(summary["dv50_um"][1])
    assert summary["dv50_um_lo"][0] < summary["dv50_um"][0] < summary["dv50_um_hi"][0]
    assert trapezoid(psd["number_density"], psd["radius_um"]) == pytest.approx(1)
    assert results["fit"]["measured"].sum() == summary["total_counts"][0]


def test_folders_that_cannot_be_read_back(tmp_path):
    with pytest.raises(InputError, match="not a result folder"):
        read_results(tmp_path)
    (tmp_path / "run.json").write_text("[1")
    with pytest.raises(InputError, match="damaged"):
        read_results(tmp_path)
    (tmp_path / "run.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match=r"format version 2.*upgrade"):
        read_results(tmp_path)


def test_checkpoints(tmp_path):
    key = {"checksum": "abc", "eta": 2.0, "radius": np.array([1.0, 5.0])}
    Checkpoint(tmp_path, key).save("part/0", {"file": np.arange(3.0), "status": np.array(["ok"])})
    again = Checkpoint(tmp_path, dict(reversed(key.items())))
    assert again.names() == ["part/0"] and again.load("part/1") is None
    assert {k: v.tolist() for k, v in again.load("part/0").items()} == {
        "file": [0, 1, 2],
        "status": ["ok"],
    }
    assert Checkpoint(tmp_path, key | {"eta": 2.0000001}).names() == []
    (path,) = tmp_path.glob("*/*.npz")
    for spoilt in (path.read_bytes()[:-30], path.read_bytes().replace(b"\xf0?", b"\xf1?"), b""):
        path.write_bytes(spoilt)
        assert again.load("part/0") is None
    again.clear()
    assert content(tmp_path) == {}
