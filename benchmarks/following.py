"""What one more frame costs while a file is followed, after few frames and after many."""

import tempfile
import time
from pathlib import Path

import numpy as np

import cldfem
from benchmarks.harness import Table
from tests import slurries

TIMED = 20


def seconds_a_frame(folder: Path, before: int) -> float:
    """The median CPU time from one written result to the next: reading, solving and writing."""
    path, edges = folder / f"{before}.csv", slurries.EDGES
    names = [f"{edges[k]:.6g}-{edges[k + 1]:.6g}" for k in range(len(edges) - 1)]
    counts = ",".join(f"{count:g}" for count in slurries.slurry(0, eta=2).counts)
    rows = [f"{k},{counts}\n" for k in range(before + TIMED + 1)]
    path.write_text(",".join(["time_s", *names]) + "\n" + "".join(rows[:before]))
    frames, clock, later = cldfem.Follow(path, idle=60), [], rows[before:]

    def update(series: cldfem.Result) -> None:
        series.write(folder / str(before), plot=False)
        clock.append(time.process_time())
        if not later:
            return frames.end()
        with path.open("a") as stream:
            stream.write(later.pop(0))

    cldfem.invert(frames, cldfem.Spheroid(2, sampling="width"), update=update, progress=False)
    return float(np.median(np.diff(clock)))


def run(lengths: tuple[int, ...] = (10, 5000)) -> list[Table]:
    with tempfile.TemporaryDirectory() as name:
        costs = [seconds_a_frame(Path(name), before) for before in lengths]
    rows = [[n, 1000 * cost, cost / costs[0]] for n, cost in zip(lengths, costs, strict=True)]
    return [Table("Following a file", ["frames before", "ms of CPU a frame", "ratio"], rows)]
