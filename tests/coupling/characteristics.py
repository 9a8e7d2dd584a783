"""Population balances whose exact solutions are known from their characteristics."""

import numpy as np

import cldfem
from cldfem import PopulationBalance
from cldfem.psd import spaces
from tests.coupling.meshes import bell

# By degree, meshes that are fine enough for the error to fall at its final rate.
CELLS = {0: 600, 1: 150, 2: 60, 3: 40}


def space(comm, cells=50, element=("DG", 2), spacing="linear"):
    return cldfem.radius_space(comm, 2.0, 102.0, cells=cells, spacing=spacing, element=element)


def error(psd, exact):
    """The relative L2 error."""
    x, weights = np.polynomial.legendre.leggauss(8)
    radius, values = spaces.sample(psd, (x + 1) / 2)
    squares = [
        abs(radius[:, -1] - radius[:, 0]) @ f**2 @ weights
        for f in (values - exact(radius), exact(radius))
    ]
    difference, norm = psd.function_space.mesh.comm.allreduce(np.array(squares))
    return np.sqrt(difference / norm)


def wave(t, r):
    """A pulse that enters through r_min behind the seeds, when G = 1 + t / 20."""
    start = r - t - t**2 / 40
    return bell(start, 20.0) + bell(start, -12.0, 6.0)


def stretched(t, r):
    """The seeds after a time t at G = (1 + r / 50) (1 + cos(t / 5) / 2)."""
    shrink = np.exp(-(t + 2.5 * np.sin(t / 5)) / 50)
    return bell((r + 50) * shrink - 50, 30.0, 4.0) * shrink


PROBLEMS = {
    "G(t)": (wave, [[0, 1], [20, 2]], lambda t: (1 + t / 20) * wave(t, 2.0), 20.0),
    "G(t, r)": (stretched, lambda t, r: (1 + r / 50) * (1 + np.cos(t / 5) / 2), 0.0, 12.0),
    "dissolving": (lambda t, r: bell(r + 2 * t, 50.0), -2.0, 0.0, 22.0),
}


def solve_on_two_meshes(comm, problem, element):
    """The L2 error and the relative error in the number of crystals, on a mesh and on its half."""
    exact, growth, nucleation, stop = PROBLEMS[problem]
    for cells in (CELLS[element[1]], 2 * CELLS[element[1]]):
        V = space(comm, cells, element)
        with PopulationBalance(
            V, growth=growth, nucleation=nucleation, seeds=lambda r: exact(0, r)
        ) as balance:
            seeded = balance.moment(0)
            psd = balance.advance(stop)
            number = cldfem.moment(psd, 0) + balance.dissolved + balance.escaped
            yield error(psd, lambda r: exact(stop, r)), abs(number / (seeded + balance.born) - 1)
