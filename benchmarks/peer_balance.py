"""The time to an L1 error of 1% by number, and of 0.1%, against CADET, on three closed forms.

Each side takes the fewest cells that reach the target for each of its schemes, spacings and
tolerances, and the fastest of those counts. CADET is timed on one call of its shared library, and
judged on its cells' means. cldfem is timed from a function space to the non-negative PSD, with
nothing cached, and judged at all radii. CADET is installed into ``.venv-cadet``.
"""

import json
import subprocess
import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from mpi4py import MPI

import cldfem
from benchmarks.harness import Table, best_time
from benchmarks.peer import own_python
from cldfem.balance import agglomeration, breakage
from cldfem.balance.grid import gauss
from tests.coupling.closed_forms import PROBLEMS, Problem, broken, l1_error, sum_kernel

CADET = ("cadet-core==5.1.1", "cadet-python==1.3.0", "packaging")
# For each case and target, radii that hold all but a tenth of the target, by number and by mass.
RADII = {
    ("tank", 1e-2): (1e-6, 20),
    ("tank", 1e-3): (1e-6, 24),
    ("breakage", 1e-2): (0.05, 2.1),
    ("breakage", 1e-3): (0.025, 2.3),
    ("sum kernel", 1e-2): (0.1, 21),
}
MOST_CELLS = 400  # CADET's time grows with about their cube
CASES = {
    "tank": Problem(
        RADII["tank", 1e-2],
        "linear",
        15,
        lambda r: 2 * np.exp(-r / 1.5) * (r < 15),
        {"growth": 1.0, "nucleation": 2.0, "residence_time": 1.5},
    ),
    "breakage": Problem(RADII["breakage", 1e-2], "log", 4, broken(4), PROBLEMS["breakage"].terms),
    "sum kernel": Problem(
        RADII["sum kernel", 1e-2], "log", 3, sum_kernel(3), PROBLEMS["sum kernel"].terms
    ),
}


def fewest(error, target, most):
    """The fewest cells, to 5%, whose error is within the target; or ``most``."""
    low, high = 1, 4
    while error(high) > target:
        if high == most:
            return most
        low, high = high, min(2 * high, most)
    while high - low > max(1, 0.05 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if error(middle) <= target else (middle, high)
    return high


def with_cldfem(case, target):
    """Yield the seconds, the error and the settings of each scheme."""
    spacings = {case.spacing, "linear"} if "breakage" in case.terms else {case.spacing}
    schemes = product(sorted(spacings), (2, 3), ("5dp", "3bs"), (target, target / 10))
    for spacing, degree, method, tolerance in schemes:
        case = replace(case, spacing=spacing)
        options = {"ts_rk_type": method, "ts_rtol": tolerance}
        cells = fewest(
            partial(case.error, MPI.COMM_SELF, degree=degree, petsc_options=options), target, 64
        )
        V = cldfem.radius_space(
            MPI.COMM_SELF, *case.radius, cells=cells, spacing=case.spacing, element=("DG", degree)
        )

        def solve(V=V, options=options, case=case):
            agglomeration.outcomes.cache_clear()
            breakage.in_two.cache_clear()
            with cldfem.PopulationBalance(V, **case.terms, petsc_options=options) as balance:
                return balance.advance(case.stop)

        settings = f"{cells} {spacing} cells, DG{degree}, {method}, {tolerance:g}"
        yield [best_time(solve, 20), None], l1_error(solve(), case.exact), settings


def with_cadet(ask, kind, case, target):
    x, weights = gauss(8)

    def solve(cells, scheme, spacing, tolerance, repeat=1):
        edges = (np.geomspace if spacing == "log" else np.linspace)(*case.radius, cells + 1)
        if spacing == "graded":
            edges = case.radius[0] + np.ptp(case.radius) * np.linspace(0, 1, cells + 1) ** 2
        radius = edges[:-1, None] + np.diff(edges)[:, None] * x
        start = case.terms.get("seeds", np.zeros_like)(radius) @ weights
        job = {"kind": kind, "edges": edges.tolist(), "start": start.tolist(), "stop": case.stop}
        job |= {key: value for key, value in case.terms.items() if isinstance(value, float)}
        found = ask(job | {"scheme": scheme, "rtol": tolerance, "repeat": repeat})
        if found is None:
            return [np.inf] * 2, np.inf
        exact, width = case.exact(radius) @ weights, np.diff(edges)
        return found["seconds"], abs(found["density"] - exact) @ width / (exact @ width)

    schemes = {2: "Koren", 3: "WENO23", 4: "WENO35"} if kind == "tank" else {0: "its one scheme"}
    spacings = {"tank": ("linear", "graded"), "breakage": ("log", "linear")}.get(kind, ("log",))
    if kind == "tank" and target < 1e-2:
        spacings = ("graded",)  # equal cells, of which it needs six times as many, take minutes
    tolerances = (1e-3,) if kind == "sum kernel" else (target, target / 10)
    for settings in product(schemes, spacings, tolerances):
        cells = fewest(
            lambda cells, settings=settings: solve(cells, *settings)[1], target, MOST_CELLS
        )
        words = f"{cells} {settings[1]} cells, {schemes[settings[0]]}, {settings[2]:g}"
        yield *solve(cells, *settings, repeat=20), words


def best(results, target):
    """The fastest result that reaches the target, or else the most accurate."""
    return min(results, key=lambda result: (max(result[1], target), result[0][0]))


def run(runs=tuple(RADII)) -> list[Table]:
    python, rows = own_python("cadet", *CADET), []
    script, pipes = Path(__file__).with_name("cadet_run.py"), subprocess.PIPE
    with (
        warnings.catch_warnings(action="ignore", category=cldfem.CldfemWarning),
        subprocess.Popen([python, script], stdin=pipes, stdout=pipes) as peer,
    ):

        def ask(job):
            peer.stdin.write(json.dumps(job).encode() + b"\n")
            peer.stdin.flush()
            answer = next(line for line in peer.stdout if line.startswith(b"answer "))
            return json.loads(answer.removeprefix(b"answer "))

        for kind, target in runs:
            case = replace(CASES[kind], radius=RADII[kind, target])
            ours = best(with_cldfem(case, target), target)
            theirs = best(with_cadet(ask, kind, case, target), target)
            for name, ((whole, inner), error, settings) in (("cldfem", ours), ("CADET", theirs)):
                times = [1e3 * whole, inner and 1e3 * inner, whole / ours[0][0]]
                rows.append([kind, target, name, settings, error, *times])
    header = ["case", "target", "solver", "best settings", "L1 error", "ms", "integrating", "ratio"]
    return [Table(f"Time to a given error, against {CADET[0]}", header, rows)]
