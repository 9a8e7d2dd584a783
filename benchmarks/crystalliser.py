"""The terms against closed forms, potassium nitrate, and the balance of solute plus solid."""

import math
from itertools import product

import numpy as np
from mpi4py import MPI

import cldfem
from benchmarks.harness import Table
from tests.coupling.closed_forms import PROBLEMS, l1_error, nitrate, nitrate_exact
from tests.coupling.vessels import polymorphs

COMM = MPI.COMM_SELF


def closed_forms() -> Table:
    rows = []
    for (name, problem), (degree, cells) in product(
        PROBLEMS.items(), {1: 100, 2: 100, 3: 50}.items()
    ):
        coarse, fine = (problem.error(COMM, count, degree) for count in (cells // 2, cells))
        rows.append([name, degree, cells, fine, math.log2(coarse / fine)])
    header = ["problem", "degree", "cells", "L1 error", "order"]
    return Table("Closed forms, by number, with the default options", header, rows)


def potassium_nitrate() -> Table:
    (moments, c, psd), rows = nitrate_exact(), []
    for degree in (1, 2, 3):
        with nitrate(COMM, 400, degree) as batch:
            batch.advance(1000.0)
            errors = [batch.moment("KNO3", 3) / moments[3] - 1, batch.concentration / c - 1]
            rows.append([degree, *map(abs, errors), l1_error(batch.psd("KNO3"), psd)])
    title = "Potassium nitrate at 1,000 s, on 400 cells from 0 to 1,600 um: relative errors"
    return Table(title, ["degree", "m3", "c", "PSD, L1"], rows)


def conservation() -> Table:
    rows = []
    for tank, spacing, method in product((False, True), ("linear", "log"), (None, "rosw")):
        V = cldfem.radius_space(COMM, 2, 402, cells=60, spacing=spacing, element=("DG", 2))
        options = {"ts_type": method, "ts_rtol": 1e-4} if method else {}
        with polymorphs(V, tank, petsc_options=options) as vessel:
            imbalance = np.abs(vessel.run(np.linspace(0, 900, 7))["imbalance"]).max()
            least = min(cldfem.tabulate(vessel.psd(s.name))[1].min() for s in vessel.crystals)
        rows.append(["tank" if tank else "batch", spacing, method or "default", imbalance, least])
    title = "Two forms that grow, dissolve, nucleate, agglomerate and break: solute plus solid"
    return Table(title, ["vessel", "cells", "method", "imbalance", "least density"], rows)


def run() -> list[Table]:
    return [closed_forms(), potassium_nitrate(), conservation()]
