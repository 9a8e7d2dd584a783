"""Many frames on more ranks: measured on one and two, and predicted for more.

The phases of the whole command are timed on one rank. With k ranks that paint, N ranks take

    T(N) = start + ours + send (N - 1) / N + keep h
           + max((solve + save + keep (1 - h) + k load) / N, load)
           + max(tables, draw(k) + encode)

``start`` is a process that only loads DOLFINx, and ``ours`` all that is not named: other imports,
reading, assembly and publishing. ``send`` is timed on two ranks. Loading matplotlib is hidden only
while the solves last, and the share h of rank 0's keeping, that of the last 2.5 s, not at all.
``draw(k)`` is the slowest painter's part of the drawing.

The serial share is the s for which Amdahl's law, T(N) = T(1) (s + (1 - s) / N), gives T(32). The
limit is T(N) / T(1) for N without end. The model leaves out memory bandwidth, the network, the
waits at the ends of rounds, and that many ranks start more slowly than one. Replays of the command
on more ranks than cores, see ``phases``, check it; they have those waits, but no sending.
"""

import json
import shutil
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.harness import Table, best_time, launch
from cldfem.io import read_results, write_cld
from cldfem.report import inversion, style
from cldfem.runs.painting import painters
from tests import raycast, slurries
from tests.report.pictures import picture

RANKS, REPLAYED = (2, 4, 8, 16, 32), (4, 8, 32)
NAMED = ("solve", "save", "keep", "load", "tables", "draw", "encode")
HELD = 2.5  # seconds: the longest round, and what is not worth saving
MB = 2**20


def growing_batch(frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Ray-cast frames of a log-normal PSD with eta = 2 that doubles in size, and its true Dv50."""
    rng, sigma = np.random.default_rng(0), 0.35
    medians = np.linspace(20, 40, frames)
    counts = []
    for median in medians:
        density = np.exp(-0.5 * (np.log(slurries.RADIUS / median) / sigma) ** 2) / slurries.RADIUS
        counts.append(raycast.slurry_counts(rng, slurries.RADIUS, density, 2.0, slurries.EDGES))
    return np.array(counts), 2 * 2 ** (1 / 3) * medians * np.exp(3 * sigma**2)


def python(folder: Path) -> list:
    """The interpreter, which keeps its bytecode as an installation does."""
    cache = f"PYTHONPYCACHEPREFIX={folder / 'bytecode'}"
    return ["env", "-u", "PYTHONDONTWRITEBYTECODE", cache, sys.executable]


def command(path: Path, ranks: int = 1, how: str = "wall") -> tuple[float, int, list[Counter]]:
    """Invert a file into a new folder. Return the wall time, the peak bytes and ranks' phases."""
    out, timers = path.with_suffix(""), path.with_suffix(".json")
    shutil.rmtree(out, ignore_errors=True)
    argv = ["-m", "benchmarks.phases", how, timers, "invert", path, "--eta", 2, "--out", out]
    seconds, peak, _ = launch([*python(path.parent), *argv], ranks)
    return seconds, peak, list(map(Counter, json.loads(timers.read_text())))


def start_up(folder: Path) -> float:
    code = "import gc; gc.disable(); import mpi4py.MPI, dolfinx.fem.petsc; gc.freeze()"
    argv = [*python(folder), "-c", code]
    return min(launch(argv)[0] for _ in range(5))


def slowest_parts(frames: int) -> dict[int, float]:
    """For each number of painters, the slowest one's time over that of the whole drawing."""
    data = picture(frames)

    def cost(first: int, count: int) -> float:
        return best_time(lambda: style.pixels(inversion.draw(data, slice(first, None, count))))

    whole = cost(0, 1)
    return {k: max(cost(i, k) for i in range(k)) / whole for k in {*map(painters, RANKS)}}


def predicted(t: Counter, parts: dict[int, float], ranks: int) -> float:
    """T(N), without ``start``."""
    k, held = painters(ranks), min(1, HELD * ranks / t["solve"])
    shared = t["solve"] + t["save"] + t["keep"] * (1 - held) + k * t["load"]
    serial = t["ours"] + t["send"] * (1 - 1 / ranks) + t["keep"] * held
    ending = max(t["tables"], t["draw"] * parts[k] + t["encode"])
    return serial + max(shared / ranks, t["load"]) + ending


def serial_share(one: float, many: float, ranks: int = RANKS[-1]) -> str:
    return f"{(many / one - 1 / ranks) / (1 - 1 / ranks):.1%}"


def tables(runs: dict, replays: dict, start: float, parts: dict[int, float]) -> list[Table]:
    (one, _, (t,)), (two, _, pair) = runs["1 rank"], runs["2 ranks"]
    t = Counter({name: t[name] for name in ("imports", "read", *NAMED)})
    t.update(start=start, send=2 * pair[0]["send"], ours=one - start - sum(t[n] for n in NAMED))
    model = {ranks: predicted(t, parts, ranks) for ranks in (*RANKS, 10**9)}
    rows = []
    for ranks in RANKS:
        check = replays.get(ranks)
        # Ranks that share a core compute more slowly, so the clocks are scaled by the solves.
        replay = check and start + check[0]["all"] * t["solve"] / sum(r["solve"] for r in check)
        whole = start + model[ranks]
        rows.append([ranks, whole, two if ranks == 2 else replay, f"{one / whole:.1f}"])
    shares = []
    for name, first in (("without start", 0), ("with start", start)):
        alone, limit = one - start + first, first + model[10**9]
        shares.append([name, serial_share(alone, first + model[32]), f"{limit / alone:.1%}"])
    measured = [[way, s, f"{one / s:.2f}", peak // MB] for way, (s, peak, _) in runs.items()]
    return [
        Table("The whole command", ["way", "seconds", "speed-up", "MB a rank"], measured),
        Table("Its phases in seconds; ours has imports and read", list(t), [list(t.values())]),
        Table(
            "PREDICTION, checked by the run on 2 ranks and by replays on more",
            ["ranks", "predicted s", "check s", "predicted speed-up"],
            rows,
        ),
        Table("Serial share", ["", "at 32 ranks", "limit"], shares),
    ]


def run(frames: int = 4313, repeat: int = 2) -> list[Table]:
    counts, truth = growing_batch(frames)
    with tempfile.TemporaryDirectory() as name:

        def file(stem: str, chosen: slice) -> Path:
            path = Path(name, f"{stem}.csv")
            write_cld(path, slurries.EDGES, counts[chosen], 10.0 * np.arange(frames)[chosen])
            return path

        def separate() -> tuple:
            """What two cores give when nothing is shared or sent: half the frames each."""
            with ThreadPoolExecutor() as pool:
                return max(pool.map(command, halves))

        command(file("warm", slice(2)))  # fills the caches of forms, fonts and bytecode
        whole = file("whole", slice(None))
        halves = [file(f"half-{k}", slice(k, None, 2)) for k in range(2)]
        # In turn, so that a slow spell of the machine does not fall on one of them alone.
        turns = [(command(whole), command(whole, 2), separate()) for _ in range(repeat)]
        best = map(min, zip(*turns, strict=True))
        runs = dict(zip(("1 rank", "2 ranks", "2 separate runs"), best, strict=True))
        replays = {ranks: command(whole, ranks, "replay")[2] for ranks in REPLAYED}
        error = np.abs(read_results(whole.with_suffix(""))["summary"]["dv50_um"] / truth - 1).mean()
        found = tables(runs, replays, start_up(Path(name)), slowest_parts(frames))
    return [Table(f"{frames:,} frames", ["mean error of Dv50"], [[error]]), *found]
