"""The misfit as a function of the growth alone, with the state eliminated."""

import numpy as np
from scipy.linalg import cho_solve

from cldfem._types import Floats
from cldfem.estimation.evidence import Normal
from cldfem.estimation.penalty import Penalty
from cldfem.observer.characteristics import Characteristics
from cldfem.observer.fit import Block, LeastSquares
from cldfem.observer.growth import Parameters
from cldfem.observer.state import Meshes
from cldfem.parallel import sum_over

STEP = 1e-5  # of the differences that give the nodes' derivatives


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
                    changes[..., own] = block.transports[shape].changes(z, moved) / STEP
        if count := len(self._theta[parameters.scales]):
            for block, changes in zip(self._blocks, found, strict=True):
                own_scale = np.eye(count)[block.pools, None] - 1 / count
                changes[..., parameters.scales] = self._fitted[block.pools, :, None] * own_scale
        return found


def operators(problem: LeastSquares, parameters: Parameters, theta: Floats) -> list[Block]:
    """Return the operators of this rank's pools at ``theta``."""
    paths = problem.meshes.paths(parameters.growths(theta))
    return problem.blocks(paths, parameters.scale(theta))


def nearby(
    meshes: Meshes, parameters: Parameters, theta: Floats, shape: int
) -> list[Characteristics]:
    """Return one shape's paths after a small step in each of its parameters."""
    others = theta + STEP * np.eye(len(theta))[parameters.parts[shape]]
    return [meshes.follow(shape, parameters.growth(shape, other)) for other in others]
