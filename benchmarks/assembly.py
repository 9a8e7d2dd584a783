"""Assembling 200 x 200, kernel table included, against the paper's double integral in NumPy."""

import numpy as np
from mpi4py import MPI
from scipy import integrate

import cldfem
from benchmarks.harness import Table, best_time
from cldfem.psd import spaces

ETA, RADIUS, EDGES = 2.0, np.linspace(100, 300, 200), np.linspace(0, 1200, 201)
SAMPLED_NODES = (0, 37, 100, 199)


def assemble(V) -> np.ndarray:
    kernel = cldfem.Spheroid(ETA, sampling="uniform")
    with cldfem.ChordOperator(V, kernel, EDGES, cumulative=True) as K:
        return K.transpose.getDenseArray()[np.argsort(spaces.dof_radii(V))]


def double_integral(points: int = 100) -> np.ndarray:
    """k at every node and edge by a product rule over one octant, times the trapezoid weights."""
    x, weights = np.polynomial.legendre.leggauss(points)
    angle = (x + 1) * np.pi / 4
    phi, theta = angle[:, None], angle[None, :]
    stretch = np.cos(theta) ** 2 + ETA**2 * np.sin(theta) ** 2
    alpha = (np.cos(phi) ** 2 / stretch + np.sin(phi) ** 2).ravel()
    measure = (weights[:, None] * weights * np.sin(theta) * np.pi / 8).ravel()
    rows = [
        1 - np.sqrt(np.maximum(1 - (EDGES[1:, None] / (2 * r)) ** 2 * alpha, 0)) @ measure
        for r in RADIUS
    ]
    return np.array(rows) * np.convolve(np.diff(RADIUS), [0.5, 0.5])[:, None]


def reference(node: int) -> np.ndarray:
    """One basis function's entries by adaptive quadrature of the kernel."""
    kernel, hat = cldfem.Spheroid(ETA, sampling="uniform"), np.eye(len(RADIUS))[node]
    a, b = RADIUS[max(node - 1, 0)], RADIUS[min(node + 1, len(RADIUS) - 1)]
    breaks = [r for r in (*EDGES / 2, *EDGES / (2 * ETA), RADIUS[node]) if a < r < b]
    return integrate.quad_vec(
        lambda r: np.interp(r, RADIUS, hat) * kernel.cdf(EDGES[1:], r),
        a, b, points=breaks, epsrel=1e-12,
    )[0]  # fmt: skip


def run() -> list[Table]:
    V = cldfem.radius_space(MPI.COMM_SELF, 100, 300, cells=199, spacing="linear")
    exact = np.array([reference(node) for node in SAMPLED_NODES])
    ways = {"cldfem": lambda: assemble(V), "100 x 100 rule in NumPy": double_integral}
    times = {name: best_time(way, 10 if name == "cldfem" else 2) for name, way in ways.items()}
    rows = [
        [
            name,
            1e3 * times[name],
            max(times.values()) / times[name],
            f"{np.abs(way()[list(SAMPLED_NODES)] - exact).max() / exact.max():.1e}",
        ]
        for name, way in ways.items()
    ]
    header = ["way", "ms", "times faster", "error / largest entry"]
    return [Table("Assembling 200 x 200, with the kernel's table", header, rows)]
