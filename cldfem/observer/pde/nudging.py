"""The paper's observers, on the population balance's own solvers."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# isort: split
from dolfinx import fem

from cldfem._petsc import Owner, check_alive, event
from cldfem._types import Floats
from cldfem.balance.field.population import PopulationField
from cldfem.balance.population import PopulationBalance
from cldfem.errors import CldfemWarning, InputError, SolverError
from cldfem.kernels import Kernel, Optics
from cldfem.observer.pde.gain import Gain, Sensor, loop_of
from cldfem.observer.pde.models import Model, Tank, Vessel
from cldfem.parallel import collective
from cldfem.probe.operator import check_edges

_MOST_SWEEPS = 30
_STALL = 0.03  # the least share by which a sweep lowers the misfit
_POOR, _FLOOR = 1.5, 0.02  # a poor misfit is so many times the noise's, and this share more
_UNSEEN = 0.05  # of the vessel


@dataclass(frozen=True)
class Nudged:
    """What the sweeps found, beside the estimate that the balances now hold.

    Attributes:
        misfits: For each forward pass, the misfit of the counts that it predicted for each next
            frame, as a share of the measured ones. The last is the estimate's.
        noise: The misfit that noise alone explains.
        fitted: The estimate's counts, by frame, probe and channel.
        coverage: For a field, the share of the liquid at each place that has passed a probe.
        warnings: Why the estimate is doubtful, under ``poor_fit``, ``unsettled``, ``unseen`` or
            ``unresolved``.
    """

    misfits: Floats
    noise: float
    fitted: Floats
    coverage: fem.Function | None
    warnings: dict[str, str]


class BalanceNudging(Owner):
    """Back and Forth Nudging: the balance runs forwards and backwards, nudged at each frame.

    The estimate is in the probes' unit, in which ``ChordOperator`` gives the counts. Construction
    and ``solve`` are collective.

    Args:
        balances: A ``PopulationBalance`` or a ``PopulationField``, or one for each shape. What they
            hold now is the first guess, at the time that they have now.
        kernels: Each shape's kernel.
        times: Those of the frames, ascending.
        edges: The channels.
        probes: In a field, the point of each probe.
        gain: The paper's mu, for clean data. By default the gain suits the noise of the counts.
        reach: In a field, the width of the bell round a probe in which it nudges.
        nucleation: Whether to find births beyond the balances' own. What leaves through r_min on
            the way back is born on the next way forwards.
        update: Is called with the earlier and the later time of each stretch between frames before
            it is run, in either direction, to set the functions and constants in the rates.
        optics: The probes' optics.
    """

    def __init__(
        self,
        balances: Any,
        kernels: Kernel | Sequence[Kernel],
        times: ArrayLike,
        edges: ArrayLike,
        *,
        probes: Sequence[ArrayLike] | None = None,
        gain: float | None = None,
        reach: float | None = None,
        nucleation: bool = True,
        update: Callable[[float, float], object] | None = None,
        optics: Optics | None = None,
    ) -> None:
        self._balances = list(balances) if isinstance(balances, list | tuple) else [balances]
        shapes = list(kernels) if isinstance(kernels, Sequence) else [kernels]
        self._check(len(shapes), probes, {"gain": gain, "reach": reach})
        self.comm, start = self._balances[0].comm, self._balances[0].time
        with collective(self.comm):
            self.times, self.edges = np.array(times, dtype=float), check_edges(edges)
            steps = np.diff(self.times.ravel(), prepend=start)
            if self.times.ndim != 1 or len(steps) < 2 or not np.isfinite(steps).all():
                raise InputError("nudging needs the times of two frames or more")
            if steps[0] < 0 or steps[1:].min() <= 0:
                raise InputError(f"the frames' times must ascend from the balance's, {start:g}")
        self._before = np.append(start, self.times[:-1]).tolist()
        self._mu, self._nucleation, self._update = gain, nucleation, update
        points = [] if probes is None else list(probes)
        self._vessels = [Vessel(field, points, reach) for field in self._balances if points]
        tanks = [Tank(balance) for balance in self._balances if not points]
        self._models: list[Model] = [*self._vessels, *tanks]
        try:
            self._sensors = [
                self._own(Sensor(model.cells, kernel, self.edges, optics, bool(gain)))
                for model, kernel in zip(self._models, shapes, strict=True)
            ]
            self._loop = loop_of(self._sensors)
            if not self._loop.any():
                raise InputError("no crystal of the radius mesh has chords in these channels")
        except Exception:
            self.destroy()
            raise

    def solve(
        self,
        counts: ArrayLike,
        *,
        sweeps: int | None = None,
        monitor: Callable[[int], object] | None = None,
    ) -> Nudged:
        """Sweep, and leave the balances at the last frame with the non-negative estimate.

        Args:
            counts: By frame, probe and channel; or by frame and channel. NaN is a missing count.
            sweeps: How often to go forth and back before the last pass. By default until the
                misfit stops falling.
            monitor: Is called with each frame's index in the last pass, while the balances hold
                the estimate at that frame.

        Warns:
            CldfemWarning: With each of the result's ``warnings``.
        """
        check_alive(self, *self._balances)
        if sweeps is not None and not (isinstance(sweeps, int | np.integer) and sweeps >= 0):
            raise InputError(f"sweeps must be a whole number from 0 up, not {sweeps!r}")
        weights = self._sensors[0].K.channel_weights
        self._gain = gain = Gain(self._loop, weights, self._counts(counts), self.times, self._mu)
        starts = [model.first.copy() for model in self._models]
        frames = len(self.times) if self._nucleation else 0
        births: list[Floats] = [np.zeros((frames, start.shape[1])) for start in starts]
        misfits: list[float] = []
        for _ in range(_MOST_SWEEPS if sweeps is None else sweeps):
            before, after = self._forwards(starts, births)
            misfits.append(gain.relative(gain.data - before))
            self._backwards(2 * gain.data - before - after, starts, births)
            if sweeps is None and _settled(misfits):
                break
        seen: list[Floats] = [np.zeros(starts[0].shape[1])]

        def show(frame: int, states: list[Floats]) -> None:
            for vessel in self._vessels[:1]:
                seen[0] = vessel.spread(seen[0], self._before[frame], self.times[frame])
            if monitor or frame == len(self.times) - 1:
                for model, state in zip(self._models, states, strict=True):
                    model.publish(state, float(self.times[frame]))
            if monitor:
                monitor(frame)

        before, after = self._forwards(starts, births, show)
        misfits.append(gain.relative(gain.data - before))
        coverage, unseen = self._vessels[0].coverage(seen[0]) if self._vessels else (None, 0.0)
        doubts = _doubts(misfits, gain.scatter, unseen, sweeps is None)
        if self._vessels and self._balances[0].splitting.outruns_diffusion():
            doubts["unresolved"] = (
                "the flow outruns diffusion, and can draw filaments that neither the mesh nor the "
                "probes resolve, however well the counts are fitted; give the eddies' diffusivity, "
                "or compare with a finer mesh"
            )
        for message in doubts.values():
            warnings.warn(message, CldfemWarning, stacklevel=2)
        fitted = np.diff(after, prepend=0) if self._mu else after
        return Nudged(np.array(misfits), gain.scatter, fitted, coverage, doubts)

    def _forwards(
        self,
        starts: list[Floats],
        births: list[Floats],
        show: Callable[[int, list[Floats]], None] | None = None,
    ) -> tuple[Floats, Floats]:
        """Run the forward observer, and return its counts before and after each nudge."""
        states, data = [start.copy() for start in starts], self._gain.data
        before, after = np.empty_like(data), np.empty_like(data)
        for frame, (start, stop) in enumerate(zip(self._before, self.times.tolist(), strict=True)):
            if self._prepare(start, stop):
                for model, state, born in zip(self._models, states, births, strict=True):
                    model.forwards(state, start, stop, born[frame] if len(born) else None)
            before[frame] = self._predict(states)
            self._nudge(frame, states, data[frame] - before[frame])
            after[frame] = self._predict(states)
            if show:
                show(frame, states)
        return before, after

    def _backwards(self, misfits: Floats, starts: list[Floats], births: list[Floats]) -> None:
        """Run the backward observer, as its difference from the forward one.

        Going back through a frame, that difference gains the forward nudge and the backward one.
        """
        changes = [np.zeros_like(start) for start in starts]
        for frame in reversed(range(len(self.times))):
            self._nudge(frame, changes, misfits[frame] - self._predict(changes))
            earlier, later = self._before[frame], float(self.times[frame])
            if self._prepare(earlier, later):
                for model, change, born in zip(self._models, changes, births, strict=True):
                    left = model.backwards(change, later, earlier)
                    born[frame : frame + 1] += left / (later - earlier)
        for start, change in zip(starts, changes, strict=True):
            start += change

    def _prepare(self, earlier: float, later: float) -> bool:
        if self._update and later > earlier:
            self._update(earlier, later)
        return later > earlier

    def _predict(self, states: list[Floats]) -> Floats:
        parts = zip(self._models, self._sensors, states, strict=True)
        counts = np.sum([[s.counts(psi) for psi in m.read(x)] for m, s, x in parts], axis=0)
        if not np.isfinite(counts).all():
            raise SolverError("the observer blew up; give a smaller gain or reach")
        return counts  # type: ignore[no-any-return]

    def _nudge(self, frame: int, states: list[Floats], misfits: Floats) -> None:
        with event("CLDSweep"):
            weights = self._gain.weigh(frame, misfits)
            for model, sensor, state in zip(self._models, self._sensors, states, strict=True):
                state += np.array([sensor.correction(row) for row in weights]).T @ model.reach

    def _counts(self, counts: ArrayLike) -> Floats:
        with collective(self.comm):
            try:
                values = np.array(counts, dtype=float)
            except (TypeError, ValueError):
                raise InputError("the counts must be an array of numbers") from None
            values = values[:, None] if values.ndim == 2 else values
            probes = values.shape[1] if values.ndim == 3 else 1
            probes = len(self._vessels[0].reach) if self._vessels else max(probes, 1)
            if values.shape != (shape := (len(self.times), probes, len(self.edges) - 1)):
                raise InputError(
                    f"expected counts by frame, probe and channel, {shape}, not {np.shape(counts)}"
                )
            if np.isinf(values).any() or not np.nansum(values) > 0:
                raise InputError("the counts must be finite or NaN, and hold some chords")
        if np.ptp(self.comm.allgather(np.nansum(values))) > 1e-9 * np.nansum(values):
            raise InputError("the ranks have different counts; give every rank all of them")
        for tank in [] if self._vessels else self._models:
            tank.reach = np.full((probes, 1), 1 / probes)
        return values

    def _check(self, shapes: int, probes: Any, numbers: dict[str, float | None]) -> None:
        balances = self._balances
        kind = PopulationField if balances and hasattr(balances[0], "Q") else PopulationBalance
        if not balances or not all(isinstance(balance, kind) for balance in balances):
            raise InputError("nudging needs PopulationBalances or PopulationFields, one a shape")
        check_alive(*balances)
        if shapes != len(balances) or len(set(map(id, balances))) < shapes:
            raise InputError("give each shape one kernel, and a balance of its own")
        if len({(b.time, id(getattr(b, "mesh", None)), b.comm.size) for b in balances}) > 1:
            raise InputError("the shapes' balances must share their time, ranks and vessel")
        if kind is PopulationField and not (hasattr(probes, "__len__") and len(probes)):
            raise InputError("nudging on a field needs probes: a list of points")
        if kind is PopulationBalance and (probes is not None or numbers["reach"] is not None):
            raise InputError("probes and reach are for a field; in a tank all probes see one PSD")
        for name, value in numbers.items():
            if value is not None and not (np.isscalar(value) and 0 < value < math.inf):  # type: ignore[operator]
                raise InputError(f"{name} must be a positive number, not {value!r}")


def _settled(misfits: list[float]) -> bool:
    return len(misfits) > 1 and misfits[-1] >= (1 - _STALL) * misfits[-2]


def _doubts(misfits: list[float], noise: float, unseen: float, automatic: bool) -> dict[str, str]:
    doubts, last = {}, misfits[-1]
    if last > _POOR * noise + _FLOOR:
        doubts["poor_fit"] = (
            f"the estimate misses the counts by {last:.1%}, where noise explains {noise:.1%}: "
            "check the rates, the flow, the kernels and the radius range, or sweep more"
        )
    if last > 1.1 * min(misfits) or (automatic and not _settled(misfits) and last > _FLOOR):
        doubts["unsettled"] = (
            f"the sweeps have not settled: the last misfits are {misfits[-2]:.2%} and {last:.2%}"
        )
    if unseen > _UNSEEN:
        doubts["unseen"] = (
            f"the liquid in {unseen:.0%} of the vessel has passed no probe, and keeps the first "
            "guess; see the result's coverage"
        )
    return doubts
