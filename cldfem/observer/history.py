"""The estimate of a batch: every shape's PSD at every frame, and what follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)

# isort: split
from dolfinx import fem

from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.observer.domain import Domain
from cldfem.observer.doubts import Doubt
from cldfem.observer.shapes import Shape, index_of
from cldfem.psd import spaces, statistics

_FRAMES_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class Course:
    """The PSDs that follow from one state. Only ``psd`` is collective.

    All frames share the state, so a PSD is made when it is asked for. Densities are in the units
    of the counts: the chord operator maps them to the fitted CLD.

    Attributes:
        V: The space of the functions that ``psd`` returns.
        shapes: The shapes, with the growth rates as given.
        times: The frames' times.
        radius: The ascending radii of ``density``, from r_min to r_max.
        growth_factors: By name, the factor on the given growth rate; 1 unless it was fitted.
    """

    V: fem.FunctionSpace
    shapes: Sequence[Shape]
    times: Floats
    radius: Floats = field(repr=False)
    growth_factors: dict[str, float]
    _domain: Domain = field(repr=False)
    _state: Floats = field(repr=False)

    def psd(self, name: str, frame: int = -1) -> fem.Function:
        """Return a new function in ``V``: one shape's number density at one frame. Collective."""
        if not -len(self.times) <= frame < len(self.times):
            raise InputError(f"there is no frame {frame}; the batch has {len(self.times)}")
        shape, radius = index_of(self.shapes, name), spaces.dof_radii(self.V)
        values = self._domain.density(self._state, shape, frame, radius)
        return spaces.function_from(self.V, values, name)

    def density(self, name: str, frames: int | slice = slice(None)) -> Floats:
        """Return one shape's number density at ``radius``, with a row for each of the frames."""
        return self._domain.density(self._state, index_of(self.shapes, name), frames, self.radius)

    def sizes(self, name: str) -> dict[str, Floats]:
        """Return the sizes of ``cldfem.sizes`` at every frame; NaN where there are no crystals."""
        factor = self.shapes[index_of(self.shapes, name)].kernel.volume_factor
        parts = [statistics.table_sizes(self.radius, d, factor) for d in self._positive(name)]
        return {size: np.concatenate([part[size] for part in parts]) for size in parts[0]}

    def volume_share(self, name: str) -> Floats:
        """Return one shape's share of the crystals' volume at every frame."""
        total = self._volumes.sum(axis=0)
        own = self._volumes[index_of(self.shapes, name)]
        return np.divide(own, total, out=np.full_like(own, np.nan), where=total > 0)

    def nucleation(self, name: str) -> Floats:
        """Return the nucleation rate G(t) psi(t, r_min) at every frame."""
        shape = index_of(self.shapes, name)
        inflow = self._domain.density(self._state, shape, slice(None), self.radius[:1])[:, 0]
        return self.growth_factors[name] * self.shapes[shape].growth.rate(self.times) * inflow

    @cached_property
    def _volumes(self) -> Floats:
        cubes = statistics.nodal_weights(self.radius, 3)
        return np.array(
            [
                s.kernel.volume_factor * np.concatenate([d @ cubes for d in self._positive(s.name)])
                for s in self.shapes
            ]
        )

    def _positive(self, name: str) -> list[Floats]:
        """Return the density in runs of frames, without what is negative or mere rounding."""
        own = self._state[self._domain.parts[index_of(self.shapes, name)]]
        nothing = max(1e-6 * own.max(), 1e-9 * self._state.max())
        starts = range(0, len(self.times), _FRAMES_AT_ONCE)
        runs = (self.density(name, slice(k, k + _FRAMES_AT_ONCE)) for k in starts)
        return [np.maximum(run, 0) * (run.max(axis=1, keepdims=True) > nothing) for run in runs]


@dataclass(frozen=True, eq=False)
class History(Course):
    """What ``BackAndForthNudging.solve`` returns, the same on every rank.

    Attributes:
        fitted: The fitted counts, frames by channels.
        used: Which of the counts were fitted, frames by channels.
        misfit: The sum of absolute residuals over the sum of counts, of those used.
        residuals: After each sweep, the residual of z = U z + b relative to the first. For
            ``batch``, that of the optimality conditions at each Newton step.
        converged: False if the sweeps stopped at their limit.
        noise_level: The variance over the mean for ``counts``, the variance for ``gaussian``.
        delta: By name, the weight of the penalty where the shape's density peaks.
        gain: The gain of ``plain``, else None.
        expected_error: The relative L2 error that the noise leads one to expect of the last PSDs.
            Unless the growth rates were fitted, it takes them as exact.
        growth_errors: By name, the relative standard error of a fitted growth factor.

    A number that the method does not give is NaN.
    """

    fitted: Floats = field(repr=False)
    used: Flags = field(repr=False)
    misfit: float
    residuals: Floats = field(repr=False)
    converged: bool
    noise_level: float
    delta: dict[str, float]
    gain: float | None
    expected_error: float
    growth_errors: dict[str, float]
    _iterates: Sequence[Floats] = field(repr=False)
    _doubts: Sequence[Doubt] = field(repr=False)

    @property
    def warnings(self) -> list[str]:
        """The sentences that were issued as ``CldfemWarning``."""
        return [doubt.message for doubt in self._doubts if doubt.message]

    def status(self, name: str) -> list[str]:
        """Return for each frame "ok", or the names of the doubts joined by ";"."""
        shape, size = index_of(self.shapes, name), (len(self.shapes), len(self.times))
        names: list[dict[str, None]] = [{} for _ in self.times]
        for doubt in self._doubts:
            for frame in np.flatnonzero(np.broadcast_to(doubt.where, size)[shape]):
                names[frame][doubt.status] = None
        return [";".join(found) or "ok" for found in names]

    def after(self, sweeps: int) -> Course:
        """Return the PSDs as they were after this many sweeps; before the last, merely clipped."""
        if not 1 <= sweeps <= len(self._iterates):
            raise InputError(f"sweeps must be from 1 to {len(self._iterates)}, not {sweeps}")
        own = {name: getattr(self, name) for name in Course.__dataclass_fields__}
        return replace(Course(**own), _state=self._iterates[sweeps - 1])
