"""Batches that dissolve, cycle, grow by size or wash out, drawn at random.

The crystals are tens of thousands of weighted particles, stepped through time and struck out when
they dissolve. Their chords come from the ray caster. Nothing here uses the observers' model.
Lengths are in um and times in s.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

import cldfem
from tests import raycast
from tests.batches import LOG_EDGES, bell, log_bell, uneven

KINDS = ("growth", "transformation", "cycles", "by size", "tank", "one shape")
_SEEDS, _STEPS, _CELLS = 6000, 2400, 600


def steady(rate):
    return lambda t: np.full(np.shape(t), rate)


@dataclass(frozen=True)
class Population:
    """`rate` is G(t), `seeds` a density in r, and `births` the nucleation rate while G > 0."""

    name: str
    eta: float
    rate: Callable
    seeds: Callable = np.zeros_like
    births: Callable = np.zeros_like
    gamma: float = 0.0
    by_size: Callable | None = None  # in place of 1 + gamma r

    def speed(self, t, r):
        return self.rate(t) * (self.by_size(r) if self.by_size else 1 + self.gamma * r)


@dataclass(frozen=True)
class Run:
    populations: tuple
    radius: tuple
    times: np.ndarray
    residence: float | None = None
    chords: float = 30_000
    edges: np.ndarray = field(default_factory=LOG_EDGES.copy)

    @cached_property
    def grid(self):
        ends = np.linspace(*self.radius, _CELLS + 1)
        return (ends[1:] + ends[:-1]) / 2

    def _follow(self, population):
        """The density at each frame, from a histogram of the particles."""
        low, high = self.radius
        clock = np.union1d(np.linspace(*self.times[[0, -1]], _STEPS + 1), self.times)
        steps, middle = np.diff(clock), (clock[1:] + clock[:-1]) / 2
        start = low + (high - low) * (np.arange(_SEEDS) + 0.5) / _SEEDS
        number = population.seeds(start) * (high - low) / _SEEDS
        kept = number > 1e-7 * number.max(initial=0)
        born = population.births(middle) * steps * (population.rate(middle) > 0)
        r = np.append(start[kept], np.full(len(steps), float(low)))
        number, count, frames = np.append(number[kept], born), kept.sum(), {}
        for k, t in enumerate(clock):
            if t in self.times:
                place = (r[:count] - self.grid[0]) / (self.grid[1] - self.grid[0])
                inside = r[:count] < high
                place = np.clip(place[inside], 0, _CELLS - 1 - 1e-9)
                cell, weight = place.astype(int), number[:count][inside]
                sums = np.bincount(cell, weight * (1 + cell - place), _CELLS)
                frames[t] = sums + np.bincount(cell + 1, weight * (place - cell), _CELLS)
            if k < len(steps):
                count += 1
                step = np.append(np.full(count - 1, steps[k]), steps[k] / 2)
                half = r[:count] + step / 2 * population.speed(middle[k], r[:count])
                r[:count] += step * population.speed(middle[k], half)
                number[:count] *= (r[:count] >= low) * np.exp(-step / (self.residence or np.inf))
        return np.array([frames[t] for t in self.times]) * _CELLS / (high - low)

    @cached_property
    def _truth(self):
        densities, counts = np.array([self._follow(p) for p in self.populations]), []
        for density, kernel in zip(densities, self.kernels, strict=True):
            r = self.grid[:, None]
            response = np.diff(kernel.cdf(self.edges, r)) * kernel.weight(r)
            counts.append(density @ response * (self.grid[1] - self.grid[0]))
        scale = self.chords / np.sum(counts, axis=(0, 2)).mean()
        return scale * densities, scale * np.maximum(counts, 0), scale

    @property
    def kernels(self):
        return [cldfem.Spheroid(p.eta, sampling="width") for p in self.populations]

    @property
    def densities(self):
        """By shape, frame and radius of `grid`."""
        return self._truth[0]

    @property
    def scale(self):
        return self._truth[2]

    @property
    def present(self):
        """By shape and frame, whether it gives over 2% of the mean frame's chords."""
        return self._truth[1].sum(axis=2) > 0.02 * self.chords

    def nucleation(self, population):
        growing = population.rate(self.times) > 0
        return self.scale * population.births(self.times) * growing

    def clean(self):
        return self._truth[1].sum(axis=0)

    def poisson(self, seed):
        return np.random.default_rng(seed).poisson(self.clean() + 1e-9).astype(float)

    def cast(self, seed):
        """Counts of ray-cast chords."""
        rng, counts = np.random.default_rng(seed), 0 * self.clean()
        radius = np.concatenate([[self.radius[0]], self.grid, [self.radius[1]]])
        for population, densities in zip(self.populations, self.densities, strict=True):
            for frame in np.flatnonzero(densities.any(axis=1)):
                density = np.pad(densities[frame], 1, mode="edge")
                counts[frame] += raycast.expected_scale_counts(
                    rng, radius, density, population.eta, self.edges, "width"
                )
        return counts

    def shapes(self, known=False):
        """The shapes for an observer: with their growth, or with nothing but their habits."""
        return [
            cldfem.Shape(p.name, kernel, p.rate, gamma=p.gamma)
            if known
            else cldfem.Shape(p.name, kernel, gamma="fit" if p.gamma else 0.0)
            for p, kernel in zip(self.populations, self.kernels, strict=True)
        ]

    def space(self, comm):
        return cldfem.radius_space(comm, *self.radius, cells=200, spacing="linear")

    def solve(self, comm, counts, shapes=None, **options):
        arguments = self.space(comm), shapes or self.shapes(), self.times, self.edges
        options = {"residence_time": self.residence} | options
        with cldfem.BackAndForthNudging(*arguments, **options) as problem:
            return problem.solve(counts)

    def volume_error(self, tables, frame=-1):
        """The L1 error of the shapes' volume PSDs, from one (radius, density) for each.

        Both sides are scaled to a total volume of 1.
        """
        cubes = np.array([p.eta * self.grid**3 for p in self.populations])
        found = cubes * [np.interp(self.grid, *table) for table in tables]
        truth = cubes * self.densities[:, frame]
        return np.abs(found / found.sum() - truth / truth.sum()).sum()

    def error(self, history, frame=-1):
        names = [p.name for p in self.populations]
        return self.volume_error(
            [(history.radius, history.density(n, frame)) for n in names], frame
        )

    def number_error(self, course, frame):
        """The relative L2 error of the last number densities of a course, which are of `frame`."""
        tables = [course.density(p.name, -1) for p in self.populations]
        found = np.array([np.interp(self.grid, course.radius, table) for table in tables])
        truth = self.densities[:, frame]
        return np.linalg.norm(found - truth) / np.linalg.norm(truth)

    def growth_errors(self, history):
        """For each shape, where it is present: G's L2 error, and how often its band holds."""
        found = []
        for population, present in zip(self.populations, self.present, strict=True):
            truth = population.rate(self.times)[present]
            rate, low, high = (column[present] for column in history.growth(population.name))
            error = np.linalg.norm(rate - truth) / np.linalg.norm(truth)
            found.append((error, np.mean((low <= truth) & (truth <= high))))
        return np.array(found)


def draw(number, frames=120):
    """Batch `number` of an endless series, which takes the kinds in turn."""
    rng, kind = np.random.default_rng([2718, number]), KINDS[number % len(KINDS)]
    between, end = rng.uniform, float(rng.choice([1800, 3600, 14400]))
    first, second = rng.choice([0.5, 1.0, 1.0, 1.5]), between(3, 7)

    def seeds(low, high, height=1.0):
        median = between(low, high)
        if rng.random() < 0.5:
            return bell(median, median * between(0.15, 0.25), height)
        return log_bell(median, between(0.15, 0.25), height)

    def burst(low, high, density, distance):
        return bell(end * between(low, high), end * between(0.08, 0.18), density * distance / end)

    def positive(distance):
        """A rate that falls, rises, peaks or has a corner, and moves crystals this far."""
        a, b, x = between(0.8, 2.5), between(0.3, 0.7), np.linspace(0, 1, 201)
        form = [
            lambda s: 0.15 + np.exp(-a * s),
            lambda s: 1 + a * s,
            lambda s: 0.5 + np.exp(-(((s - b) / 0.25) ** 2)),
            lambda s: np.interp(s, [0, b, 1], [1, a, 0.6]),
        ][rng.integers(4)]
        return lambda t: distance / end * form(np.asarray(t) / end) / form(x).mean()

    residence, far, near = None, between(35, 70), between(20, 40)
    if kind == "growth":
        populations = (
            Population(
                "a", first, positive(far), seeds(40, 65), burst(0.3, 0.6, between(0, 1), far)
            ),
            Population("b", second, positive(near), seeds(22, 35, 0.7), burst(0.3, 0.6, 0.7, near)),
        )
    elif kind == "transformation":
        turn, fall = between(0.25, 0.45), between(45, 90)

        def prisms(t):
            return -fall / end * (0.25 + np.tanh((np.asarray(t) / end - turn - 0.04) / 0.15))

        populations = (
            Population("a", first, prisms, seeds(40, 60)),
            Population("b", second, positive(1.5 * near), births=burst(0.2, 0.4, 1.5, 1.5 * near)),
        )
    elif kind == "cycles":
        cycles, swing, bias = rng.integers(2, 4), between(90, 150), between(0.2, 0.4)

        def rate(t):
            return swing / end * (bias + np.sin(2 * np.pi * cycles * np.asarray(t) / end))

        density = between(0.4, 1.2)

        def births(t):
            return density * np.maximum(rate(t), 0) ** 2 * end / swing

        populations = (Population("a", between(1, 4), rate, seeds(35, 55), births),)
    elif kind == "by size":
        gamma, far = between(0.004, 0.015), 0.7 * far
        nuclei = burst(0.3, 0.6, 1.0, far)
        populations = (Population("a", between(1, 4), positive(far), seeds(25, 45), nuclei, gamma),)
    elif kind == "tank":
        residence, far, phase = end / between(2.5, 4), 1.6 * far, between(0, 6)

        def births(t):
            return far / end * (1 + 0.4 * np.sin(phase + 7 * np.asarray(t) / end))

        populations = (Population("a", between(1, 4), positive(far), seeds(25, 45), births),)
    else:
        nuclei = burst(0.2, 0.6, between(0.5, 3), far)
        populations = (Population("a", between(0.3, 5), positive(far), seeds(20, 50), nuclei),)
    times = uneven(frames, 0, end) if rng.random() < 0.5 else np.linspace(0, end, frames)
    return Run(populations, (rng.choice([2.0, 5.0]), between(210, 280)), times, residence)
