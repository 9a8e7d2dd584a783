"""One large solve on more ranks: measured on one and two, and predicted from PETSc's log.

The prediction for N ranks is

    T(N) = serial + parallel / N + reductions * LATENCY * log2(N)

where ``parallel`` is the time of the shared-out events on one rank and ``serial`` is the rest.
Messages and reductions are counted in runs on more ranks than cores, whose times mean nothing.
PETSc counts only its own, not those sent through mpi4py. The model leaves out memory bandwidth.
"""

import csv
import json
import math
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Table, launch
from tests import slurries

SHARED_OUT = ("CLDAssemble", "CLDFit")
LATENCY = 5e-6  # seconds for one step of a reduction; assumed, not measured
METHODS = ("log", "smooth", "l2")
COUNTED = (2, 4, 8)
MB = 2**20


class Log(NamedTuple):
    """One stage of a ``-log_view``; counts are those of the busiest rank."""

    stage_seconds: float
    event_seconds: dict[str, float]
    messages: int
    reductions: int


def logged(argv: list, ranks: int, folder: Path, stage: str) -> tuple[float, Log]:
    """Run with PETSc's log on, and return the wall time and the log."""
    path = folder / "log.csv"
    seconds, _, _ = launch(["env", f"PETSC_OPTIONS=-log_view :{path}:ascii_csv", *argv], ranks)
    rows = [r for r in csv.DictReader(path.read_text().splitlines()) if r["Stage Name"] == stage]

    def largest(event: str, column: str) -> float:
        return max((float(r[column]) for r in rows if r["Event Name"] == event), default=0.0)

    return seconds, Log(
        largest("summary", "Time"),
        {event: largest(event, "Time") for event in SHARED_OUT},
        round(largest("summary", "Num Messages")),
        round(largest("summary", "Num Reductions")),
    )


def prediction(what: str, total: float, parallel: float, logs: dict[int, Log]) -> Table:
    rows = []
    for ranks in (*COUNTED, 16, 32):
        log = logs.get(ranks)
        waiting = (log or logs[COUNTED[-1]]).reductions * LATENCY * math.log2(ranks)
        speed_up = total / (total - parallel + parallel / ranks + waiting)
        rows.append([ranks, log and log.messages, log and log.reductions, f"{speed_up:.2f}"])
    title = f"PREDICTION, not a measurement: {what}; serial share {1 - parallel / total:.1%}"
    return Table(title, ["ranks", "messages a rank", "reductions", "predicted speed-up"], rows)


def large_solve(folder: Path, cells: int, repeat: int) -> list[Table]:
    np.save(folder / "counts.npy", slurries.paper_frames(1)[0])
    worker = [sys.executable, "-m", "mpi4py", "-m", "benchmarks.large_solve"]
    worker += [folder / "counts.npy", cells]
    rows = []
    for method in METHODS:
        base = None
        for ranks in (1, 2):
            _, peak, output = min(launch([*worker, method], ranks) for _ in range(repeat))
            found = json.loads(output)
            now = np.array([found["assembly"] + found["solve"], peak, peak - found["idle bytes"]])
            base = now if base is None else base
            times = [found[phase] for phase in ("mesh", "assembly", "solve")]
            memory = [f"{now[k] / MB:.0f} ({now[k] / base[k]:.0%})" for k in (1, 2)]
            rows.append([method, ranks, *times, f"{base[0] / now[0]:.2f}", *memory, found["error"]])
    header = ["method", "ranks", "mesh s", "assembly s", "solve s", "speed-up, without mesh"]
    header += ["MB a rank", "MB above an idle rank", "L2 error"]
    worker.append(METHODS[0])
    log = logged(worker, 1, folder, "Large")[1]
    parallel = log.event_seconds["CLDAssemble"] + log.event_seconds["CLDFit"]
    logs = {ranks: logged(worker, ranks, folder, "Large")[1] for ranks in COUNTED}
    what = f"the paper's case on {cells:,} cells"
    return [
        Table(what.capitalize(), header, rows),
        prediction(f"{what} by {METHODS[0]}, mesh included", log.stage_seconds, parallel, logs),
    ]


def run(cells: int = 100_000, repeat: int = 2) -> list[Table]:
    with tempfile.TemporaryDirectory() as name:
        return large_solve(Path(name), cells, repeat)
