"""Work through a series in timed rounds, between which progress is shown and saved.

Each group takes a run of frames and solves from its start until the round's time is up, so that no
group waits long for a slower one. A frame's result does not depend on who solves it, or when.
"""

import time
from collections.abc import Generator, Iterator
from functools import partial

from cldfem.io.checkpoint import Checkpoint
from cldfem.parallel import RankGroups, collective, on_root
from cldfem.runs.invert_frames import Batch, Frames
from cldfem.runs.run import Run

_FIRST_ROUND, _SHORTEST_ROUND, _LONGEST_ROUND = 0.3, 0.05, 2.0  # seconds
_WORTH_SAVING = 0.5  # seconds of work still to do


def solve(
    frames: Frames, groups: RankGroups, checkpoint: Checkpoint | None, run: Run
) -> Iterator[Batch]:
    """Yield every frame once, in batches of any order, on the ranks that keep them. Collective."""
    total, seconds, left = len(frames.numbers), _FIRST_ROUND, [frames.numbers]
    if checkpoint is not None:
        left = yield from _resume(frames, checkpoint, run)
    if done := total - sum(map(len, left)):
        run.say(f"Resuming an interrupted run: {done} of {total} frames are done.")
    left = spread(left, groups.count)
    while left:
        began, work = time.monotonic(), partial(frames.solve, seconds=seconds)
        batches = groups.map(work, left[: groups.count], root=0 if run.root_only else None)
        solved, took = run.comm.bcast(
            ([len(b["frame"]) for b in batches], time.monotonic() - began)
        )
        done, pace = done + sum(solved), took / sum(solved)
        with collective(run.comm):
            if checkpoint and run.comm.rank == 0 and (total - done) * pace > _WORTH_SAVING:
                for batch in batches:
                    checkpoint.save(f"from-{batch['frame'][0]}", batch)
        yield from batches
        run.progress(done, total, "frames")
        left[: len(solved)] = [run[count:] for run, count in zip(left, solved, strict=False)]
        left = spread(left, groups.count)
        # The next round ends when its shortest run does.
        shortest = min(map(len, left[: groups.count]), default=0) * pace * len(solved)
        seconds = min(max(shortest, _SHORTEST_ROUND), _LONGEST_ROUND)


def _resume(
    frames: Frames, checkpoint: Checkpoint, run: Run
) -> Generator[Batch, None, list[range]]:
    """Yield the saved batches that are sound, and return the runs of frames that they leave."""

    def load(name: str) -> Batch | None:
        batch = checkpoint.load(name)
        return batch and frames.restored(batch)

    left, done = [], 0
    names = on_root(run.comm, checkpoint.names)
    for start in sorted(int(name.removeprefix("from-")) for name in names):
        if start >= done and (batch := on_root(run.comm, partial(load, f"from-{start}"))):
            left.append(range(done, start))
            done = start + len(batch["frame"])
            if run.keeps:
                yield batch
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
