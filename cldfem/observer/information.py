"""All that past frames say of the crystals present, in storage that does not grow."""

from dataclasses import replace

import numpy as np

from cldfem._types import Floats
from cldfem.observer.domain import Domain, graded, joined
from cldfem.observer.doubts import judge_split
from cldfem.observer.frames import Block
from cldfem.observer.normal import Factor, Normal
from cldfem.observer.penalty import Penalty, Pilot, fit_even

_EVEN_PASSES, _SHAPED_PASSES = 6, 5
_YOUNG = 3  # nodes past r_min that the frames have hardly seen


def first_domain(bounds: tuple[float, float], shapes: int, cells: int) -> Domain:
    """Return nodes for the seeds, and for the nuclei of one radius range's worth of growth."""
    nodes = joined(_reserve(bounds, cells), graded(*bounds, cells))
    return Domain(bounds, (nodes,) * shapes, np.zeros((shapes, 1)))


def _reserve(bounds: tuple[float, float], cells: int) -> Floats:
    return np.linspace(2 * bounds[0] - bounds[1], bounds[0], cells + 1)


def renewed(domain: Domain, shape: int) -> Domain:
    """Return the domain once a shape has grown by the whole radius range.

    Its seeds have all left, its nuclei take their place, and a new reserve of nuclei follows.
    """
    nodes, shifts, cells = list(domain.nodes), domain.shifts.copy(), domain.cells
    nodes[shape] = joined(_reserve(domain.bounds, cells), np.linspace(*domain.bounds, cells + 1))
    shifts[shape] -= domain.bounds[1] - domain.bounds[0]
    return Domain(domain.bounds, tuple(nodes), shifts)


class Information:
    """The normal equations of the frames so far, and the penalty chosen for them. One rank.

    Attributes:
        penalty: The smoothing term; None before the first ``tune``.
    """

    def __init__(self, size: int) -> None:
        self._normal, self._count = Normal(np.zeros((size, size)), np.zeros(size), 0.0), 0.0
        self.penalty: Penalty | None = None
        self._noise_level = 1.0

    @property
    def has_signal(self) -> bool:
        """Whether some crystal in the radius range could explain some of the counts."""
        return bool(self._normal.right.max() > 0)

    def add(self, block: Block, count: float) -> None:
        """Take in one frame's weighted equations, of which ``count`` carry noise."""
        self._normal.add(block)
        self._count += count

    def precision(self) -> Floats:
        """Return the inverse of the state's covariance."""
        assert self.penalty is not None
        return self.penalty.added_to(self._normal.matrix) / self._noise_level

    def gain(self, block: Block) -> Floats:
        """Return P^-1 H', with which one implicit Euler step takes in the frame exactly."""
        with Factor(self.precision()) as factor:
            spread = factor.inverse_root
        return spread @ (block.matrix @ spread[block.columns]).T / self._noise_level

    def tune(self, domain: Domain) -> tuple[Floats, bool, float]:
        """Choose the penalty anew.

        Returns:
            The state that goes with it, whether the split is open, and the expected error.
        """
        normal, count = self._normal, max(self._count, 1.0)
        start = Penalty.initial(domain.roughness(), normal)
        even = fit_even(normal, count, start, domain, _EVEN_PASSES)
        # An envelope of zero would shut out the crystals that are yet to be born.
        spacing = (domain.bounds[1] - domain.bounds[0]) / domain.cells
        radius = np.concatenate([nodes + shift[0] for _, nodes, shift in domain])
        unborn, pilot = radius < domain.bounds[0] + _YOUNG * spacing, even
        for _ in range(_SHAPED_PASSES):
            penalty = pilot.shaped_penalty(domain, even)
            delta = np.where(unborn, even.penalty.delta, penalty.delta)
            hold = np.where(unborn, even.penalty.hold, penalty.hold)
            pilot = Pilot(normal, replace(penalty, delta=delta, hold=hold), count)
        self.penalty, self._noise_level = pilot.penalty, pilot.noise_level
        return pilot.state, *judge_split(pilot, even, domain)

    def forget(self, nuclei: slice, seeds: slice) -> None:
        """Integrate out seeds that have left, and move the nuclei into their place."""
        matrix, right = self._normal.matrix, self._normal.right
        if self.penalty is not None:
            with Factor(self.penalty.added_to(matrix)[seeds, seeds].copy()) as factor:
                spread = factor.inverse_root
            coupling, own = matrix[:, seeds] @ spread, right[seeds] @ spread
            matrix -= coupling @ coupling.T
            right -= coupling @ own
            self._normal.total -= float(own @ own)
        for array in (matrix, matrix.T, right):
            array[seeds] = array[nuclei]
            array[nuclei] = 0.0
