"""Accuracy for one shape: ray-cast slurries and the paper's case, by each method."""

import numpy as np
from mpi4py import MPI
from scipy import optimize

from benchmarks.harness import Table
from cldfem.psd import spaces
from tests import slurries
from tests.inversion.problems import covers, paper_problem, problem, solve_all

COMM = MPI.COMM_SELF
METHODS = {"log": {}, "smooth": {"method": "smooth"}, "l2": {"method": "l2", "delta": 0.22}}


def least_squares(K, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Plain non-negative least squares on the same matrix: radii, and the density there."""
    radius = spaces.dof_radii(K.V)
    A = np.array(K.transpose.getDenseArray()).T
    norms = np.linalg.norm(A, axis=0)
    density = optimize.nnls(A / norms, counts, maxiter=100 * len(radius))[0] / norms
    return np.sort(radius), density[np.argsort(radius)]


def slurry_tables(harsh: bool) -> list[Table]:
    cases = [slurries.slurry(seed, harsh=harsh) for seed in range(2000, 2600)]
    forms = np.array([case.form for case in cases])
    results = {name: solve_all(COMM, cases, **settings) for name, settings in METHODS.items()}
    errors = {
        name: [c.error(r.radius, r.number_density) for c, r in zip(cases, found, strict=True)]
        for name, found in results.items()
    }
    errors["no penalty"] = [np.nan] * len(cases)
    for eta in slurries.ETAS:
        with problem(COMM, eta) as tikhonov:
            for i in (i for i, case in enumerate(cases) if case.eta == eta):
                errors["no penalty"][i] = cases[i].error(
                    *least_squares(tikhonov.K, cases[i].counts)
                )
    by_form = [
        [
            name,
            *(np.mean(np.array(values)[forms == form]) for form in slurries.FORMS),
            np.mean(values),
        ]
        for name, values in errors.items()
    ]
    coverage = [
        [
            name,
            *100 * np.mean([covers(*pair) for pair in zip(cases, results[name], strict=True)], 0),
            100 * np.mean([np.diff(r.intervals["dv50"]) / r.sizes["dv50"] for r in results[name]]),
            100 * np.mean([r.status == "ok" for r in results[name]]),
            sum(not r.used.all() for r in results[name]),
        ]
        for name in ("log", "smooth")
    ]
    which = f"{len(cases)} {'harsh' if harsh else 'usual'} slurries"
    header = ["method", "Dv10 %", "Dv50 %", "Dv90 %", "Dv50 width %", "status ok %", "windows cut"]
    return [
        Table(
            f"Mean L1 error of the volume PSD, {which}", ["method", *slurries.FORMS, "all"], by_form
        ),
        Table(f"Coverage of the 95% intervals, {which}", header, coverage),
    ]


def other_table() -> Table:
    """What the rivals do to forms that they do not match. Any other delta leaves them out."""
    forms, found = slurries.OTHER_FORMS, []
    cases = [slurries.slurry(seed, forms=forms) for seed in range(2000, 2000 + 25 * len(forms))]
    for case, result in zip(cases, solve_all(COMM, cases), strict=True):
        (alone,) = solve_all(COMM, [case], delta=1.01 * result.delta)
        errors = [case.error(r.radius, r.number_density) for r in (result, alone)]
        found.append([*errors, 100 * np.mean(covers(case, result))])
    rows = [[form, *np.mean(found[k :: len(forms)], axis=0)] for k, form in enumerate(forms)]
    header = ["form", "L1 error", "without rivals", "sizes held %"]
    return Table("Other forms, 25 slurries of each", header, [*rows, ["all", *np.mean(found, 0)]])


def paper_table() -> Table:
    frames, rows = slurries.paper_frames(15), []
    for name, settings in METHODS.items():
        with paper_problem(COMM, **settings) as tikhonov:
            found = [(r.radius, r.number_density) for r in map(tikhonov.estimate, frames)]
        rows.append([name, np.median([slurries.paper_error(*psd) for psd in found])])
    with paper_problem(COMM) as tikhonov:
        found = [least_squares(tikhonov.K, frame) for frame in frames]
    rows.append(["no penalty", np.median([slurries.paper_error(*psd) for psd in found])])
    return Table("The paper's case, 15 draws of 2% noise", ["method", "median L2 error"], rows)


def run() -> list[Table]:
    return [*slurry_tables(False), *slurry_tables(True), other_table(), paper_table()]
