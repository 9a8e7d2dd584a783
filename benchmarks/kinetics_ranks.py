"""All of ``cldfem fit`` on two batches, with its start-up and picture, on 1 and 2 ranks."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import cldfem
from benchmarks.harness import Table, launch
from benchmarks.kinetics import PLAIN, far_start
from tests.kinetics import batches


def run() -> Iterator[Table]:
    rng = np.random.default_rng(0)
    start, rows = far_start(rng, batches.TRUTH), []
    with tempfile.TemporaryDirectory() as name:
        cases = [Path(name, f"run{i}.toml") for i in (1, 2)]
        for case, batch in zip(cases, PLAIN, strict=True):
            counts = rng.poisson(batches.expected_counts(batch))
            cldfem.write_cld(case.with_suffix(".csv"), batches.EDGES, counts, batch.times)
            case.write_text(batches.case_text(batch, start, data=f'cld = "{case.stem}.csv"'))
        for ranks in (1, 2):
            out = Path(name, str(ranks))
            seconds = launch([sys.executable, "-m", "cldfem", "fit", *cases, "--out", out], ranks)[
                0
            ]
            rows.append((ranks, seconds, cldfem.read_results(out)["parameters"]["value"]))
    _, alone, values = rows[0]
    yield Table(
        "cldfem fit on two batches",
        ["ranks", "seconds", "speed-up", "largest change of a value"],
        [(n, seconds, alone / seconds, np.abs(v / values - 1).max()) for n, seconds, v in rows],
    )
