"""What is unknown of the growth, as parameters with a prior, a misfit and an estimate.

A shape has the coefficients of a quadratic spline if its G(t) is unknown, or else perhaps the
logarithm of a factor on its rate; and then perhaps log(1 + gamma r_max), which keeps 1 + gamma r
positive. If the frames' totals are unknown, the logarithm of each pool's scale follows.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, product

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import cho_solve

from cldfem._petsc import event
from cldfem._types import Flags, Floats
from cldfem.estimation.evidence import LinearFit, Normal
from cldfem.estimation.penalty import Penalty, roughness
from cldfem.observer.characteristics import Characteristics, Growth, given_rate
from cldfem.observer.fit import Block, Calibration, LeastSquares
from cldfem.observer.frames import Response, Transport, in_runs
from cldfem.observer.shapes import Model, Shape
from cldfem.observer.state import Meshes
from cldfem.parallel import gather_rows, share, sum_over

# Standard deviations where the data say nothing. A spline's unit is the span of radii per batch.
_FACTOR, _GAMMA, _SCALE, _USUAL_RATE, _FASTEST = 0.3, 1.5, 1.0, 0.4, 10.0
_MEMORY = 2.0  # the correlation time of a rate, in batches
_TRUST, _PASSES = 1.0, 8
_STEP = 1e-5  # of the differences that give the nodes' derivatives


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


class Profile:
    """min over z of (misfit + penalty) / level, as a function of theta. Collective.

    The state enters linearly, so it is eliminated, and the Hessian is a Schur complement.

    Attributes:
        sensitivity: dz / dtheta, where the derivatives were last taken.
    """

    def __init__(
        self, problem: LeastSquares, parameters: Parameters, penalty: Penalty, level: float
    ) -> None:
        self.problem, self._parameters = problem, parameters
        self._penalty, self._level = penalty, level
        self._theta: Floats = np.empty(0)
        self._derivatives: dict[bytes, tuple[Floats, Floats]] = {}
        self._values: dict[bytes, float] = {}

    def __call__(self, theta: Floats) -> float:
        if theta.tobytes() not in self._values:
            self._solve(theta)
        return self._values[theta.tobytes()]

    def _solve(
        self, theta: Floats, blocks: list[Block] | None = None, normal: Normal | None = None
    ) -> None:
        problem, self._theta = self.problem, theta.copy()
        self._blocks = blocks or operators(problem, self._parameters, theta)
        normal = normal or problem.normal(self._blocks)
        self._z, self._factor, _ = normal.minimise(self._penalty)
        self._fitted = problem.fitted(self._blocks, self._z)
        misfit = np.sum(problem.weights * (self._fitted - problem.target) ** 2)
        self._values[theta.tobytes()] = (misfit + self._penalty(self._z)) / self._level

    def start(self, theta: Floats, blocks: list[Block], normal: Normal) -> "Profile":
        """Take over the operators and the normal equations at ``theta``."""
        self._solve(theta, blocks, normal)
        return self

    def derivatives(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return half the gradient and half the Gauss-Newton Hessian."""
        if theta.tobytes() not in self._derivatives:
            if not np.array_equal(theta, self._theta):
                self._solve(theta)
            self._derivatives = {theta.tobytes(): self._differentiate()}
        return self._derivatives[theta.tobytes()]

    def _differentiate(self) -> tuple[Floats, Floats]:
        problem, size = self.problem, len(self._theta)
        sums = np.zeros((len(self._z) + size + 1, size))
        cross, squares = sums[: len(self._z)], sums[len(self._z) : -1]
        for block, changes in zip(self._blocks, self._changes(), strict=True):
            weighted = (changes * problem.weights[block.pools, :, None]).reshape(-1, size)
            cross[block.columns] += block.operators.reshape(len(weighted), -1).T @ weighted
            squares += changes.reshape(-1, size).T @ weighted
            sums[-1] += (self._fitted - problem.target)[block.pools].ravel() @ weighted
        sums[:] = sum_over(problem.comm, sums)
        self.sensitivity = -cho_solve((self._factor, True), cross, check_finite=False)
        curvature = squares + cross.T @ self.sensitivity
        # Rounding must not leave it indefinite where the data say nothing.
        curvature = (curvature + curvature.T) / 2 + 1e-10 * np.diag(squares.diagonal())
        return sums[-1] / self._level, curvature / self._level

    def _changes(self) -> list[Floats]:
        """Return d(H z) / dtheta at a fixed z, for each block by pool and channel."""
        problem, parameters, meshes = self.problem, self._parameters, self.problem.meshes
        size = len(self._theta)
        found: list[Floats] = [np.zeros((*b.operators.shape[:2], size)) for b in self._blocks]
        for shape, own in enumerate(parameters.parts):
            paths = nearby(meshes, parameters, self._theta, shape)
            for block, (_, pools), changes in zip(self._blocks, problem.runs, found, strict=True):
                if paths:
                    z, moved = self._z[meshes.parts[shape]], [p.at(pools.times) for p in paths]
                    changes[..., own] = block.transports[shape].changes(z, moved) / _STEP
        if count := len(self._theta[parameters.scales]):
            for block, changes in zip(self._blocks, found, strict=True):
                own_scale = np.eye(count)[block.pools, None] - 1 / count
                changes[..., parameters.scales] = self._fitted[block.pools, :, None] * own_scale
        return found


def operators(problem: LeastSquares, parameters: Parameters, theta: Floats) -> list[Block]:
    """Return the operators of this rank's pools at ``theta``."""
    paths = [problem.meshes.follow(*pair) for pair in enumerate(parameters.growths(theta))]
    return problem.blocks(paths, parameters.scale(theta))


def nearby(
    meshes: Meshes, parameters: Parameters, theta: Floats, shape: int
) -> list[Characteristics]:
    """Return one shape's paths after a small step in each of its parameters."""
    others = theta + _STEP * np.eye(len(theta))[parameters.parts[shape]]
    return [meshes.follow(shape, parameters.growth(shape, other)) for other in others]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The growth, and the least-squares problem for the state at that growth.

    Attributes:
        spread: Changes of theta, one a row, whose squares sum to its covariance.
        sensitivity: The derivative of the direct fit by theta.
        score: -2 log of the evidence, up to a constant.
        freedom: The most degrees of freedom that the data determine of one spline.
        settled: Whether the search ended at a minimum.
        rival: Another growth that fits about as well, if one was found.
    """

    problem: LeastSquares
    parameters: Parameters
    theta: Floats
    blocks: list[Block]
    calibration: Calibration
    spread: Floats
    sensitivity: Floats
    score: float = 0.0
    freedom: float = 0.0
    settled: bool = True
    rival: tuple[Parameters, Floats] | None = None

    @cached_property
    def paths(self) -> list[Characteristics]:
        """Each shape's characteristics."""
        growths = self.parameters.growths(self.theta)
        return [self.problem.meshes.follow(*pair) for pair in enumerate(growths)]

    def counts(self, model: Model, z: Floats, times: Floats, used: Flags) -> tuple[Floats, Floats]:
        """Return each shape's chords in some channels, and the counts, by time. Collective."""
        mine = times[share(len(times), model.comm)]
        rows = np.zeros((len(mine), len(self.paths) + len(used)))
        with event("CLDCounts"):
            for run, shape in product(in_runs(len(mine)), range(len(self.paths))):
                if size := len(mine[run]):
                    moved, part = self.paths[shape].at(mine[run]), self.problem.meshes.parts[shape]
                    transport = Transport(
                        model.responses[shape], moved, np.arange(size), np.ones(size)
                    )
                    counts = transport.counts(z[part])
                    rows[run, shape] = counts @ used
                    rows[run, len(self.paths) :] += counts
            chords, counts = np.hsplit(gather_rows(model.comm, rows), [len(self.paths)])
        return chords.T, counts

    def shift_error(self, z: Floats, time: float) -> float:
        """Return the squared relative L2 error that theta's own adds to the PSDs at a time."""
        meshes, now, error, size = self.problem.meshes, np.array([time]), 0.0, 0.0
        # Means over cells, since a PSD may have a jump that moves.
        means = Response(meshes.seeds, np.diag(np.sqrt(np.diff(meshes.seeds))))
        for shape, part in enumerate(meshes.parts if len(self.theta) else ()):
            transport = Transport(means, self.paths[shape].at(now), np.zeros(1, int), np.ones(1))
            seen, (matrix,) = transport.operators()
            slopes = matrix @ self.sensitivity[part][seen]
            if moved := [
                path.at(now) for path in nearby(meshes, self.parameters, self.theta, shape)
            ]:
                slopes[:, self.parameters.parts[shape]] += (
                    transport.changes(z[part], moved)[0] / _STEP
                )
            error += np.sum((slopes @ self.spread.T) ** 2)
            size += np.sum((matrix @ z[part][seen]) ** 2)
        return float(error / (size or 1.0))

    def rate(self, shape: int, times: Floats) -> Floats:
        """Return one shape's G(t)."""
        return self.parameters.rate(shape, self.theta, times)

    def gamma_error(self, shape: int) -> float:
        """Return the standard error of one shape's gamma; NaN if it is given."""
        if self.parameters.shapes[shape].gamma != "fit":
            return math.nan
        error = np.linalg.norm(self.spread[:, self.parameters.parts[shape].stop - 1])
        return float(error * (self.paths[shape].growth.gamma + 1 / self.problem.meshes.bounds[1]))

    def rate_error(self, shape: int, times: Floats) -> Floats:
        """Return the standard error of one shape's G(t)."""
        rate, small = partial(self.parameters.rate, shape, times=times), 1e-3
        if shape not in self.parameters.splines:
            return np.abs(rate(self.theta)) * self.factor_error(shape)
        others = np.array([rate(self.theta + small * change) for change in self.spread])
        return np.asarray(np.linalg.norm(others - rate(self.theta), axis=0) / small)

    def factor_error(self, shape: int) -> float:
        """Return the relative standard error of the factor on a given rate; NaN if it has none."""
        if not self.parameters.has_factor(shape):
            return math.nan
        return float(np.linalg.norm(self.spread[:, self.parameters.parts[shape].start]))
