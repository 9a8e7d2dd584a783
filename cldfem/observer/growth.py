"""What is unknown of the growth, as parameters with a prior.

A shape has the coefficients of a quadratic spline if its G(t) is unknown, or else perhaps the
logarithm of a factor on its rate; and then perhaps log(1 + gamma r_max), which keeps 1 + gamma r
positive. If the frames' totals are unknown, the logarithm of each pool's scale follows.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cldfem._types import Floats
from cldfem.estimation.evidence import LinearFit, Normal
from cldfem.estimation.penalty import Penalty, roughness
from cldfem.observer.characteristics import Growth, given_rate
from cldfem.observer.shapes import Shape

# Standard deviations where the data say nothing. A spline's unit is the span of radii per batch.
_FACTOR, _GAMMA, _SCALE, _USUAL_RATE, _FASTEST = 0.3, 1.5, 1.0, 0.4, 10.0
_MEMORY = 2.0  # the correlation time of a rate, in batches
_TRUST, _PASSES = 1.0, 8


def spline(x: Floats, size: int) -> Floats:
    """Return ``size`` even quadratic B-splines on [0, 1] at x, one column each."""
    u = np.abs(x[:, None] * (size - 2) + 0.5 - np.arange(size))
    return np.where(u < 0.5, 0.75 - u**2, np.maximum(1.5 - u, 0) ** 2 / 2)


class Parameters:
    """The map from a vector theta to every shape's growth, and to the pools' scales.

    Args:
        shapes: The shapes.
        given: What is given of their growth, all on one clock.
        bounds: r_min and r_max.
        top: About the largest radius that crystals reach, which gives the splines their unit.
        factors: Whether each given rate has an unknown factor.
        coefficients: The size of each spline.
        scaled: The times of the pools, if each has an unknown scale.

    Attributes:
        parts: Where each shape's parameters are in theta.
        splines: By shape, where its spline's are, if it has one.
        scales: Where those of the scales are.
    """

    def __init__(
        self,
        shapes: Sequence[Shape],
        given: Sequence[Growth],
        bounds: tuple[float, float],
        top: float,
        factors: bool,
        coefficients: int = 0,
        scaled: Floats | None = None,
    ) -> None:
        self.shapes, self.given, self._bounds, self._factors = shapes, given, bounds, factors
        self._top = top
        self.coefficients, self._scaled = coefficients, np.empty(0) if scaled is None else scaled
        self.parts, self.splines, deviations = [], {}, list[float]()
        for index, shape in enumerate(shapes):
            start = len(deviations)
            if shape.growth is None:
                self.splines[index] = slice(start, start + coefficients)
            deviations += [_FASTEST] * coefficients if shape.growth is None else [_FACTOR] * factors
            deviations += [_GAMMA] * (shape.gamma == "fit")
            self.parts.append(slice(start, len(deviations)))
        self.scales = slice(len(deviations), len(deviations) + len(self._scaled))
        self.size = self.scales.stop
        self._hold = np.append(deviations, np.full(len(self._scaled), _SCALE)) ** -2.0
        self._clock = clock = given[0].clock
        if self.splines:
            x = (clock - clock[0]) / np.ptp(clock)
            steps = np.diff(x)[:, None] * spline((x[1:] + x[:-1]) / 2, coefficients)
            self._integrals = np.vstack([0 * steps[0], np.cumsum(steps, axis=0)])

    def growth(self, shape: int, theta: Floats) -> Growth:
        """Return one shape's growth."""
        growth, own = self.given[shape], theta[self.parts[shape]]
        if self.shapes[shape].gamma == "fit":
            growth = replace(growth, gamma=math.expm1(np.clip(own[-1], -8, 8)) / self._bounds[1])
        if shape in self.splines:
            distance = self._integrals @ theta[self.splines[shape]]
            return replace(growth, distance=self._unit(growth.gamma) * distance)
        return growth.faster(self.factor(shape, theta))

    def updated(self, given: Sequence[Growth]) -> "Parameters":
        """Return the same parameters, with newer records of the rates that are given."""
        other = copy(self)
        other.given = [self.given[k] if k in self.splines else new for k, new in enumerate(given)]
        return other

    def growths(self, theta: Floats) -> list[Growth]:
        """Return every shape's growth."""
        return [self.growth(shape, theta) for shape in range(len(self.shapes))]

    def has_factor(self, shape: int) -> bool:
        """Say whether a shape has a given rate with an unknown factor."""
        return self._factors and shape not in self.splines

    def factor(self, shape: int, theta: Floats) -> float:
        """Return the factor on a shape's given rate."""
        if self.has_factor(shape):
            return math.exp(min(theta[self.parts[shape].start], 8))
        return 1.0

    def rate(self, shape: int, theta: Floats, times: Floats) -> Floats:
        """Return one shape's G(t); for a rate G(t, r), that at r_min."""
        if shape not in self.splines:
            own, r_min = self.shapes[shape], np.array(self._bounds[:1])
            by_size = self.given[shape].field is not None
            given = given_rate(own, times, r_min)[:, 0] if by_size else own.growth.rate(times)
            return self.factor(shape, theta) * given
        duration = np.ptp(self._clock)
        basis = spline(np.clip((times - self._clock[0]) / duration, 0, 1), self.coefficients)
        unit = self._unit(self.growth(shape, theta).gamma) / duration
        return np.asarray(unit * basis @ theta[self.splines[shape]])

    def _unit(self, gamma: float) -> float:
        # A spline gives the rate at a middling radius, which the data fix whatever gamma is.
        return (self._top - self._bounds[0]) / (1 + gamma * (self._bounds[0] + self._top) / 3)

    def scale(self, theta: Floats) -> Floats | None:
        """Return each pool's scale. Their geometric mean is 1, since nothing else would fix it."""
        logs = theta[self.scales]
        return np.exp(np.clip(logs - logs.mean(), -20, 20)) if len(logs) else None

    def constant(self, rates: ArrayLike) -> Floats:
        """Return the theta at which the splines, in order, have these constant values."""
        theta = np.zeros(self.size)
        for part, rate in zip(
            self.splines.values(), np.resize(rates, len(self.splines)), strict=True
        ):
            theta[part] = rate
        return theta

    def swapped(self, theta: Floats) -> list[Floats]:
        """Return theta with two shapes' splines exchanged, for every pair."""
        swaps = []
        for first, second in combinations(self.splines.values(), 2):
            swaps.append(theta.copy())
            swaps[-1][first], swaps[-1][second] = theta[second], theta[first]
        return swaps

    def like(self, other: "Parameters", theta: Floats) -> Floats:
        """Return the theta that is nearest to one of other splines, pools or times."""
        mine, x = np.zeros(self.size), np.linspace(0, 1, 4 * self.coefficients)
        duration = np.ptp(self._clock)
        for shape, part in enumerate(self.parts):
            own = theta[other.parts[shape]]
            if shape in self.splines:
                rates = other.rate(shape, theta, self._clock[0] + duration * x)
                rates *= duration / self._unit(other.growth(shape, theta).gamma)
                coefficients = np.linalg.lstsq(spline(x, self.coefficients), rates, rcond=None)[0]
                own = np.append(coefficients, own[other.coefficients :])
            mine[part] = own
        if len(self._scaled):
            mine[self.scales] = np.interp(self._scaled, other._scaled, theta[other.scales])
        return mine

    def prior(self, deltas: Floats | None = None) -> Penalty:
        """Return the prior, with one delta on the roughness of each spline."""
        delta = np.zeros(self.size)
        for index, part in enumerate(self.splines.values()):
            delta[part] = _usual_delta() if deltas is None else deltas[index]
        return Penalty(self._rows, delta, self._hold)

    @cached_property
    def _rows(self) -> sparse.csr_matrix:
        rows = np.zeros((self.size, self.size))
        for part in self.splines.values():
            nodes = np.arange(self.coefficients) / (self.coefficients - 2)
            rows[part, part] = roughness([nodes], _MEMORY).toarray()
        return sparse.csr_matrix(rows)

    def deltas(self, prior: Penalty) -> Floats:
        """Return each spline's delta."""
        return np.array([prior.delta[part.start] for part in self.splines.values()])

    def likeliest(
        self, prior: Penalty, theta: Floats, slope: Floats, curvature: Floats
    ) -> LinearFit:
        """Choose how much each G(t) may bend, from half the misfit's derivatives at ``theta``."""
        normal = Normal(curvature, curvature @ theta - slope, 0.0, 1.0)
        fit = LinearFit(normal, prior, 1.0)
        for _ in range(_PASSES if self.splines else 0):
            delta = prior.delta.copy()
            for part in self.splines.values():
                delta[part] = fit.likelier_delta(part, 1.0, _usual_delta(), _TRUST)
            fit = LinearFit(normal, replace(prior, delta=delta), 1.0)
        return fit


def _usual_delta() -> float:
    return _MEMORY**3 / (4 * _USUAL_RATE**2)
