"""Back and Forth Nudging: each shape's PSD through a batch, from the CLD that they share."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)
from numpy.typing import ArrayLike

# isort: split
from dolfinx import fem
from petsc4py import PETSc

from cldfem._petsc import Options, Owner, check_alive, event
from cldfem._types import Flags, Floats
from cldfem.errors import CldfemWarning, InputError
from cldfem.estimation.bounded import nearest_nonnegative
from cldfem.estimation.descent import Descent
from cldfem.estimation.steps import Steps, Store
from cldfem.kernels import Optics
from cldfem.observer.characteristics import Growth
from cldfem.observer.estimate import Estimate
from cldfem.observer.frames import Frames, Pools, check_counts, frame_problems
from cldfem.observer.history import History, history
from cldfem.observer.observability import Observability, assess
from cldfem.observer.search import Search
from cldfem.observer.shapes import MOST_POOLS, Model, Shape, index_of
from cldfem.observer.state import Meshes, State
from cldfem.observer.stepper import Stepper
from cldfem.observer.sweep import Iterates, Sweeps
from cldfem.parallel import collective
from cldfem.psd import spaces

Guess = Mapping[str, fem.Function | Callable[[Floats], ArrayLike]]

_KRYLOV = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-8}
_OUTLIER_ROUNDS = 3
_CLOCK = 512  # steps on which the growth is tabulated, beside the frames


class BackAndForthNudging(Owner):
    """Estimates the seeds, nucleation and growth of several shapes from a series of CLDs.

    Each shape obeys dpsi/dt + d(G psi)/dr = -psi / tau, with unknown inflow at r_min. Once the
    unknown growth rates are found, the observers dz/dt = -gain H*(H z - y) run forwards and
    backwards over the frames. Construction and every method are collective on the mesh's
    communicator, and all ranks pass the same arguments.

    Args:
        V: The space for the PSDs. Its mesh gives the radius range: crystals are born and
            dissolve at its smallest radius, and none may outgrow its largest.
        shapes: The shapes, each with its kernel and what is known of its growth.
        times: The frames' ascending times, at any spacing.
        edges: The m + 1 edges of the chord channels.
        method: ``"bfn"``: noise weights, a penalty chosen from the data, and KSP on the sweep.
            ``"batch"``: one non-negative fit to all frames, with the same weights and penalty.
            ``"plain"``: the paper's iteration.
        noise: ``"counts"``, with a variance in proportion to the mean, or ``"gaussian"``.
        fit_growth: Also fit one factor on each growth rate that is given.
        sweeps: The most forward-and-back sweeps. By default the method stops by itself.
        gain: For ``"plain"``, the paper's mu. By default it follows from the operator's norm.
        chords: Fit only the channels between two chord lengths, or all for None. ``"auto"``
            leaves out specks, and the shortest if the probe misses them, except for ``"plain"``.
        blind_below: ``"auto"`` drops no channel that starts above this chord length. The default
            is a hundredth of the last edge.
        cells: The cells of the state on the radius range, for each shape.
        residence_time: tau, if the vessel's outflow withdraws crystals of all sizes alike.
        percent: Fit only the form of each CLD, as for percentages, or if the probe's settings
            changed. Densities and nucleation rates then share one unknown factor.
        background: The counts of one frame in clear liquid, which are added to the model's.
        optics: The probe's, as for ``ChordOperator``.
        petsc_options: Options for the TS, the KSP on the sweep, the TAO that keeps z >= 0, and
            the SNES of the search for growth.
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
        residence_time: float | None = None,
        percent: bool = False,
        background: ArrayLike | None = None,
        optics: Optics | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cldfem_bfn_",
    ) -> None:
        comm = V.mesh.comm
        with collective(comm):
            self.V, self.times = V, _check_times(times)
            _check_method(method, sweeps, gain)
        self._model = model = Model(
            V,
            shapes,
            edges,
            noise=noise,
            cells=cells,
            chords=chords,
            blind_below=0.0 if method == "plain" else blind_below,
            fit_growth=fit_growth,
            residence_time=residence_time,
            percent=percent,
            background=background,
            optics=optics,
        )
        self.shapes, self.edges = model.shapes, model.edges
        with collective(comm):
            if method == "plain" and model.searches:
                raise InputError(
                    "the method 'plain' cannot fit the growth: it needs every rate and gamma "
                    "given, and counts rather than percentages"
                )
            clock = _clock(self.times)
            self._given = self._growths = [Growth.of(s, clock, model.bounds) for s in self.shapes]
        self._method, self._sweeps, self._gain = method, sweeps, gain
        prefix = petsc_options_prefix
        self._options = Options(prefix, _KRYLOV if method == "bfn" else {}, petsc_options)
        self._descent = Descent(f"{prefix}growth_", self._options.user.only("snes_"))
        # The options of a method that makes no sweeps are not to pass for read.
        with Options(prefix, {}) if method == "batch" else self._options:
            inner = prefix if method == "plain" else f"{prefix}step_"
            self._stepper = self._own(Stepper(comm, prefix, inner))
        self.ts: PETSc.TS = self._stepper.ts
        self.ksp: PETSc.KSP = self._own(PETSc.KSP().create(comm))
        self.ksp.setOptionsPrefix(prefix)

    def observability(self) -> Observability:
        """Say whether the paper's theorem covers the case, and how far the shapes are confused.

        An unknown growth rate is that of the last solve, or 0 before the first.
        """
        return assess(self._model, self._growths, self.times)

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
        model, steps = self._model, Steps(self._model.comm, checkpoint, progress)
        start = self._first_guess(guess or {})
        with collective(model.comm):
            counts = check_counts(counts, (len(self.times), len(self.edges) - 1))
            problems = frame_problems(counts[:, model.window], model.noise)
            _check_usable(problems, self.times)
        with event("CLDObserve"), self._options:
            frames = self._choose_channels(
                Frames(self.times, counts, problems, model.window), steps.within("window")
            )
            for number in range(_OUTLIER_ROUNDS):
                within = steps.within(str(number))
                estimate = self._search(frames.pools, frames.channels, within)
                state = State(model.comm, estimate.problem.meshes)
                iterates = self._iterate(frames, estimate, state, start, within)
                found, wild = history(self.V, model, frames, estimate, iterates, state)
                outliers = np.flatnonzero(frames.usable)[wild]
                if self._method == "plain" or not len(outliers):
                    break
                frames = replace(frames, problems=frames.problems.copy())
                frames.problems[outliers] = "outlier"
        if any(model.loose):
            self._growths = [path.growth for path in estimate.paths]
        self._options.warn_unread()
        for message in found.warnings:
            warnings.warn(message, CldfemWarning, stacklevel=2)
        return found

    def _search(self, pools: Pools, used: Flags, steps: Steps) -> Estimate:
        frames = self._model.select(pools, used)
        return Search(self._model, self._given, frames, self._descent, steps).run()

    def _choose_channels(self, frames: Frames, steps: Steps) -> Frames:
        def growths(used: Flags) -> Sequence[Growth]:
            if not self._model.searches:
                return self._given
            return [path.growth for path in self._search(frames.pools, used, steps).paths]

        used, speck = self._model.choose_channels(frames.pools, growths)
        return replace(frames, channels=used, speck=speck)

    def _iterate(
        self,
        frames: Frames,
        estimate: Estimate,
        state: State,
        guess: Callable[[Meshes], Floats],
        steps: Steps,
    ) -> Iterates:
        model, prefix, user = self._model, self._options.prefix, self._options.user
        start, calibration = guess(estimate.problem.meshes), estimate.calibration
        if self._method == "plain":
            growths, pools = self._given, model.select(frames.pools, frames.channels)
            problem = model.least_squares(growths, pools, MOST_POOLS)
            # The trapezoid rule's weights, summed in each pool.
            before = np.append(0, np.cumsum(np.convolve(np.diff(pools.times), [0.5, 0.5])))
            spans = np.diff(
                before[np.append(0, np.rint(np.cumsum(problem.pools.frames))).astype(int)]
            )
            columns = pools.channels.indices
            edges = self.edges[np.append(columns[pools.channels.indptr[:-1]], columns[-1] + 1)]
            with Sweeps(self._stepper, state, steps, self._sweeps) as sweeps:
                return sweeps.plain(
                    problem, problem.blocks(estimate.paths), spans, edges, self._gain, start
                )

        def project(
            z: Floats, prefix: str, options: Mapping[str, Any]
        ) -> tuple[Floats, list[float]]:
            tell = lambda step: steps.tell("bounds", step, 2000)  # noqa: E731
            return nearest_nonnegative(model.comm, calibration.hessian(), z, prefix, options, tell)

        if self._method == "batch":
            z, residuals = project(calibration.fit.z, prefix, user)
            return Iterates([z], residuals, converged=True)
        # A Krylov method cannot go on from the products that version 0.1.0 kept.
        with Sweeps(self._stepper, state, steps.within("krylov"), self._sweeps) as sweeps:
            iterates = sweeps.krylov(self.ksp, estimate, start)
        last, _ = project(iterates.states[-1], f"{prefix}bounds_", user.only("tao_"))
        return replace(iterates, states=[*np.maximum(iterates.states, 0)[:-1], last])

    def _first_guess(self, guess: Guess) -> Callable[[Meshes], Floats]:
        densities = {}
        for name, density in guess.items():
            if isinstance(density, fem.Function):
                radius, values = spaces.tabulate(density)
                density = partial(np.interp, xp=radius, fp=values, left=0.0, right=0.0)
            densities[index_of(self.shapes, name)] = density

        def on(meshes: Meshes) -> Floats:
            z = np.zeros(meshes.size)
            with collective(self._model.comm):
                for shape, density in densities.items():
                    z[meshes.parts[shape]] = density(np.concatenate(meshes.labels[2 * shape :][:2]))
                    if not np.isfinite(z).all():
                        raise InputError(
                            f"the first guess for {self.shapes[shape].name!r} is not finite"
                        )
            return z

        return on


def _clock(times: Floats) -> Floats:
    """Return the frames' times, thinned out if they are many, and even steps where they are few."""
    even, step = np.linspace(times[0], times[-1], _CLOCK + 1), np.ptp(times) / _CLOCK
    own = np.unique(np.append(times[:: len(times) // _CLOCK + 1], times[-1]))
    after = np.clip(np.searchsorted(own, even), 1, len(own) - 1)
    return np.union1d(own, even[np.minimum(own[after] - even, even - own[after - 1]) > 0.31 * step])


def _check_times(times: ArrayLike) -> Floats:
    times = np.array(times, dtype=float)
    if times.ndim != 1 or not np.isfinite(times).all() or (np.diff(times) < 0).any():
        raise InputError("the frames' times must be a list of finite numbers in ascending order")
    if len(times) < 2 or times[0] == times[-1]:
        raise InputError("a single frame cannot show growth: give frames at two or more times")
    return times


def _check_method(method: str, sweeps: int | None, gain: float | None) -> None:
    if method not in ("bfn", "batch", "plain"):
        raise InputError(f"method must be 'bfn', 'batch' or 'plain', not {method!r}")
    if sweeps is not None and not (isinstance(sweeps, Integral) and sweeps >= 1):
        raise InputError(f"sweeps must be a positive whole number, not {sweeps}")
    if gain is not None and method != "plain":
        raise InputError("only the method 'plain' takes a gain; the others choose their own")
    if gain is not None and not 0 < gain < math.inf:
        raise InputError(f"the gain must be positive, not {gain}")


def _check_usable(problems: np.ndarray, times: Floats) -> None:
    usable = times[problems == ""]
    if len(usable) < 2 or usable[0] == usable[-1]:
        raise InputError(
            "following a batch takes usable frames at two or more times, and "
            f"{len(usable)} of {len(times)} frames hold counts that can be used"
        )
