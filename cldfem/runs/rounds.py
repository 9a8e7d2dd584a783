"""Work through a series in timed rounds, between which progress is shown and saved.

Each group takes an equal share of what is left and solves until the round's time is up, so that no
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

_FIRST_ROUND, _SHORTEST_ROUND, _LONGEST_ROUND = 0.1, 0.1, 2.0  # seconds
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
    deadline = monotonic() + _FIRST_ROUND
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

    while done < total:
        mine, solved, number = deal(left, groups.count)[groups.index], 0, number + 1
        with collective(comm):
            if saving:  # Later rounds are too short to hide this, so their batches are held.
                deliver()
            if chore and number == 2:
                chore()
            began, whole = monotonic(), True
            while mine and whole:
                batch = frames.solve(mine[0], deadline - monotonic())
                held += [batch] * leads
                count = len(batch["frame"])
                whole, solved = count == len(mine[0]), solved + count
                mine[:1] = [] if whole else [mine[0][count:]]
        reports = comm.allgather((mine, solved, monotonic() - began) if leads else ([], 0, 0))
        rests, counts, times = zip(*reports, strict=True)
        left, done = list(chain.from_iterable(rests)), done + sum(counts)
        ahead = (total - done) / groups.count * sum(times) / sum(counts)
        deadline = monotonic() + min(max(ahead, _SHORTEST_ROUND), _LONGEST_ROUND)
        saving = ahead > _WORTH_SAVING
        if done < total:
            run.progress(done, total, "frames")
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


def deal(runs: list[range], groups: int) -> list[list[range]]:
    """Cut runs of frames into a share for each group. Shares differ by one frame at most."""
    shares: list[list[range]] = [[] for _ in range(groups)]
    waiting, (size, extra) = (
        [run for run in reversed(runs) if run],
        divmod(sum(map(len, runs)), groups),
    )
    for k, share in enumerate(shares):
        room = size + (k < extra)
        while room:
            run = waiting.pop()
            share.append(run[:room])
            waiting += filter(None, [run[room:]])
            room -= len(share[-1])
    return shares
