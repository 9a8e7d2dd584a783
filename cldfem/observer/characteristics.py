"""The characteristics of dpsi/dt + d(G psi)/dr = -psi / tau, along which the nodes move.

A crystal is labelled by where it began: a seed by its first radius, a nucleus by its time of birth.
A P1 function of the label is, at any time, a P1 density on the nodes that have moved.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cldfem._types import Floats
from cldfem.balance.growth import GrowthLaw
from cldfem.errors import InputError

if TYPE_CHECKING:
    from cldfem.observer.shapes import Shape

_FIELD_RADII = 129


@dataclass(frozen=True, eq=False)
class Growth:
    """One shape's growth, tabulated on a clock.

    Attributes:
        clock: Ascending times, from the start of the batch to its end.
        distance: S, the integral of G(t) up to each of them. For a rate G(t, r), that at r_min.
        gamma: The rate is G(t) (1 + gamma r).
        field: For a rate G(t, r) instead, its integral up to each time, one row a time, at evenly
            spaced radii from r_min to r_max.
    """

    clock: Floats
    distance: Floats
    gamma: float = 0.0
    field: Floats | None = None

    @classmethod
    def of(cls, shape: "Shape", clock: Floats, bounds: tuple[float, float]) -> "Growth":
        """Tabulate what is given of a shape's growth. An unknown rate or gamma is left at 0."""
        gamma = 0.0 if shape.gamma == "fit" else float(shape.gamma)
        if shape.growth is None:
            return cls(clock, np.zeros(len(clock)), gamma)
        if isinstance(shape.growth, GrowthLaw):
            shape.growth.check_covers(clock, f"the growth table of shape {shape.name!r}")
            return cls(clock, shape.growth.distance(clock[0], clock), gamma)
        steps, radius = np.diff(clock), np.linspace(*bounds, _FIELD_RADII)
        gauss = (clock[:-1] + steps * (1 + x / np.sqrt(3)) / 2 for x in (-1, 1))
        rates = sum(given_rate(shape, times, radius) for times in gauss) / 2
        field = np.vstack([0 * radius, np.cumsum(rates * steps[:, None], axis=0)])
        return cls(clock, field[:, 0], 0.0, field)

    def at(self, times: Floats) -> Floats:
        """Return S at these times."""
        return np.asarray(np.interp(times, self.clock, self.distance))

    def faster(self, factor: float) -> "Growth":
        """Return the growth at ``factor`` times the rate."""
        field = None if self.field is None else factor * self.field
        return replace(self, distance=factor * self.distance, field=field)

    def then(self, later: "Growth") -> "Growth":
        """Return this growth followed by another, whose clock starts where this one ends."""
        table = np.vstack([self._table, self._table[-1] + later._table[1:] - later._table[0]])
        return self._with(np.append(self.clock, later.clock[1:]), table)

    def on(self, clock: Floats) -> "Growth":
        """Return the growth on another clock. Beyond the end it goes on at its last rate."""
        if len(self.clock) == 1:
            return self._with(clock, self._table.repeat(len(clock), axis=0))
        step = np.clip(np.searchsorted(self.clock, clock, side="right"), 1, len(self.clock) - 1)
        share = (clock - self.clock[step - 1]) / np.diff(self.clock)[step - 1]
        before, after = self._table[step - 1], self._table[step]
        return self._with(clock, before + share[:, None] * (after - before))

    @property
    def _table(self) -> Floats:
        return self.distance[:, None] if self.field is None else self.field

    def _with(self, clock: Floats, table: Floats) -> "Growth":
        return Growth(clock, table[:, 0], self.gamma, None if self.field is None else table)

    def travel(self, bounds: tuple[float, float]) -> Floats:
        """Return how far a typical crystal has gone by each time of the clock, forth or back."""
        steps = np.abs(np.diff(self._table, axis=0)).mean(axis=1)
        return np.append(0.0, np.cumsum(steps)) * (1 + self.gamma * sum(bounds) / 2)

    def turns(self) -> tuple[Floats, Floats]:
        """Return the times at which dissolution ends, and those at which it begins."""
        falls, inner = self.distance[1:] < self.distance[:-1], self.clock[1:-1]
        return inner[falls[:-1] & ~falls[1:]], inner[falls[1:] & ~falls[:-1]]


def given_rate(shape: "Shape", times: Floats, radius: Floats) -> Floats:
    """Return the user's G(t, r), one row a time."""
    rates = np.empty((len(times), len(radius)))
    for row, time in zip(rates, times.tolist(), strict=True):
        found = np.asarray(shape.growth(time, radius.copy()), dtype=float)
        if found.shape not in ((), (1,), radius.shape):
            raise InputError(f"shape {shape.name!r}: G(t, r) must give one rate for each radius")
        row[:] = found
        if not np.isfinite(row).all():
            raise InputError(f"shape {shape.name!r}: the growth is not finite at time {time:g}")
    return rates


@dataclass(frozen=True, eq=False)
class Moved:
    """The nodes of one shape at several times, one row a time.

    Attributes:
        radius: Where each node is: the nuclei from the last to the first, and then the seeds.
        factor: By how much stretching and washout have changed the density at it.
        lower: From which radius each cell holds crystals. The rest is unborn, or has dissolved.
        upper: Up to which radius. A cell is empty unless this is the larger.
    """

    radius: Floats
    factor: Floats
    lower: Floats
    upper: Floats

    def density(self, z: Floats, radius: Floats) -> Floats:
        """Return the density at ascending radii, one row a time, for the nodal values ``z``."""
        time, cell = np.nonzero(self.upper > self.lower)
        first = np.searchsorted(radius, self.lower[time, cell])
        owner, point = runs(first, np.searchsorted(radius, self.upper[time, cell], side="right"))
        time, values = time[owner], (self.factor * z).ravel()
        node, x = time * len(z) + cell[owner], self.radius.ravel()
        share = (radius[point] - x[node]) / (x[node + 1] - x[node])
        density = np.zeros((len(self.radius), len(radius)))
        density[time, point] = (1 - share) * values[node] + share * values[node + 1]
        return density

    def weights(self) -> Floats:
        """Return nodal weights for the integral of the squared density, one row a time."""
        half = np.pad(np.maximum(self.upper - self.lower, 0) / 2, [(0, 0), (1, 1)])
        return (half[:, 1:] + half[:, :-1]) * self.factor**2


def runs(first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every pair of i and an integer from ``first[i]`` up to ``stop[i]``."""
    count = stop - first
    owner = np.repeat(np.arange(len(count)), count)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(count))[owner]


class Characteristics:
    """The paths of one shape's nodes.

    Before its birth a node lies below r_min, as on the paper's extended domain. A crystal that has
    been below r_min since its birth has dissolved for good.

    Args:
        growth: The shape's growth.
        births: The ascending nodes of the time mesh, from the start of the batch.
        seeds: The ascending nodes of the radius mesh, from r_min to r_max.
        residence: The residence time tau, or None for a closed vessel.
    """

    def __init__(
        self, growth: Growth, births: Floats, seeds: Floats, residence: float | None
    ) -> None:
        self.growth, self._residence, self._bounds = growth, residence, (seeds[0], seeds[-1])
        self._born = np.append(births[::-1], np.full(len(seeds), births[0]))
        self._origin = np.append(np.full(len(births), seeds[0]), seeds)
        self._offset, self._turns = growth.at(self._born), growth.turns()[0]

    def at(self, times: Floats) -> Moved:
        """Return the nodes at these times."""
        radius, exponent = self._follow(times)
        if self._residence is not None:
            exponent = exponent - np.maximum((times[:, None] - self._born) / self._residence, -3)
        lower, width = radius[:, :-1], radius[:, 1:] - radius[:, :-1]
        if len(self._turns):
            lower = lower + self._dissolved[self._turns.searchsorted(times)] * width
        lower, upper = (
            np.minimum(np.maximum(x, self._bounds[0]), self._bounds[1])
            for x in (lower, radius[:, 1:])
        )
        upper = np.where((times[:, None] >= self._born[1:]) & (width > 0), upper, lower)
        return Moved(radius, np.full(radius.shape, np.exp(exponent)), lower, upper)

    @cached_property
    def _dissolved(self) -> Floats:
        """The share of each cell that is gone after none, one and more spells of dissolution."""
        radius = self._follow(self._turns)[0]
        width, depth = np.diff(radius), self._bounds[0] - radius[:, :-1]
        share = np.divide(depth, width, out=(depth > 0) * 1.0, where=width > np.abs(depth))
        share = np.maximum(share, 0) * (self._turns[:, None] >= self._born[:-1])
        return np.maximum.accumulate(np.vstack([np.zeros(share.shape[1]), share]))

    def _follow(self, times: Floats) -> tuple[Floats, Floats | float]:
        """Return the nodes' radii, and the logarithm of their compression."""
        growth = self.growth
        if growth.field is not None:
            place = np.interp(times, growth.clock, np.arange(len(growth.clock)))
            step = np.minimum(place.astype(int), len(growth.clock) - 2)
            before, after = self._traced[:, step], self._traced[:, step + 1]
            radius, exponent = before + (place - step)[:, None] * (after - before)
            return radius, exponent
        grown = growth.at(times)[:, None] - self._offset
        if growth.gamma == 0:
            return self._origin + grown, 0.0
        stretch = np.clip(growth.gamma * grown, -50, 50)
        return self._origin + (1 / growth.gamma + self._origin) * np.expm1(stretch), -stretch

    @cached_property
    def _traced(self) -> Floats:
        """What ``_follow`` gives at every time of the clock, for G(t, r), by the midpoint rule."""
        assert self.growth.field is not None
        clock, field = self.growth.clock, np.diff(self.growth.field, axis=0)
        grid = np.linspace(*self._bounds, field.shape[1])
        slopes = np.gradient(field, grid, axis=1)
        table = np.zeros((2, len(clock), len(self._born)))
        table[0, 0] = self._origin - self._offset + self.growth.distance[0]
        for k, (steps, slope) in enumerate(zip(field, slopes, strict=True)):
            radius = table[0, k]
            middle = radius + np.interp(radius, grid, steps) / 2
            middle[self._born >= clock[k + 1]] = -np.inf
            table[0, k + 1] = radius + np.interp(middle, grid, steps)
            table[1, k + 1] = table[1, k] - np.interp(middle, grid, slope, left=0, right=0)
        return table
