"""Print the seconds a place of a loop over one ``PopulationBalance``, of whichever cldfem is first
on the path. It uses only what version 0.1.0 has, and steps as that version's tube demo does.
"""

import json
import sys
import timeit

from mpi4py import MPI

# isort: split
import numpy as np
from dolfinx import fem

import cldfem

V = cldfem.radius_space(MPI.COMM_SELF, 2.0, 122.0, cells=40, spacing="linear", element=("DG", 1))
G, R = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 1e-3)
how = {"growth": G, "nucleation": R, "seeds": lambda r: np.exp(-(((r - 50) / 12) ** 2) / 2) / 30}
with cldfem.PopulationBalance(V, **how, **json.loads(sys.argv[1])) as one:
    state = np.tile(one.psd.x.array, (300, 1))

    def loop():
        for row, rate in zip(state, np.linspace(-0.3, 0.9, len(state)), strict=True):
            one.psd.x.array[:], G.value = row, rate
            row[:] = one.step(1.0).x.array

    print(min(timeit.repeat(loop, number=1, repeat=10)) / len(state))
