"""As ``kinetics``, for agglomeration, for two polymorphs, and for seeds from the first frame."""

from collections.abc import Iterator
from typing import Any

from benchmarks.harness import Table
from benchmarks.kinetics import PLAIN, draw, tables
from tests.kinetics import batches

DRAWS = 4
CASES: dict[str, Any] = {
    "Agglomeration": (batches.STICKY, {}),
    "Two polymorphs, with a concentration log": (batches.POLYMORPHS, {"log": True}),
    "Seeds from the first frame": (PLAIN, {"seeds": False}),
}


def run() -> Iterator[Table]:
    for title, (runs, how) in CASES.items():
        draws = [draw(runs, seed, **how) for seed in range(DRAWS)]
        yield from tables(title, list(runs[0].truth), draws)
