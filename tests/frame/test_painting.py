"""The picture that several ranks draw between them, and the rounds in whose shadow they prepare."""

import time
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread

import cldfem
from cldfem.report import inversion, style
from cldfem.runs import painting, rounds
from cldfem.runs.run import Run
from tests.report.pictures import picture


def result(comm, draw):
    run = Run("trial", {}, comm=comm, root_only=True)
    run.append("summary", {"frame": [0]})
    return run.result({}, text="", draw=painting.Sketch(lambda: comm.rank, draw))


def lines(rank, parts):
    assert rank == 0
    figure = style.new_figure(1, 1, constrained=False)
    for k in range(4)[parts]:
        figure.text(0.1, 0.2 * k + 0.1, f"part {k}")
    return figure


@pytest.mark.serial
def test_the_parts_of_an_inversion_add_up_to_the_whole():
    data = picture(30, failed=[0])
    parts = [style.pixels(inversion.draw(data, slice(k, None, 4))) for k in range(4)]
    np.testing.assert_array_equal(np.min(parts, axis=0), style.pixels(inversion.draw(data)))


@pytest.mark.parametrize("trouble", ["", "a rank fails", "dark style"])
def test_any_ranks_give_the_same_picture(comm, shared_tmp, trouble):
    drew = []

    def draw(rank, parts):
        drew.append(parts)
        if trouble == "a rank fails" and 0 < comm.rank == comm.size - 1:
            raise ImportError("no matplotlib on this node")
        return lines(rank, parts)

    dark = {"figure.facecolor": "k", "text.color": "w"} if trouble == "dark style" else {}
    with matplotlib.rc_context(dark):
        result(comm, draw).write(shared_tmp)
        whole = style.pixels(lines(0, slice(None)))
    np.testing.assert_array_equal(np.round(255 * imread(shared_tmp / "report.png")), whole)
    assert comm.rank or bool(drew) == (comm.size == 1 or bool(trouble))


def test_a_failure_to_draw_or_to_write_reaches_every_rank(comm, shared_tmp):
    with pytest.raises(ZeroDivisionError):
        result(comm, lambda *_: 1 / 0).write(shared_tmp / "out")
    assert not (shared_tmp / "out").exists()
    with pytest.raises(cldfem.InputError, match="cannot write results"):
        result(comm, lines).write(f"{__file__}/out")


class Frames:
    """Frames that take a millisecond each."""

    numbers = range(300)

    def solve(self, frames, seconds):
        frames = frames[: max(1, int(1000 * seconds))]
        time.sleep(len(frames) / 1000)
        return {"frame": np.array(frames)}


@pytest.mark.parametrize("size", [1, 2])
def test_rounds_give_each_frame_once_and_share_a_failure_to_keep_it(comm, monkeypatch, size):
    monkeypatch.setattr(rounds, "_FIRST_ROUND", 0.01)
    monkeypatch.setattr(rounds, "_WORTH_SAVING", 0.03)
    run, batches, chores = Run("trial", {}, comm=comm, root_only=True), [], []

    def full(*_):
        raise cldfem.InputError("the disk is full")

    frames = Frames()
    with cldfem.RankGroups(comm, size) as groups:
        if groups.comm.size > 1:  # The ranks of a group must stop at the same frame.
            frames.solve = lambda run, s: Frames().solve(run, groups.comm.bcast(s))
        rounds.solve(frames, groups, None, run, batches.append, lambda: chores.append(1))
        with pytest.raises(cldfem.InputError, match="full"):
            disk = SimpleNamespace(names=list, save=full)
            rounds.solve(frames, groups, disk, run, [].append)
    taken = sorted(frame for batch in batches for frame in batch["frame"])
    assert chores == [1] and taken == ([] if comm.rank else list(range(300)))
