"""Run the command with timers round its phases: ``python -m benchmarks.phases HOW FILE ARGS...``.

Rank 0 writes every rank's seconds to FILE. HOW is ``wall``, or ``replay`` for more ranks than
cores. In a replay, a rank's clock runs only while it computes, and each collective call sets all
clocks to the latest. The rounds follow these clocks, so they go as if each rank had a core.
"""

import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path

from cldfem.cli import main

seconds: Counter[str] = Counter()
how, path, *argv = sys.argv[1:]
offset = 0.0


def clock() -> float:
    return time.process_time() + offset if how == "replay" else time.perf_counter()


def timed(owner: object, name: str, phase: str) -> None:
    function = getattr(owner, name)

    @wraps(function)
    def call(*args: object, **keywords: object) -> object:
        began = clock()
        try:
            return function(*args, **keywords)
        finally:
            seconds[phase] += clock() - began

    setattr(owner, name, call)


def in_step(function: Callable) -> Callable:
    """Make a collective call wait asleep for the latest rank, and then take no time."""

    def call(comm: object, *args: object, **keywords: object) -> object:
        global offset
        if comm.size == 1:
            return function(comm, *args, **keywords)
        latest = memoryview(bytearray(8)).cast("d")
        latest[0] = clock()
        request = comm.Iallreduce(MPI.IN_PLACE, latest, MPI.MAX)
        while not request.Test():
            time.sleep(0.002)
        result = function(comm, *args, **keywords)
        offset += latest[0] - clock()
        return type(comm)(result) if isinstance(result, MPI.Comm) else result

    return call


def run_timed(run: Callable, args: object, job: object) -> None:
    """Run ``cldfem invert``, whose modules are loaded by now."""
    from cldfem.cli import inputs
    from cldfem.io import checkpoint, publishing
    from cldfem.runs import invert_frames, invert_series, painting, rounds

    seconds["imports"] = clock() - loaded
    if how == "replay":
        rounds.monotonic = invert_frames.monotonic = clock
        rounds.collect = in_step(rounds.collect)
    timed(inputs, "load", "read")
    timed(invert_frames.Frames, "solve", "solve")
    timed(rounds, "collect", "send")
    timed(invert_series.Series, "add", "keep")
    timed(checkpoint.Checkpoint, "save", "save")
    timed(publishing.StagedFolder, "write", "tables")
    prepare = painting.prepare

    def load_matplotlib(comm: object) -> None:
        prepare(comm)
        if comm.size == 1 or "cldfem.report.style" in sys.modules:
            from cldfem.report import inversion, style

            timed(inversion, "draw", "draw")
            timed(style, "pixels", "draw")
            timed(style, "png", "encode")

    painting.prepare = load_matplotlib
    timed(painting, "prepare", "load")
    run(args, job)
    seconds["all"] = clock() - loaded
    if ranks := job.comm.gather(seconds):
        Path(path).write_text(json.dumps(ranks))


def load_stack(original: Callable, job: object, words: list[str]) -> None:
    """Start the clocks together, once DOLFINx is loaded."""
    global MPI, loaded, offset
    original(job, words)
    from mpi4py import MPI

    if how == "replay":
        names = ("allgather", "bcast", "Bcast", "Split", "Reduce")
        calls = {name: in_step(getattr(MPI.Intracomm, name)) for name in names}
        job.comm = type("Replayed", (MPI.Intracomm,), calls)(job.comm)
        offset = -time.process_time()
    loaded = clock()
    from cldfem.cli import invert

    invert.run = partial(run_timed, invert.run)


main._load_stack = partial(load_stack, main._load_stack)
sys.exit(main.main(argv))
