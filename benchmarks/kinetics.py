"""Kinetics from the counts of two batches, from far starts: errors, intervals, a prediction, cost.

The data come from tests/kinetics/batches.py, which shares nothing with the model that is fitted.
Each draw has noise and a start of its own: every constant is 5 to 10 times too high or too low, and
every order lies anywhere within its bounds.
"""

import time
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import cldfem
from benchmarks.harness import Table
from tests.kinetics import batches

DRAWS = 40
PLAIN = (batches.SLOW, batches.FAST)
Draw = dict[str, Any]


def far_start(rng: np.random.Generator, truth: dict[str, float]) -> dict[str, float]:
    """A start for each parameter."""
    return {
        name: rng.uniform(*batches.BOUNDS[name])
        if name in batches.BOUNDS
        else value * rng.uniform(5, 10) ** rng.choice([-1.0, 1.0])
        for name, value in truth.items()
    }


def draw(
    runs: Sequence[batches.Batch], seed: int, *, log: bool = False, seeds: bool = True
) -> Draw:
    """Fit one draw, maybe with a ``log`` of the concentration, or without being given ``seeds``."""
    rng, truth = np.random.default_rng(seed), runs[0].truth
    start, cases, data = far_start(rng, truth), [], []
    for batch in runs:
        cases.append(case := tomllib.loads(batches.case_text(batch, start)))
        counts = rng.poisson(batches.expected_counts(batch))
        data.append({"cld": cldfem.Measurement(batches.EDGES, counts, batch.times)})
        if log:
            true = batches.solve(batch).concentration[1::2]
            data[-1]["concentration"] = batch.times[1::2], rng.normal(true, 3e-4)
        if not seeds:
            del case["shape"][0]["seeds"]
    began = time.process_time()
    result = cldfem.fit(cases, data, progress=False)
    seconds, table = time.process_time() - began, result["parameters"]
    found = {name: table[name][: len(truth)] for name in ("value", "lo", "hi")}
    true = np.array(list(truth.values()))
    values = dict(zip(truth, found["value"], strict=True))
    third = tomllib.loads(batches.case_text(third_batch(runs[0]), {}))
    predicted = cldfem.simulate(third, parameters=values, progress=False)["true_summary"]
    history, forms = batches.solve(third_batch(runs[0])), range(len(runs[0].forms))
    sizes = [history.dv50(form, frame) for frame in range(runs[0].frames) for form in forms]
    began = time.process_time()
    for batch in runs:
        cldfem.simulate(tomllib.loads(batches.case_text(batch, {})), progress=False)
    return {
        "simulations": seconds / (time.process_time() - began),
        "error": (found["value"] / true - 1).tolist(),
        "half": ((found["hi"] - found["lo"]) / (2 * true)).tolist(),
        "held": ((found["lo"] <= true) & (true <= found["hi"])).tolist(),
        "dv50": float(np.abs(predicted["dv50_um"] / sizes - 1).max()),
        "status": result.run["status"],
        "noise": float(result["series"]["noise"][0]),
    }


def third_batch(batch: batches.Batch) -> batches.Batch:
    """The same crystals under another cooling curve."""
    return replace(batch, temperature=batches.CURVED.temperature)


def tables(title: str, names: Sequence[str], draws: Sequence[Draw]) -> Iterator[Table]:
    """Summarise the draws. A wrong minimum would leave more than the counting noise."""
    error, half, held = (np.array([d[key] for d in draws]) for key in ("error", "half", "held"))
    columns = [
        np.sqrt(np.mean(error**2, axis=0)),
        np.abs(error).max(axis=0),
        np.median(half, axis=0),
    ]
    cells = [[f"{share:.2%}" for share in column] for column in columns]
    yield Table(
        f"{title}: {len(draws)} draws",
        ["parameter", "rms error", "worst error", "half-width", "truth inside"],
        list(zip(names, *cells, [f"{share:.0%}" for share in held.mean(axis=0)], strict=True)),
    )
    right = (np.abs(error) < 3 * half).all(axis=1) & [d["noise"] < 1.2 for d in draws]
    cost = [d["simulations"] for d in draws]
    rows = [
        ["right minimum", f"{right.sum()} of {len(draws)}"],
        ["status ok", f"{sum(d['status'] == 'ok' for d in draws)} of {len(draws)}"],
        ["intervals that hold the truth", f"{held.sum()} of {held.size}"],
        [
            "worst error of Dv50, in any frame of a third batch",
            f"{max(d['dv50'] for d in draws):.2%}",
        ],
        ["time in simulations of both: median, most", f"{np.median(cost):.0f}, {max(cost):.0f}"],
    ]
    yield Table(f"{title}: in all", ["figure", "value"], rows)


def run() -> Iterator[Table]:
    draws = [draw(PLAIN, seed) for seed in range(DRAWS)]
    yield from tables("Growth and nucleation", list(batches.TRUTH), draws)
