"""Batches for the nudging, with a truth from the characteristics or from finer meshes."""

import warnings

from mpi4py import MPI

# isort: split
import numpy as np
from dolfinx import fem

import cldfem
from tests.coupling.meshes import bell
from tests.field.vessels import DIRECT, box, linear, patch, radii, vortex

GROWTH = {"sphere": 100 / 3600, "spheroid": 200 / 3600}


def counts_of(V, kernel, edges, densities):
    """The expected counts of functions of r."""
    psd, rows = fem.Function(V), []
    with cldfem.ChordOperator(V, kernel, edges) as K:
        for density in densities:
            psd.interpolate(lambda x, density=density: density(x[0]))
            rows.append(K.apply(psd))
    return np.array(rows)


def paper(comm, sweeps, frames=101, gain=2.78e-6):
    """The last PSDs' L2 error on the paper's batch: on the PDE, and along the characteristics."""
    times, edges = np.linspace(0, 3600, frames), np.linspace(0, 800, 101)
    kernels = [cldfem.Spheroid(eta, sampling="uniform") for eta in (1.0, 2.0)]

    def last(r):
        return np.exp(-30 * ((r - 150) / 100) ** 2)

    def space(cells, element):
        return cldfem.radius_space(comm, 100, 200, cells=cells, spacing="linear", element=element)

    fine, V = space(80, ("Lagrange", 3)), space(20, ("DG", 2))
    counts = sum(
        counts_of(fine, kernel, edges, [lambda r, s=s: last(r + s) for s in G * (3600 - times)])
        for kernel, G in zip(kernels, GROWTH.values(), strict=True)
    )
    shapes = [cldfem.Shape(n, k, GROWTH[n]) for n, k in zip(GROWTH, kernels, strict=True)]
    plain = {"method": "plain", "gain": gain, "sweeps": sweeps}
    with (
        cldfem.PopulationBalance(V, growth=GROWTH["sphere"], nonnegative=False) as first,
        cldfem.PopulationBalance(V, growth=GROWTH["spheroid"], nonnegative=False) as second,
        cldfem.BalanceNudging([first, second], kernels, times, edges, gain=gain) as nudging,
        cldfem.BackAndForthNudging(fine, shapes, times, edges, **plain) as other,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", cldfem.CldfemWarning)  # of stopping where the paper does
        nudging.solve(counts, sweeps=sweeps)
        history = other.solve(counts)
        r = np.linspace(100, 200, 401)
        ours = [np.interp(r, *cldfem.tabulate(balance.psd)) for balance in (first, second)]
        theirs = [np.interp(r, history.radius, history.density(name, -1)) for name in GROWTH]
    return [
        np.sqrt(np.mean((np.array(x) - last(r)) ** 2) / np.mean(last(r) ** 2))
        for x in (ours, theirs)
    ]


class Loop:
    """Patches of seeds go round a vortex with a cold and a warm side, past four probes.

    With diffusion, the truth is a field on finer meshes. Without, it follows each point back along
    the flow, by Runge and Kutta, and has filaments that no coarse mesh holds.
    """

    kernel = cldfem.Spheroid(1.0, sampling="width")
    edges = np.geomspace(2, 140, 41)
    probes = ((0.5, 0.08), (0.8, 0.5), (0.5, 0.68), (0.43, 0.5))

    def __init__(self, seed, diffusivity=None, cell="triangle"):
        self.rng, self.times = np.random.default_rng(seed), np.linspace(0, 6, 49)
        self.diffusivity, self.cell = diffusivity, cell
        turn = self.rng.uniform(0, 2 * np.pi) + 2 * np.pi * np.arange(3) / 3
        away = self.rng.uniform(0.1, 0.3, 3)
        self.centres = 0.5 + np.column_stack([away * np.cos(turn), away * np.sin(turn)])
        self.medians = self.rng.permutation([17.0, 24.0, 31.0])

    def growth(self, x):
        return (9 + 16 * (x[0] - 0.5) + 12 * patch(x, (0.5, 0.5), 0.25)) / self.times[-1]

    def seeds(self, x, r):
        parts = zip(self.centres, self.medians, strict=True)
        return sum(patch(x, centre, 0.16) * bell(r, median, 4.5) for centre, median in parts)

    def truth(self, x, t):
        """The density at the points x, as a function of r that gives a row for each."""

        def back(y):
            u = 6 * y[0] * (1 - y[0]) * (1 - 2 * y[1]), -6 * y[1] * (1 - y[1]) * (1 - 2 * y[0])
            return np.array([-u[0], -u[1], self.growth(y)])

        y, h = np.array([x[0], x[1], 0 * x[0]]), t / 100
        for _ in range(100):
            a = back(y)
            b = back(y + h / 2 * a)
            c = back(y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + back(y + h * c))
        return lambda r: self.seeds(y[..., None], r - y[2, :, None])

    def _field(self, comm, n, V, **more):
        vessel = box(comm, self.cell, n)
        model = {"velocity": vortex(vessel), "growth": linear(vessel, self.growth)}
        model |= {"diffusivity": self.diffusivity, "petsc_options": DIRECT}
        if self.cell == "quadrilateral":  # the fastest liquid crosses one and a half cells
            model |= {"time_step": 1 / n, "petsc_options": {}}
        return cldfem.PopulationField(vessel, V, **model, **more)

    def _observe(self, n, x, radius):
        """The probes' expected counts, and the last density by radius and by the points x."""
        if not self.diffusivity:
            V = cldfem.radius_space(MPI.COMM_SELF, 5, 65, cells=120, spacing="linear")
            truths = [self.truth(np.array(self.probes).T, t) for t in self.times]
            each = [lambda r, f=f, p=p: f(r)[p] for f in truths for p in range(len(self.probes))]
            mean = counts_of(V, self.kernel, self.edges, each)
            return mean, self.truth(x, self.times[-1])(radius).T
        with self._field(MPI.COMM_SELF, 2 * n, radii(15), seeds=self.seeds) as fine:
            mean = self._run(fine)
            last = [np.interp(radius, *cldfem.tabulate(fine.psd_at(point))) for point in x.T]
        return mean, np.array(last).T

    def _run(self, field):
        mean = []
        with cldfem.ChordOperator(field.V, self.kernel, self.edges) as K:
            for time in self.times:
                field.advance(time)
                mean += [K.apply(field.psd_at(point)) for point in self.probes]
        return np.array(mean)

    def recover(self, n, sweeps=None, twin=False):
        """The last field's L2 error, from the counts and from the true seeds; and the result.

        For a ``twin`` the truth is the observer's own model, which leaves only the nudging's error.
        """
        with self._field(MPI.COMM_SELF, n, radii(10), seeds=self.seeds) as known:
            mean, best, places = self._run(known), known.snapshot(), known.splitting.places
            weights = np.outer(known.splitting.cells.grid.weights, places.volume)
        mean, truth = (
            (mean, best["density"]) if twin else self._observe(n, places.x, best["radius"])
        )
        scale = 10_000 / mean.sum(axis=1).mean()
        counts = self.rng.poisson(scale * mean.clip(0)).reshape(len(self.times), 4, -1)
        how = {"times": self.times, "edges": self.edges, "probes": self.probes}
        with (
            self._field(MPI.COMM_SELF, n, radii(10)) as field,
            cldfem.BalanceNudging(field, self.kernel, **how) as nudging,
        ):
            result = nudging.solve(counts, sweeps=sweeps)
            found = field.snapshot()["density"] / scale
        errors = [(weights * (psi - truth) ** 2).sum() for psi in (found, best["density"])]
        return *np.sqrt(np.array(errors) / (weights * truth**2).sum()), result
