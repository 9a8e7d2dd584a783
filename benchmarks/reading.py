"""Ten times the frames: time and memory of reading each layout, against NumPy's bare parser."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import Table, launch
from cldfem.io import read_cld
from cldfem.io.follow import Tail
from tests.io import files

FRAMES = 4313
LAYOUTS = {
    "native": lambda counts, times: files.native(files.LOG, counts, times),
    "iC FBRM": lambda counts, times: files.instrument(counts, times=times),
    "transposed": lambda counts, times: files.transposed(files.wide(files.LOG, counts, times)),
}


def measure(path: Path, layout: str, frames: int) -> tuple[float, float, int]:
    """The seconds of ``read_cld`` and of ``np.loadtxt`` on the numbers, and the peak bytes."""
    rows = LAYOUTS[layout](files.counts_on(files.LOG, frames), np.arange(frames) * 2.0)
    path.write_text(files.as_text(rows))
    _, peak, output = launch([sys.executable, "-m", "benchmarks.reading", path])
    columns = range(4, 104) if layout == "iC FBRM" else None
    start = time.perf_counter()
    np.loadtxt(path, delimiter=",", skiprows=4, usecols=columns)
    return float(output), time.perf_counter() - start, peak


def follow(path: Path, layout: str, frames: int) -> float:
    """The median seconds of a poll that finds one more frame, in a file of so many."""
    rows = LAYOUTS[layout](files.counts_on(files.LOG, frames), np.arange(frames) * 2.0)
    step, tail, seconds = 100 if layout == "native" else 1, Tail(path), []
    path.write_text(files.as_text(rows[: -20 * step]))
    tail.poll()
    for k in range(len(rows) - 20 * step, len(rows), step):
        with path.open("a") as stream:
            stream.write(files.as_text(rows[k : k + step]))
        start = time.perf_counter()
        assert tail.poll()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def run() -> list[Table]:
    rows, polls = [], []
    with tempfile.TemporaryDirectory() as folder:
        for layout in LAYOUTS:
            few, many = (measure(Path(folder, "cld.csv"), layout, n) for n in (FRAMES, 10 * FRAMES))
            rows.append([layout, few[0], many[0] / few[0], many[2] / few[2], many[0] / many[1]])
        for layout in ("native", "iC FBRM"):
            short, long = (follow(Path(folder, "live.csv"), layout, n) for n in (43, FRAMES))
            polls.append([layout, short, long / short])
    header = ["layout", "seconds", "time ratio", "memory ratio", "time over np.loadtxt"]
    return [
        Table(f"Reading {FRAMES} frames of 100 channels, and ten times as many", header, rows),
        Table(f"A poll for one new frame after 43, and after {FRAMES}", header[:3], polls),
    ]


if __name__ == "__main__":
    began = time.perf_counter()
    read_cld(sys.argv[1])
    print(time.perf_counter() - began)
