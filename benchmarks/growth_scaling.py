"""The search for growth on two ranks, and on ten times the frames."""

import sys

from benchmarks.harness import Table, launch

_SOLVE = """
import sys, time, warnings
from mpi4py import MPI
from cldfem.observer.search import Search
from tests import histories

warnings.simplefilter("ignore")
comm, search, searches = MPI.COMM_WORLD, Search.run, []

def timed(*arguments, **options):
    start = time.perf_counter()
    found = search(*arguments, **options)
    searches[-1] = time.perf_counter() - start  # the outermost call ends last
    return found

Search.run, solves = timed, []
for number in (0, 1):
    run = histories.draw(number, int(sys.argv[1]))
    counts = run.poisson(0)
    for _ in range(3):
        searches.append(0.0)
        comm.Barrier()
        start = time.perf_counter()
        run.solve(MPI.COMM_SELF if sys.argv[2] == "apart" else comm, counts)
        solves.append(time.perf_counter() - start)
if comm.rank == 0:
    print(*(min(times[:3]) + min(times[3:]) for times in (searches, solves)))
"""


def run() -> list[Table]:
    rows = []
    # Two ranks that each solve alone show what the second core is worth.
    for frames, ranks, how in (
        (120, 1, ""),
        (120, 2, "together"),
        (120, 2, "apart"),
        (1200, 1, ""),
    ):
        output = launch([sys.executable, "-c", _SOLVE, frames, how], ranks)[2]
        rows.append([frames, f"{ranks} {how}", *map(float, output.split()[-2:])])
    return [
        Table(
            "Two batches of two shapes with no rate given: seconds for both, best of three",
            ["frames", "ranks", "search", "solve", "search, first / this", "solve, this / first"],
            [[*row, rows[0][2] / row[2], row[3] / rows[0][3]] for row in rows],
        )
    ]
