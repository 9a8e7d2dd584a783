"""Back and Forth Nudging: each shape's PSD through a batch, from the CLD that they share."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

# isort: split
from dolfinx import fem
from petsc4py import PETSc

from cldfem._petsc import Options, Owner, check_alive, event
from cldfem._types import Floats
from cldfem.errors import CldfemWarning, InputError
from cldfem.estimation.window import window_setting
from cldfem.observer import iteration
from cldfem.observer.arguments import check_counts, check_settings, check_times
from cldfem.observer.bounded import nearest_nonnegative, tao_options
from cldfem.observer.calibration import Calibration
from cldfem.observer.domain import Domain
from cldfem.observer.frames import frame_problems
from cldfem.observer.history import History
from cldfem.observer.iteration import Iterates
from cldfem.observer.journal import Journal, Store
from cldfem.observer.layout import Layout, bounds_of
from cldfem.observer.model import BatchModel
from cldfem.observer.observability import Observability, assess
from cldfem.observer.outcome import Attempt, Outcome
from cldfem.observer.rates import fit_rates
from cldfem.observer.shapes import Shape, check_shapes, index_of
from cldfem.observer.sweep import Stepper
from cldfem.parallel import collective
from cldfem.probe.operator import check_edges
from cldfem.psd import spaces

Guess = Mapping[str, fem.Function | Callable[[Floats], ArrayLike]]

_KRYLOV = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-8}
_OUTLIER_ROUNDS = 3


class BackAndForthNudging(Owner):
    """Estimates seeds and nucleation of several shapes from a series of CLDs.

    Each shape obeys dpsi/dt + G(t) dpsi/dr = 0, with unknown inflow at r_min. The observers
    dz/dt = -gain H*(H z - y) run forwards and backwards over the frames. Construction and every
    method are collective on the mesh's communicator, and all ranks pass the same arguments.

    Args:
        V: The space for the PSDs. Its mesh gives the radius range: crystals are born at its
            smallest radius, and none may outgrow its largest.
        shapes: The shapes, each with its kernel and growth rate.
        times: The frames' ascending times, at any spacing.
        edges: The m + 1 edges of the chord channels.
        method: ``"bfn"``: noise weights, a penalty chosen from the data, and KSP on the sweep.
            ``"batch"``: one non-negative fit to all frames, with the same weights and penalty.
            ``"plain"``: the paper's iteration.
        noise: ``"counts"``, with a variance in proportion to the mean, or ``"gaussian"``.
        fit_growth: Also fit one factor on each shape's growth rate.
        sweeps: The most forward-and-back sweeps. By default the method stops by itself.
        gain: For ``"plain"``, the paper's mu. By default it follows from the operator's norm.
        chords: Fit only the channels between two chord lengths, or all for None. ``"auto"``
            leaves out the shortest if the probe misses them, except for ``"plain"``.
        blind_below: ``"auto"`` drops no channel that starts above this chord length. The default
            is a hundredth of the last edge.
        cells: The cells of the state on the radius range, for each shape.
        petsc_options: Options for the TS, the KSP on the sweep, and the TAO that keeps z >= 0.
        petsc_options_prefix: The prefix under which the solvers read PETSc's database.

    Attributes:
        ts: The ``PETSc.TS`` that advances the observers.
        ksp: The ``PETSc.KSP`` that finds the limit of the sweeps.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        shapes: Sequence[Shape],
        times: ArrayLike,
        edges: ArrayLike,
        *,
        method: str = "bfn",
        noise: str = "counts",
        fit_growth: bool = False,
        sweeps: int | None = None,
        gain: float | None = None,
        chords: tuple[float, float] | str | None = "auto",
        blind_below: float | None = None,
        cells: int = 100,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cldfem_bfn_",
    ) -> None:
        comm: MPI.Comm = V.mesh.comm
        bounds = bounds_of(V)
        with collective(comm):
            self.V, self.shapes = V, tuple(shapes)
            self.times, self.edges = check_times(times), check_edges(edges)
            check_settings(self.shapes, noise, cells)
            check_shapes(self.shapes, self.times)
            _check_method(method, fit_growth, sweeps, gain)
            self._window, below = window_setting(self.edges, chords, blind_below)
            domain = Domain.create(self.shapes, self.times, bounds, cells)
        self._method, self._fit_growth, self._sweeps, self._gain = method, fit_growth, sweeps, gain
        self._blind_below = 0.0 if method == "plain" else below
        self._model = BatchModel(comm, self.shapes, domain, self.edges, noise)
        self._layout = Layout(comm, domain.nodes)
        self._user_options, defaults = petsc_options, _KRYLOV if method == "bfn" else {}
        prefix = petsc_options_prefix
        self._options = Options(prefix, defaults, petsc_options)
        with self._options:
            inner = prefix if method == "plain" else f"{prefix}step_"
            self._stepper = self._own(Stepper(self._layout, prefix, inner))
        self.ts: PETSc.TS = self._stepper.ts
        self.ksp: PETSc.KSP = self._own(PETSc.KSP().create(comm))
        self.ksp.setOptionsPrefix(prefix)

    def observability(self) -> Observability:
        """Say whether the paper's theorem covers the case, and how far the shapes are confused."""
        model = self._model
        return assess(model.comm, self.shapes, model.responses, model.domain, self.edges)

    def solve(
        self,
        counts: ArrayLike,
        *,
        guess: Guess | None = None,
        checkpoint: Store | None = None,
        progress: Callable[[int, int, str], None] | None = None,
    ) -> History:
        """Estimate the batch. Each doubt about the result is issued as a ``CldfemWarning``.

        Args:
            counts: Frames by channels, at one scale throughout. A frame that holds NaN or
                nothing is left out.
            guess: By name, where the sweeps start; 0 otherwise. A function on a radius mesh is the
                PSD at the first frame. A callable of the radius may also give it below r_min,
                where it stands for the crystals that are yet to be born.
            checkpoint: Keeps each finished step through ``save(name, arrays)``, and gives it back
                through ``load(name)`` to a later solve of the same problem on any ranks.
            progress: Called with the steps done, their limit and their kind.
        """
        check_alive(self)
        model = self._model
        start = self._first_state(guess or {})
        with collective(model.comm):
            counts = check_counts(counts, (len(self.times), len(self.edges) - 1))
            problems = frame_problems(counts[:, self._window], model.noise)
            _check_usable(problems, self.times)
        journal, window = Journal(model.comm, checkpoint, progress), self._window
        with event("CLDObserve"), self._options:
            if self._blind_below > 0:
                window = model.find_window(counts, problems == "", self._blind_below)
            for number in range(_OUTLIER_ROUNDS):
                attempt = self._attempt(
                    counts, problems, window, start, journal.within(str(number))
                )
                outcome = Outcome(model, attempt, counts)
                outliers = np.flatnonzero(problems == "")[outcome.residuals.outliers]
                if self._method == "plain" or not len(outliers):
                    break
                problems = problems.copy()
                problems[outliers] = "outlier"
            history = outcome.history(self.V, self.shapes, self.times)
        for message in history.warnings:
            warnings.warn(message, CldfemWarning, stacklevel=2)
        return history

    def _attempt(
        self, counts: Floats, problems: np.ndarray, window: slice, start: Floats, journal: Journal
    ) -> Attempt:
        model, layout, usable = self._model, self._layout, problems == ""
        domain, rates = model.domain, None
        pools = model.pool(counts, usable, window, finest=self._method == "plain")
        if self._method == "plain":
            blocks = iteration.cumulative_blocks(pools, domain, _spans(self.times, usable))
            iterates = iteration.plain_sweeps(
                self._stepper, layout, blocks, self._gain, start, self._sweeps, journal
            )
            return Attempt(problems, window, domain, iterates, None, None)
        if self._fit_growth:
            rates = fit_rates(pools, domain, partial(model.calibrate, pools), journal)
            domain = domain.faster(rates.factors)
        calibration = model.calibrate(pools, domain)
        return Attempt(
            problems, window, domain, self._fit(calibration, start, journal), calibration, rates
        )

    def _fit(self, calibration: Calibration, start: Floats, journal: Journal) -> Iterates:
        prefix, options = self._options.prefix, self._user_options
        project = partial(nearest_nonnegative, self._layout, calibration.precision())
        if self._method == "batch":
            state, residuals = project(calibration.pilot.state, prefix, options)
            return Iterates([state], residuals, converged=True)
        iterates = iteration.krylov_sweeps(
            self.ksp, self._stepper, self._layout, calibration, start, self._sweeps, journal
        )
        last, _ = project(iterates.states[-1], f"{prefix}bounds_", tao_options(options))
        return replace(iterates, states=[*np.maximum(iterates.states, 0)[:-1], last])

    def _first_state(self, guess: Guess) -> Floats:
        domain = self._model.domain
        state = np.zeros(domain.size)
        for name, density in guess.items():
            shape = index_of(self.shapes, name)
            if isinstance(density, fem.Function):
                radius, values = spaces.tabulate(density)
                density = partial(np.interp, xp=radius, fp=values, left=0.0, right=0.0)
            with collective(self._model.comm):
                state[domain.parts[shape]] = density(domain.nodes[shape].copy())
                if not np.isfinite(state).all():
                    raise InputError(f"the first guess for {name!r} is not finite")
        return state


def _spans(times: Floats, usable: np.ndarray) -> Floats:
    """Return the trapezoid rule's weight for each usable frame."""
    spans, gaps = np.zeros(len(times)), np.diff(times[usable])
    spans[usable] = (np.append(gaps, 0) + np.append(0, gaps)) / 2
    return spans


def _check_method(method: str, fit_growth: bool, sweeps: int | None, gain: float | None) -> None:
    if method not in ("bfn", "batch", "plain"):
        raise InputError(f"method must be 'bfn', 'batch' or 'plain', not {method!r}")
    if sweeps is not None and not (isinstance(sweeps, Integral) and sweeps >= 1):
        raise InputError(f"sweeps must be a positive whole number, not {sweeps}")
    if gain is not None and method != "plain":
        raise InputError("only the method 'plain' takes a gain; the others choose their own")
    if gain is not None and not 0 < gain < math.inf:
        raise InputError(f"the gain must be positive, not {gain}")
    if fit_growth and method == "plain":
        raise InputError("the method 'plain' cannot fit the growth rates")


def _check_usable(problems: np.ndarray, times: Floats) -> None:
    usable = times[problems == ""]
    if len(usable) < 2 or usable[0] == usable[-1]:
        raise InputError(
            "following a batch takes usable frames at two or more times, and "
            f"{len(usable)} of {len(times)} frames hold counts that can be used"
        )
