"""The command's parser, launcher detection, messages and terminal output."""

import types
from pathlib import Path

import numpy as np
import pytest

from cldfem.cli.failure import Failure, agree, describe
from cldfem.cli.job import Job
from cldfem.cli.launcher import detect
from cldfem.cli.parser import COMMANDS, parse
from cldfem.errors import InputError
from cldfem.runs import terminal
from cldfem.runs.terminal import format_table

INVERT = ["invert", "x.csv", "--eta", "2"]


def test_petsc_words_are_told_from_ours():
    words = ["-ksp_monitor", "--no-plot", "-tao_fmin", "-1e-3", "-log_view", ":log", "--out", "a"]
    args, petsc = parse([*INVERT, *words])
    assert petsc == ["-ksp_monitor", "-tao_fmin", "-1e-3", "-log_view", ":log"]
    assert (args.no_plot, args.out, args.eta) == (True, Path("a"), 2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-method", "l2"], r"did you mean --method\?"),
        (["--metod", "l2"], r"did you mean --method\?"),
        (["-no_plot"], r"did you mean --no-plot\?"),
        (["-ranks_per_solve", "2"], r"did you mean --ranks-per-solve\?"),
        (["-x"], "unknown flag -x"),
        (["--ksp_monitor"], "as '-ksp_monitor'"),
        (["-ksp_rtol=1e-3"], "as '-ksp_rtol 1e-3'"),
        (["--cells", "2.5"], "--cells: must be a positive whole number"),
        (["--eta", "nan"], "--eta"),
        (["-options_file", "nonesuch"], "nonesuch: no such file"),
    ],
)
def test_mistyped_flags_are_refused(words, message):
    with pytest.raises(InputError, match=message):
        parse([*INVERT, *words])


@pytest.mark.parametrize(
    ("word", "hint"), [("invrt", r"did you mean invert\?"), ("x.csv", "the commands are invert")]
)
def test_an_unknown_command_is_reported_as_one(word, hint):
    with pytest.raises(InputError, match=f"unknown command '{word}'; {hint}"):
        parse([word, "x.csv", "--eta", "2"])


def test_input_is_never_taken_for_a_monitors_output_file():
    with pytest.raises(InputError, match=r"x\.csv was taken as a value of --habit"):
        parse(["invert", "--habit", "box", "1", "1", "2", "x.csv"])
    with pytest.raises(InputError, match=r"x\.csv was taken as the value of -ksp_monitor"):
        parse(["invert", "-ksp_monitor", "x.csv", "--eta", "2"])


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit):
        parse([command, "-h"])
    assert "--no-plot" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("", (0, 1)),
        ("PMI_RANK=2 PMI_SIZE=4", (2, 4)),
        ("OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=2", (1, 2)),
        ("SLURM_PROCID=3 SLURM_NTASKS=8 SLURM_STEP_NUM_TASKS=8", (3, 8)),
        ("SLURM_PROCID=0 SLURM_NTASKS=8", (0, 1)),
        ("SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2 PMI_RANK=0 PMI_SIZE=1", (0, 1)),
        ("SLURM_PROCID=3 SLURM_STEP_NUM_TASKS=8 CLDFEM_INDEPENDENT=1", (0, 1)),
    ],
)
def test_launcher_is_read_from_its_variables(variables, expected):
    assert detect(dict(pair.split("=") for pair in variables.split()))[1:] == expected


@pytest.mark.parametrize(("typed", "size"), [(True, 1), (False, 8)])
def test_command_typed_into_an_interactive_step_is_alone(typed, size, monkeypatch):
    monkeypatch.setattr("os.isatty", lambda descriptor: typed)
    step = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "1"}
    assert detect(step).size == size


def test_file_error_names_the_file():
    error = PermissionError(13, "Permission denied", "run.csv")
    assert describe(error) == Failure("run.csv: Permission denied", 1)


def test_ranks_agree_on_the_last_ranks_failure(comm, capsys):
    side = comm.Dup()
    comm.Barrier()
    assert agree(side, None) == 0
    assert agree(side, Failure("no", 3) if comm.rank == comm.size - 1 else None) == 3
    side.Free()
    assert capsys.readouterr().err == ("cldfem: error: no\n" if comm.rank == 0 else "")


@pytest.mark.serial
def test_progress_is_shown_only_on_long_runs(comm, capsys, monkeypatch):
    clock = types.SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(terminal, "time", clock)
    now = 0
    job = Job(comm)
    job.progress(9, 9, "quick")
    for now in range(1, 11):
        job.progress(now, 10, "frames")
    shown = ["frames: 3 of 10 (30%)", "frames: 8 of 10 (80%)", "frames: 10 of 10 (100%)"]
    assert capsys.readouterr().err.splitlines() == shown


@pytest.mark.serial
def test_names_cannot_steer_the_terminal(comm, capsys):
    Job(comm).say("a\x1b[2Jb")
    assert capsys.readouterr().out == "a?[2Jb\n"


def test_table_is_aligned():
    rows = [(np.int64(0), 107.0312, "ok"), (12, np.nan, "empty"), (13, 43210.9, "ok")]
    assert format_table(["frame", "dv50", "status"], rows).splitlines() == [
        "frame   dv50  status",
        "    0    107  ok",
        "   12      -  empty",
        "   13  43211  ok",
    ]
