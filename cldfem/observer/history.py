"""The estimate of a batch: every shape's PSD at every frame, and what follows from it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)

# isort: split
from dolfinx import fem

from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.observer import diagnostics
from cldfem.observer.characteristics import Characteristics
from cldfem.observer.diagnostics import Diagnosis
from cldfem.observer.estimate import Estimate
from cldfem.observer.frames import Frames, in_runs
from cldfem.observer.observability import MOST_CONFUSION, assess, find_twins
from cldfem.observer.shapes import Model, Shape, index_of
from cldfem.observer.smoothing import without_strays
from cldfem.observer.state import Meshes, State
from cldfem.observer.sweep import Iterates
from cldfem.probe.trust import allow_for_calibration
from cldfem.psd import spaces, statistics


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
    _meshes: Meshes = field(repr=False)
    _paths: Sequence[Characteristics] = field(repr=False)
    _rates: Floats = field(repr=False)  # by shape: G(t) at the frames, and its standard error
    _seen: Sequence[Flags] = field(repr=False)
    _state: Floats = field(repr=False)

    def psd(self, name: str, frame: int = -1) -> fem.Function:
        """Return a new function in ``V``: one shape's number density at one frame. Collective."""
        if not -len(self.times) <= frame < len(self.times):
            raise InputError(f"there is no frame {frame}; the batch has {len(self.times)}")
        radius = np.clip(spaces.dof_radii(self.V), *self._meshes.bounds)
        radius, place = np.unique(radius, return_inverse=True)
        return spaces.function_from(self.V, self._density(name, frame, radius)[place], name)

    def density(self, name: str, frames: int | slice = slice(None)) -> Floats:
        """Return one shape's number density at ``radius``, with a row for each of the frames."""
        return self._density(name, frames, self.radius)

    def _density(self, name: str, frames: int | slice, radius: Floats) -> Floats:
        shape, times = index_of(self.shapes, name), np.atleast_1d(self.times[frames])
        own, path = self._state[self._meshes.parts[shape]], self._paths[shape]
        rows = [path.at(times[run]).density(own, radius) for run in in_runs(len(times))]
        return np.concatenate(rows).reshape(*np.shape(self.times[frames]), len(radius))

    def sizes(self, name: str) -> dict[str, Floats]:
        """Return the sizes of ``cldfem.sizes`` at every frame; NaN where there are no crystals.

        Radii that no fitted channel sees count for nothing, here and in ``volume_share``.
        """
        table = self._summaries[index_of(self.shapes, name)]
        return {size: values.copy() for size, values in table.items() if size != "volume"}

    def volume_share(self, name: str) -> Floats:
        """Return one shape's share of the crystals' volume at every frame."""
        total = sum(table["volume"] for table in self._summaries)
        own = self._summaries[index_of(self.shapes, name)]["volume"]
        return np.divide(own, total, out=np.full_like(own, np.nan), where=total > 0)

    def growth(self, name: str) -> tuple[Floats, Floats, Floats]:
        """Return G(t) at every frame, and the ends of its 95% band, which are NaN if it was given.

        For a given rate G(t, r), it is that at r_min.
        """
        rate, error = self._rates[index_of(self.shapes, name)]
        return rate.copy(), rate - 1.96 * error, rate + 1.96 * error

    def nucleation(self, name: str) -> Floats:
        """Return the nucleation rate G(t, r_min) psi(t, r_min) at every frame; 0 unless G > 0."""
        shape, meshes = index_of(self.shapes, name), self._meshes
        growth, inflow = self._paths[shape].growth, self._state[meshes.pieces[2 * shape]][::-1]
        # The inflow is linear in the distance grown, from one node to the next.
        travel = growth.travel(meshes.bounds) + 1e-9 * meshes.depths[shape][-1] * np.linspace(
            0, 1, len(growth.clock)
        )
        at, nodes = (np.interp(t, growth.clock, travel) for t in (self.times, meshes.births[shape]))
        speed = np.maximum(self._rates[shape, 0], 0) * (1 + growth.gamma * meshes.bounds[0])
        return np.asarray(speed * np.interp(at, nodes, inflow))

    @cached_property
    def _summaries(self) -> list[dict[str, Floats]]:
        """Each shape's sizes and volume, without what is negative, unseen or mere rounding."""
        cubes, summaries = statistics.nodal_weights(self.radius, 3), []
        for shape, part, seen in zip(self.shapes, self._meshes.parts, self._seen, strict=True):
            nothing, parts = max(1e-6 * self._state[part].max(), 1e-9 * self._state.max()), []
            for run in in_runs(len(self.times)):
                density = np.maximum(self.density(shape.name, run), 0) * seen
                factor = shape.kernel.volume_factor
                density *= density.max(axis=1, keepdims=True) > nothing
                sizes = statistics.table_sizes(self.radius, density, factor)
                parts.append(sizes | {"volume": factor * density @ cubes})
            summaries.append({key: np.concatenate([p[key] for p in parts]) for key in parts[0]})
        return summaries


@dataclass(frozen=True, eq=False)
class History(Course):
    """What ``BackAndForthNudging.solve`` returns, the same on every rank.

    Attributes:
        seeds: By name, the density at the first frame, a P1 function on the radius mesh.
        births: By name, the nucleation rate, a P1 function on the shape's time mesh.
        fitted: The fitted counts, frames by channels.
        used: Which of the counts were fitted, frames by channels.
        misfit: The sum of absolute residuals over the sum of counts, of those used.
        residuals: After each sweep, the residual of z = U z + b relative to the first. For
            ``batch``, that of the optimality conditions at each Newton step.
        converged: False if the sweeps stopped short of their limit z.
        noise_level: The variance over the mean for ``counts``, the variance for ``gaussian``.
        delta: By name, the weight of the penalty where the shape's density peaks.
        gain: The gain of ``plain``, else None.
        expected_error: The relative L2 error that the noise leads one to expect of the last PSDs.
            It takes what is given of the growth as exact.
        growth_errors: By name, the relative standard error of a fitted growth factor.
        gamma: By name, the gamma of the growth rate.
        gamma_errors: By name, its standard error if it was fitted.

    A number that the method does not give is NaN.
    """

    seeds: dict[str, fem.Function] = field(repr=False)
    births: dict[str, fem.Function] = field(repr=False)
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
    gamma: dict[str, float]
    gamma_errors: dict[str, float]
    _iterates: Sequence[Floats] = field(repr=False)
    _diagnoses: Sequence[Diagnosis] = field(repr=False)

    @property
    def warnings(self) -> list[str]:
        """The sentences that were issued as ``CldfemWarning``."""
        return list(dict.fromkeys(found.message for found in self._diagnoses if found.message))

    def status(self, name: str) -> list[str]:
        """Return for each frame "ok", or the names of the doubts joined by ";"."""
        shape, size = index_of(self.shapes, name), (len(self.shapes), len(self.times))
        names: list[dict[str, None]] = [{} for _ in self.times]
        for found in self._diagnoses:
            for frame in np.flatnonzero(np.broadcast_to(found.where, size)[shape]):
                names[frame][found.status] = None
        return [";".join(own) or "ok" for own in names]

    def after(self, sweeps: int) -> Course:
        """Return the PSDs as they were after this many sweeps; before the last, merely clipped."""
        if not 1 <= sweeps <= len(self._iterates):
            raise InputError(f"sweeps must be from 1 to {len(self._iterates)}, not {sweeps}")
        own = {name: getattr(self, name) for name in Course.__dataclass_fields__}
        return replace(Course(**own), _state=self._iterates[sweeps - 1])


def course(
    V: fem.FunctionSpace, model: Model, estimate: Estimate, z: Floats, times: Floats, used: Flags
) -> Course:
    """Return the PSDs of a state at some times, which the channels ``used`` were fitted for."""
    shapes, parameters = range(len(model.shapes)), estimate.parameters
    factors = {model.shapes[k].name: parameters.factor(k, estimate.theta) for k in shapes}
    rates = np.array([(estimate.rate(k, times), estimate.rate_error(k, times)) for k in shapes])
    parts = estimate.problem.meshes, estimate.paths, rates, model.seen(used), z
    return Course(V, model.shapes, times, model.radius, factors, *parts)


def history(
    V: fem.FunctionSpace,
    model: Model,
    frames: Frames,
    estimate: Estimate,
    iterates: Iterates,
    state: State,
) -> tuple[History, Flags]:
    """Put the result together, with the functions of ``state``. Collective.

    Returns:
        The history, and which of the usable frames are outliers.
    """
    z, fit, plain = iterates.states[-1], estimate.calibration.fit, iterates.gain is not None
    # The doubts rest on all of z: where noise made bumps, it may hide crystals too.
    precision, meshes = estimate.calibration.hessian() / fit.level, estimate.problem.meshes
    shown = z if plain else without_strays(z, precision, meshes)
    shapes, growths = range(len(model.shapes)), [path.growth for path in estimate.paths]
    chords, fitted, residuals = diagnostics.compare(model, frames, estimate, shown)
    psds = course(V, model, estimate, shown, frames.times, frames.channels)
    if plain:
        # The paper's iteration has no variances; its ripples are as high as they are deep.
        ambiguous, error = assess(model, growths, frames.times).confusion > MOST_CONFUSION, math.nan
        noise = np.full(len(z), max(-z.min(), 0.0))
    else:
        ambiguous, error = diagnostics.expected_error(
            estimate, fit.z, fit.variance, frames.times[-1]
        )
        noise, fitted = np.sqrt(fit.variance), np.maximum(fitted, 0)
    trace = diagnostics.traces(chords)
    found = [
        *diagnostics.about_frames(frames, trace.all(axis=0), model.percent),
        *diagnostics.about_split(find_twins(model, growths), ambiguous, error),
        *diagnostics.about_fit(model, residuals, frames.times[frames.usable], iterates.converged),
        *diagnostics.about_growth(model, estimate, frames.times, ~trace),
    ]
    for k, shape in enumerate(model.shapes):
        flags = diagnostics.shape_flags(model, frames, estimate, k, z, noise)
        if model.optics is not None:
            for frame, size in enumerate(psds.sizes(shape.name)["dv50"]):
                _, doubts = allow_for_calibration(model.optics, shape.kernel, {"dv50": size}, {})
                for status in doubts:
                    flags.setdefault(status, np.zeros_like(trace[k]))[frame] = True
        found += diagnostics.about_shape(model, k, flags, trace[k])

    def by_name(values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip((shape.name for shape in model.shapes), values, strict=True))

    def nucleation(shape: int, inflow: fem.Function) -> fem.Function:
        born = np.clip(spaces.dof_radii(inflow.function_space), frames.times[0], frames.times[-1])
        speed = np.maximum(estimate.rate(shape, born), 0) * (
            1 + growths[shape].gamma * model.bounds[0]
        )
        return spaces.function_from(
            inflow.function_space, speed * inflow.x.array[: len(born)], "nucleation"
        )

    state.assign(shown)
    deltas = (float(fit.penalty.delta[part].min()) for part in meshes.parts)
    return History(
        **{name: getattr(psds, name) for name in Course.__dataclass_fields__},
        seeds=by_name(state.functions[1::2]),
        births=by_name(map(nucleation, shapes, state.functions[::2])),
        fitted=fitted,
        used=np.outer(frames.usable, frames.channels),
        misfit=residuals.misfit,
        residuals=np.array(iterates.residuals),
        converged=iterates.converged,
        noise_level=math.nan if plain else fit.level,
        delta=by_name(math.nan if plain else delta for delta in deltas),
        gain=iterates.gain,
        expected_error=error,
        growth_errors=by_name(map(estimate.factor_error, shapes)),
        gamma=by_name(growth.gamma for growth in growths),
        gamma_errors=by_name(map(estimate.gamma_error, shapes)),
        _iterates=[*iterates.states[:-1], shown],
        _diagnoses=found,
    ), residuals.outliers
