"""The forward observer: each shape's PSD while the batch runs."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

# isort: split
from dolfinx import fem
from petsc4py import PETSc

from cldfem._petsc import Options, Owner, Scope, check_alive, event
from cldfem._types import Floats
from cldfem.errors import CldfemWarning, InputError
from cldfem.estimation.bounded import nearest_nonnegative
from cldfem.estimation.dense import inverse_root, posterior_factor
from cldfem.estimation.descent import Descent
from cldfem.estimation.residuals import Residuals
from cldfem.estimation.steps import Steps
from cldfem.kernels import Optics
from cldfem.observer import diagnostics
from cldfem.observer.estimate import Estimate
from cldfem.observer.fit import LeastSquares
from cldfem.observer.frames import Pools, check_counts, frame_problems
from cldfem.observer.history import Course, course
from cldfem.observer.memory import Memory
from cldfem.observer.search import Search
from cldfem.observer.shapes import Model, Shape, index_of
from cldfem.observer.smoothing import without_strays
from cldfem.observer.state import State
from cldfem.observer.stepper import Nudge, Stepper
from cldfem.parallel import collective
from cldfem.psd import spaces

_FIRST_FITS = 4  # frames that are each fitted
# Frames from one later fit to the next. In between, an unknown rate is only extrapolated.
_PERIOD, _SHORT_PERIOD = 12, 4
_MOST_NEWS = 1e6  # of a frame, over what was known; beyond it, rounding would spoil a step


class ForwardObserver(Owner):
    """Follows several shapes through a batch, one frame at a time.

    A frame is one implicit Euler step of dz/ds = -P^-1 H' W (H z - y), where P sums what the
    earlier frames and a smoothing term say of the state. Every few frames, the growth, the state
    and P are fitted anew to a bounded number of pools of the earlier frames. So time and memory
    for a frame stay the same however long the batch runs. Construction and every method are
    collective on the mesh's communicator, and all ranks pass the same arguments.

    Args:
        V: The space for the PSDs. Its mesh gives the radius range.
        shapes: The shapes. A growth rate is only asked for between the last frame and the new
            one, so it may be a function that reads the state of the user's model.
        edges: The m + 1 edges of the chord channels.
        noise: As for ``BackAndForthNudging``; likewise the arguments up to ``optics``.
        petsc_options: Options for the TS, the TAO that keeps the PSDs non-negative, and the SNES
            of the search for growth.
        petsc_options_prefix: The prefix under which the solvers read PETSc's database.

    Attributes:
        ts: The ``PETSc.TS`` that advances the observer.
        time: The time of the last frame; None before the first.
        expected_error: The relative L2 error to expect of the PSDs. It takes what is given of the
            growth as exact.
        used: The channels that are fitted.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        shapes: Sequence[Shape],
        edges: ArrayLike,
        *,
        noise: str = "counts",
        chords: tuple[float, float] | str | None = None,
        blind_below: float | None = None,
        cells: int = 100,
        fit_growth: bool = False,
        residence_time: float | None = None,
        percent: bool = False,
        background: ArrayLike | None = None,
        optics: Optics | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cldfem_observer_",
    ) -> None:
        self._model = model = Model(
            V,
            shapes,
            edges,
            noise=noise,
            cells=cells,
            chords=chords,
            blind_below=blind_below,
            fit_growth=fit_growth,
            residence_time=residence_time,
            percent=percent,
            background=background,
            optics=optics,
        )
        self.V, self.shapes, self.edges, self.used = V, model.shapes, model.edges, model.window
        prefix = petsc_options_prefix
        self._options = Options(prefix, {}, petsc_options)
        self._descent = Descent(f"{prefix}growth_", self._options.user.only("snes_"))
        with self._options:
            self._stepper = self._own(Stepper(model.comm, prefix, prefix))
        self.ts: PETSc.TS = self._stepper.ts
        self.time: float | None = None
        self.expected_error = math.inf
        self._memory = Memory(model)
        self._times: Floats = np.empty(0)  # of the last call
        self._estimate: Estimate | None = None
        self._latest: Course | None = None
        self._state: State
        self._count = self._fitted = self._surveyed = 0  # usable frames: now, and at those times
        self._found: list[str] = []
        self._rival, self._period = False, _SHORT_PERIOD if any(model.loose) else _PERIOD

    def update(self, time: float, counts: ArrayLike) -> str:
        """Let the crystals grow until ``time``, and correct them by that frame's counts.

        A frame that holds NaN or nothing corrects nothing.

        Returns:
            "ok", or the doubts about the estimate joined by ";": "empty", "bad_frame",
            "uncertain" for an expected error above 10%, "ambiguous" while the frames cannot tell
            the shapes apart, "growth_uncertain", "poor_fit", "speck" or "relative".
        """
        with collective(self._model.comm):
            counts = check_counts(counts, self.used.shape)
        return self.catch_up([time], counts[None])[0]

    def catch_up(self, times: ArrayLike, counts: ArrayLike) -> list[str]:
        """Take several frames at the cost of one fit, and return the status of each."""
        check_alive(self)
        model, times = self._model, np.array(times, dtype=float)
        with collective(model.comm):
            if times.ndim != 1 or not len(times):
                raise InputError("the frames' times must be a list of one or more numbers")
            counts = check_counts(counts, (len(times), len(self.used)))
            given = self._memory.continued(times)
        self._times, self.time, self._latest = times, float(times[-1]), None
        problems = frame_problems(counts[:, model.window], model.noise)
        new = Pools.of(counts[problems == ""], times[problems == ""])
        self._memory.given, self._memory.frames = given, self._memory.frames.then(new)
        self._count += len(new)
        with event("CLDUpdate"), self._options:
            if self._is_due(len(new)):
                self._refit()
            elif self._estimate is not None:
                parameters = self._estimate.parameters.updated(self._memory.ahead(self._end))
                self._estimate = replace(self._estimate, parameters=parameters)
                if len(new) and not self._nudge(self._estimate, new):
                    self._refit()
        for time in times[problems == "bad_frame"]:
            message = f"the frame at time {time:g} holds missing or negative counts; it is left out"
            warnings.warn(message, CldfemWarning, stacklevel=3)
        ambiguous, self.expected_error = False, math.inf
        if self._estimate is not None:
            variance = self._estimate.calibration.fit.level * self._covariance.diagonal().clip(0)
            found = diagnostics.expected_error(self._estimate, self._z, variance, self.time)
            ambiguous, self.expected_error = found
        split = diagnostics.about_split((), ambiguous or self._rival, self.expected_error)
        doubts = [*(found.status for found in split), *self._found]
        return [";".join(filter(None, dict.fromkeys([own, *doubts]))) or "ok" for own in problems]

    def latest(self) -> Course | None:
        """Return the PSDs, sizes and rates at the frames of the last call, as a history has them.

        It is None while no frame shows crystals.
        """
        check_alive(self)
        if self._latest is None and self._estimate is not None:
            # What is shown is not negative, but the observer itself stays linear.
            solver = f"{self._options.prefix}bounds_", self._options.user.only("tao_")
            z, _ = nearest_nonnegative(self._model.comm, self._hessian, self._z, *solver)
            level, meshes = self._estimate.calibration.fit.level, self._estimate.problem.meshes
            z = without_strays(z, self._hessian / level, meshes)
            self._latest = course(self.V, self._model, self._estimate, z, self._times, self.used)
            if self._count > _PERIOD:  # by now, every solver has run
                self._options.warn_unread()
        return self._latest

    def fitted(self) -> Floats:
        """Return the model's counts at the frames of the last call."""
        if self._estimate is None:
            return np.tile(self._model.background, (len(self._times), 1))
        counts = self._estimate.counts(self._model, self._z, self._times, self.used)[1]
        return np.maximum(counts, 0) + self._model.background

    def psd(self, name: str) -> fem.Function:
        """Return a new function in ``V``: one shape's number density at the last frame."""
        index_of(self.shapes, name)
        latest, nothing = self.latest(), np.zeros(spaces.owned_size(self.V))
        return spaces.function_from(self.V, nothing, name) if latest is None else latest.psd(name)

    def _is_due(self, new: int) -> bool:
        if self._estimate is None or self._times[-1] > self._end or new > 1:
            return len(self._memory.frames) > 0
        early, period = self._count <= _FIRST_FITS, self._period
        return new > 0 and (early or self._count // period > self._fitted // period)

    def _refit(self) -> None:
        self._memory.forget(self._estimate, self._times)
        model, frames, last, now = self._model, self._memory.frames, self._estimate, self._times[-1]
        self._estimate, self._fitted, self._found = None, self._count, []
        reach = sum(response.rows.sum(axis=0) for response in model.responses) * model.window
        if not frames.net(model.background).sum(axis=0) @ reach > 0:
            return
        interval = np.ptp(frames.times) / max(float(frames.frames.sum()) - 1, 1)
        self._end = now + (self._period + 1) * (interval or 1.0)
        given = self._memory.ahead(self._end)
        start = None if last is None else (last.parameters, last.theta)
        speck = False
        if last is not None:
            growths = [
                g.on(given[0].clock) for g in last.parameters.updated(given).growths(last.theta)
            ]
            self.used, speck = model.choose_channels(frames, lambda _: growths)
        survey = (
            self._count >= 1.5 * self._surveyed
            or self._count >= self._surveyed + 16 * _SHORT_PERIOD
        )
        pools = model.select(frames, self.used)
        search = Search(model, given, pools, self._descent, Steps(model.comm), ongoing=True)
        self._estimate = estimate = search.run(start, survey=survey)
        if survey:
            self._surveyed, self._rival = self._count, estimate.rival is not None
        fit, problem = estimate.calibration.fit, estimate.problem
        self._z, self._hessian = fit.z, estimate.calibration.hessian()
        spread = inverse_root(posterior_factor(self._hessian)[0])
        self._covariance = spread @ spread.T  # at a noise level of 1
        self._state = State(model.comm, problem.meshes, None if last is None else self._state)
        times = np.linspace(given[0].clock[0], now, 24)
        present = ~diagnostics.traces(estimate.counts(model, fit.z, times, self.used)[0])
        doubts = diagnostics.about_growth(model, replace(estimate, rival=None), times, present)
        self._found = [
            d.status for d in doubts if np.broadcast_to(d.where, present.shape)[:, -1].any()
        ]
        fitted = problem.fitted(estimate.blocks, fit.z) + problem.background
        poor = Residuals.of(problem.pools.counts, fitted, model.noise).poor
        self._found += ["poor_fit"] * bool(poor) + ["speck"] * speck + ["relative"] * model.percent

    def _nudge(self, estimate: Estimate, frame: Pools) -> bool:
        """Take in one frame exactly, by one step with the gain P^-1 H'; or say that it cannot."""
        model, state, level = self._model, self._state, estimate.calibration.fit.level
        frame = frame.on(estimate.problem.pools.channels)
        parts = MPI.COMM_SELF, model.responses, estimate.problem.meshes
        problem = LeastSquares(*parts, frame, model.noise, model.background)
        blocks = problem.blocks(estimate.paths)
        fitted = problem.fitted(blocks, self._z)
        if model.percent:
            problem.target = frame.counts * (fitted.sum() / (frame.counts.sum() or 1.0))
        # The measured counts keep a frame that the model did not foresee from weighing too much.
        problem.reweight(np.maximum(fitted, problem.target / 2), level)
        ((block, (operator,), (target,)),) = problem.equations(blocks)
        transpose = np.zeros((len(self._z), len(target)))
        transpose[block.columns] = operator.T
        gain = self._covariance[:, block.columns] @ operator.T
        if model.comm.bcast(np.sum(transpose * gain) > _MOST_NEWS):
            return False
        with Scope() as scope:
            nudge = scope.own(Nudge(state, transpose[state.owned], gain[state.owned], target))
            vector = scope.own(state.vector(self._z))
            self._stepper.advance(vector, [nudge])
            self._z = state.gather(vector)
        self._hessian = self._hessian + transpose @ transpose.T
        learnt = gain @ inverse_root(posterior_factor(np.eye(len(target)) + transpose.T @ gain)[0])
        self._covariance = self._covariance - learnt @ learnt.T
        return True
