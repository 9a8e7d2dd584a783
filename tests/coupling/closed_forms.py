"""Population balances with withdrawal, dispersion, agglomeration or breakage, and their solutions.

Where a solution is in the volume v = r^3, the density in r is 3 r^2 times it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ive

import cldfem
from cldfem.balance.crystalliser import Crystalliser
from cldfem.balance.crystals import Crystals
from cldfem.psd import spaces


def in_radius(density):
    return lambda r: 3 * r**2 * density(r**3)


start = in_radius(lambda v: np.exp(-v))


def constant_kernel(t):
    number = 2 / (2 + t)
    return in_radius(lambda v: number**2 * np.exp(-number * v))


def sum_kernel(t):
    T = 1 - np.exp(-t)
    root = np.sqrt(T)
    return in_radius(
        lambda v: (1 - T) / (v * root) * np.exp(-((1 - root) ** 2) * v) * ive(1, 2 * v * root)
    )


def broken(t):
    return in_radius(lambda v: (1 + t) ** 2 * np.exp(-(1 + t) * v))


def agglomerating_tank(T):
    def density(v):
        z = T * v / (1 + 2 * T)
        return np.exp(-v / (1 + 2 * T)) * (ive(0, z) - ive(1, z)) / np.sqrt(1 + 2 * T)

    return in_radius(density)


def dispersed_tank(B, G, D, tau):
    k = (np.sqrt(G**2 + 4 * D / tau) - G) / (2 * D)
    return lambda r: B / (G + D * k) * np.exp(-k * r)


@dataclass
class Problem:
    radius: tuple[float, float]
    spacing: str
    stop: float
    exact: Any
    terms: dict[str, Any]

    def balance(self, comm, cells, degree, **more):
        V = cldfem.radius_space(
            comm, *self.radius, cells=cells, spacing=self.spacing, element=("DG", degree)
        )
        return cldfem.PopulationBalance(V, **self.terms | more)

    def error(self, comm, cells, degree, **more):
        with self.balance(comm, cells, degree, **more) as balance:
            return l1_error(balance.advance(self.stop), self.exact)


PROBLEMS = {
    "constant kernel": Problem(
        (0.01, 6), "log", 5, constant_kernel(5), {"seeds": start, "agglomeration": 1.0}
    ),
    "sum kernel": Problem(
        (0.01, 40),
        "log",
        3,
        sum_kernel(3),
        {"seeds": start, "agglomeration": lambda r1, r2: r1**3 + r2**3},
    ),
    "breakage": Problem(
        (0.002, 3), "log", 4, broken(4), {"seeds": start, "breakage": lambda r: r**3}
    ),
    "agglomerating tank": Problem(
        (0.01, 6),
        "log",
        40,
        agglomerating_tank(2),
        {"feed": start, "residence_time": 2, "agglomeration": 1.0},
    ),
    "tank, G(r)": Problem(
        (0, 60),
        "linear",
        30,
        lambda r: 2 * (1 + 0.05 * r) ** (-1 - 1 / (1.5 * 0.05)),
        {"growth": lambda t, r: 1 + 0.05 * r, "nucleation": 2.0, "residence_time": 1.5},
    ),
    "tank, dispersion": Problem(
        (0, 40),
        "linear",
        30,
        dispersed_tank(2, 1, 0.5, 1.5),
        {"growth": 1.0, "nucleation": 2.0, "dispersion": 0.5, "residence_time": 1.5},
    ),
}


def l1_error(psd, exact, power=0):
    """The relative L1 error, by number or, with ``power`` 3, by volume."""
    x = (np.arange(40) + 0.5) / 40
    radius, values = spaces.sample(psd, x)
    weights = abs(radius[:, -1:] - radius[:, :1]) * radius**power
    sums = [np.sum(weights * abs(f)) for f in (values - exact(radius), exact(radius))]
    difference, norm = psd.function_space.mesh.comm.allreduce(np.array(sums))
    return difference / norm


# Potassium nitrate, after Gunawan, Fusman and Braatz (2004): um, s, and amounts per g of water.


def nitrate_temperature(t):
    return 32 - 4 * (1 - np.exp(-t / 18600))


def nitrate_solubility(T):
    return 1.721e-4 * T**2 - 5.88e-3 * T + 0.1286


def nitrate_seeds(L):
    return np.maximum(0.08 * (1 - ((L - 195.5) / 15) ** 2), 0)


def nitrate(comm, cells, degree=2, k_g=116.0, **more):
    V = cldfem.radius_space(comm, 0, 1600, cells=cells, spacing="linear", element=("DG", degree))
    kernel = cldfem.Spheroid(1.0, sampling="width")
    crystals = Crystals(
        "KNO3",
        kernel,
        density=2.11e-12 / kernel.volume_factor,
        solubility=lambda x: nitrate_solubility(x.T),
        growth=lambda x, L: k_g * x.s**1.32 * (1 + 0.1 * L),
        nucleation=lambda x: 4.64e-7 * x.s**1.78 * x.m3,
        seeds=nitrate_seeds,
    )
    return Crystalliser(
        V, crystals, temperature=nitrate_temperature, concentration=nitrate_solubility(32), **more
    )


def nitrate_exact(stop=1000.0):
    """The moments m0 to m3 and c, from their closed equations; the PSD, from characteristics."""
    from scipy.integrate import solve_ivp

    x, weights = np.polynomial.legendre.leggauss(8)
    moments = [
        15 * weights @ (nitrate_seeds(195.5 + 15 * x) * (195.5 + 15 * x) ** k) for k in range(4)
    ]
    total = nitrate_solubility(32) + 2.11e-12 * moments[3]

    def kinetics(t, m3):
        s = np.maximum((total - 2.11e-12 * m3) / nitrate_solubility(nitrate_temperature(t)) - 1, 0)
        return 116 * s**1.32, 4.64e-7 * s**1.78 * m3

    def equations(t, m):
        G, B = kinetics(t, m[3])
        return [B, *(k * G * (m[k - 1] + 0.1 * m[k]) for k in (1, 2, 3)), G]

    solved = solve_ivp(
        equations, (0, stop), [*moments, 0], "DOP853", rtol=1e-12, atol=1e-14, dense_output=True
    )
    births = np.linspace(stop, 1e-3, 20001)
    *_, m3, travelled = solved.sol(births)
    G, B = kinetics(births, m3)
    stretch = np.exp(0.1 * (travelled[0] - travelled))
    whole = np.exp(0.1 * travelled[0])

    def psd(L):
        nuclei = np.interp(L, 10 * (stretch - 1), B / G / stretch, right=0)
        return nuclei + nitrate_seeds((L + 10) / whole - 10) / whole

    return solved.y[:4, -1], total - 2.11e-12 * m3[0], psd
