"""Work through a series in timed rounds, between which progress is shown and saved.

Each group takes a run of frames and solves from its start until the round's time is up, so that no
group waits long for a slower one. A rank with other work does that first, in the same time, and
solves fewer frames. A frame's result does not depend on who solves it, or when.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain
from time import monotonic

from cldfem.io.checkpoint import Checkpoint
from cldfem.parallel import RankGroups, collect, collective, on_root
from cldfem.runs.invert_frames import Batch, Frames
from cldfem.runs.run import Run

_FIRST_ROUND, _SHORTEST_ROUND, _LONGEST_ROUND = 0.1, 0.02, 2.0  # seconds
_WORTH_SAVING = 0.5  # seconds of work still to do


def solve(
    frames: Frames,
    groups: RankGroups,
    checkpoint: Checkpoint | None,
    run: Run,
    take: Callable[[Batch], object],
    chore: Callable[[], object] | None = None,
) -> None:
    """Give every frame to ``take``, in batches of any order, on the ranks that keep them.

    Collective. Every rank calls ``chore`` in the second round, once the first has shown the pace.
    It must not fail.
    """
    comm, total, left = run.comm, len(frames.numbers), [frames.numbers]
    if checkpoint is not None:
        left = _resume(frames, checkpoint, run, take)
    if done := total - sum(map(len, left)):
        run.say(f"Resuming an interrupted run: {done} of {total} frames are done.")
    left, deadline = spread(left, groups.count), monotonic() + _FIRST_ROUND
    held: list[Batch] = []
    leads, number, saving = groups.comm.rank == 0, 0, False

    def deliver() -> None:
        parts = collect(comm, held) if run.root_only else comm.allgather(held)
        with collective(groups.comm):
            for batch in chain.from_iterable(parts):
                if checkpoint and saving and comm.rank == 0:
                    checkpoint.save(f"from-{batch['frame'][0]}", batch)
                take(batch)
        held.clear()

    while left:
        report, number = None, number + 1
        with collective(comm):
            if saving:  # Later rounds are too short to hide this, so their batches are held.
                deliver()
            if chore and number == 2:
                chore()
            if groups.index < len(left):
                began = monotonic()
                batch = frames.solve(left[groups.index], deadline - began)
                if leads:
                    held.append(batch)
                    report = len(batch["frame"]), monotonic() - began
        solved, took = zip(*filter(None, comm.allgather(report)), strict=True)
        done, pace = done + sum(solved), sum(took) / sum(solved)
        left[: len(solved)] = [each[count:] for each, count in zip(left, solved, strict=False)]
        left, saving = (
            spread(left, groups.count),
            (total - done) * pace > _WORTH_SAVING * len(solved),
        )
        if left:
            run.progress(done, total, "frames")
            # The next round ends when its shortest run does.
            shortest = min(map(len, left[: groups.count])) * pace
            deadline = monotonic() + min(max(shortest, _SHORTEST_ROUND), _LONGEST_ROUND)
    with collective(comm):
        deliver()
    run.progress(total, total, "frames")


def _resume(
    frames: Frames, checkpoint: Checkpoint, run: Run, take: Callable[[Batch], object]
) -> list[range]:
    """Take the saved batches that are sound, and return the runs of frames that they leave."""

    def load(name: str) -> Batch | None:
        batch = checkpoint.load(name)
        return batch and frames.restored(batch)

    left, done = [], 0
    names = on_root(run.comm, checkpoint.names)
    for start in sorted(int(name.removeprefix("from-")) for name in names):
        if start >= done and (batch := on_root(run.comm, partial(load, f"from-{start}"))):
            left.append(range(done, start))
            done = start + len(batch["frame"])
            with collective(run.comm):
                if run.keeps:
                    take(batch)
    return [*left, range(done, len(frames.numbers))]


def spread(runs: list[range], groups: int) -> list[range]:
    """Cut runs of frames so that each group has one, if they allow it; the longest come first."""
    runs = [run for run in runs if run]
    parts = [1] * len(runs)
    for _ in range(min(groups, sum(map(len, runs))) - len(runs)):
        parts[max(range(len(runs)), key=lambda i: len(runs[i]) / parts[i])] += 1
    pieces = [
        run[len(run) * k // count : len(run) * (k + 1) // count]
        for run, count in zip(runs, parts, strict=True)
        for k in range(count)
    ]
    return sorted(pieces, key=len, reverse=True)
