"""DeerLab's side of ``peer.py``: it answers each line of JSON, a matrix and its data, with another.

It runs in DeerLab's own environment, and so imports nothing from cldfem.
"""

import json
import sys
import time
import warnings

import deerlab
import numpy as np


def fit(matrix, data):
    """The non-negative fit with DeerLab's default penalty and rule (AIC), and its 95% band."""
    result = deerlab.snlls(data, matrix, lbl=np.zeros(matrix.shape[1]), reg=True)
    result.linUncert.ci(95)
    return result.lin


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for number, line in enumerate(sys.stdin):
        problem = [np.array(part) for part in json.loads(line)]
        if number == 0:
            fit(*problem)  # as on cldfem's side, the first call is not timed
        start = time.perf_counter()
        solution = fit(*problem)
        print(json.dumps([time.perf_counter() - start, solution.tolist()]), flush=True)
