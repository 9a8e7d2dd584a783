"""A field's orders of convergence: a patch that drifts and spreads, against its closed form."""

import numpy as np
from mpi4py import MPI

from benchmarks.harness import Table
from tests.field import vessels

CASES = [
    ("interval", 80, {"uneven": True}),
    ("triangle", 40, {"uneven": True}),
    ("quadrilateral", 40, {}),
    ("quadrilateral", 40, {"axisymmetric": "x"}),
    ("tetrahedron", 14, {}),
    ("hexahedron", 14, {}),
]


def run() -> list[Table]:
    rows = []
    for cell, n, how in CASES:
        rows.append([", ".join([cell, *how]), 2 * n])
        for order in (1, 2):
            errors = [
                vessels.drifting_patch(MPI.COMM_SELF, cell, k * n, order, **how) for k in (1, 2)
            ]
            rows[-1] += [errors[1], np.log2(errors[0] / errors[1])]
    header = ["cells", "across", "error, order=1", "order", "error, order=2", "order"]
    runs = [vessels.in_time(MPI.COMM_SELF, steps) for steps in (8, 16, 32, 64)]
    changes = np.linalg.norm(np.diff(runs, axis=0), axis=1)
    orders = zip((32, 64), np.log2(changes[:-1] / changes[1:]), strict=True)
    return [
        Table("In space, with the automatic step", header, rows),
        Table("In time, on one mesh, with growth", ["steps", "order"], list(orders)),
    ]
