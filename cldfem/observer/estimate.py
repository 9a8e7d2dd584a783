"""A growth that fits, with the direct fit there, and the errors of both."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np

from cldfem._petsc import event
from cldfem._types import Flags, Floats
from cldfem.observer.characteristics import Characteristics
from cldfem.observer.fit import Block, Calibration, LeastSquares
from cldfem.observer.frames import in_runs
from cldfem.observer.growth import Parameters
from cldfem.observer.profile import STEP, nearby
from cldfem.observer.shapes import Model
from cldfem.observer.transport import Response, Transport
from cldfem.parallel import gather_rows, share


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
        return self.problem.meshes.paths(self.parameters.growths(self.theta))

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
                    transport.changes(z[part], moved)[0] / STEP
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
