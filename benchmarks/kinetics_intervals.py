"""How often the intervals of ``kinetics`` hold the truth, in more draws than its fits allow.

The data are the same. The model is the crystalliser's PSDs, linearised about the truth in the
logarithms of the parameters, so this sees the noise and the mesh's error, but no curvature.
"""

import tomllib
from collections.abc import Iterator
from typing import Any

import numpy as np

import cldfem
from benchmarks.harness import Table
from benchmarks.kinetics import PLAIN
from tests.kinetics import batches
from tests.kinetics.batches import EDGES, TRUTH

DRAWS = 100
_STEP = 1e-3


def _linearised(batch: batches.Batch) -> Any:
    case = tomllib.loads(batches.case_text(batch, {}))
    changes = [{}, *({name: value * np.exp(_STEP)} for name, value in TRUTH.items())]
    tables = [cldfem.simulate(case, parameters=p, progress=False)["true_psd"] for p in changes]
    radius = np.unique(tables[0]["radius_um"])
    base, *moved = (table["density"].reshape(-1, len(radius)) for table in tables)
    slopes = (np.array(moved) - base) / _STEP

    def model(p: dict[str, float], _: object) -> Any:
        return radius, base + np.tensordot(np.log([p[k] / v for k, v in TRUTH.items()]), slopes, 1)

    return model


def run() -> Iterator[Table]:
    models, true = list(map(_linearised, PLAIN)), np.array(list(TRUTH.values()))
    free = {k: {"start": v, "min": 0.9 * v, "max": 1.1 * v} for k, v in TRUTH.items()}
    kernel, held, fine = cldfem.Spheroid(PLAIN[0].forms[0].eta, sampling="width"), [], 0
    for rng in map(np.random.default_rng, range(1000, 1000 + DRAWS)):
        data = [
            cldfem.Measurement(EDGES, rng.poisson(batches.expected_counts(b)), b.times)
            for b in PLAIN
        ]
        result = cldfem.fit(models, data, kernel, free, chords=None, starts=1, progress=False)
        held.append((result["parameters"]["lo"] <= true) & (true <= result["parameters"]["hi"]))
        fine += result.run["status"] == "ok"
    yield Table(
        f"95% intervals that hold the truth, in {DRAWS} draws",
        [*TRUTH, "status ok"],
        [[*np.sum(held, axis=0).tolist(), fine]],
    )
