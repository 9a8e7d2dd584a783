"""Regularised inversion of one CLD for one shape."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cldfem import _compat
from cldfem._petsc import Options, Owner, check_alive, event
from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.estimation import window
from cldfem.estimation.likelihood import Likelihood, check_background, check_counts, noise_model
from cldfem.inversion.fit import Fit
from cldfem.inversion.l2 import L2Method
from cldfem.inversion.log import LogMethod
from cldfem.inversion.result import Estimate, TikhonovResult
from cldfem.inversion.smooth import SmoothMethod
from cldfem.inversion.summary import Summary
from cldfem.parallel import collective
from cldfem.probe.operator import ChordOperator
from cldfem.psd import spaces

# isort: split
from dolfinx import fem


class TikhonovProblem(Owner):
    """The PSD of one shape from a CLD. Every method is collective on the operator's communicator.

    A frame's result depends on that frame and the settings alone.

    Args:
        K: The chord operator. ``log`` and ``smooth`` solve for a continuous piecewise linear PSD
            on its mesh, and interpolate that into ``K.V``.
        method: ``"log"``: psi = exp(f), the likelihood of the counts, and a penalty on the third
            derivative of f in log r. ``"smooth"``: weighted counts, a curvature penalty.
            ``"l2"``: the paper's problem.
        delta: The penalty's weight, or ``"auto"`` for the one of the largest marginal likelihood.
            ``"l2"`` needs a number, in the unit of length squared.
        noise: ``"counts"`` (variance in proportion to the mean) or ``"gaussian"`` (one variance).
        chords: The shortest and longest chord to fit. ``"auto"`` drops the short chords that the
            probe misses and those of specks on its window, frame by frame; ``None`` fits every
            channel. The PSD is held at 0 on the radii that the fitted channels do not see.
        blind_below: ``"auto"`` looks for both below this chord length. The default is a hundredth
            of the last edge.
        background: One frame's counts in clear liquid, which are added to the model's.
        nonnegative: With ``"l2"``, False lifts the bound psi >= 0.
        petsc_options: Options for the solver, without a prefix.
        petsc_options_prefix: The prefix under which the solver reads PETSc's database.
    """

    def __init__(
        self,
        K: ChordOperator,
        *,
        method: str = "log",
        delta: float | str = "auto",
        noise: str = "counts",
        chords: tuple[float, float] | str | None = "auto",
        blind_below: float | None = None,
        background: ArrayLike | None = None,
        nonnegative: bool = True,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cldfem_tikhonov_",
    ) -> None:
        check_alive(K)
        with collective(K.comm):
            self._delta = _check_settings(method, delta, nonnegative)
            self._noise, self._noise_name = noise_model(noise), noise
            self._window, self._blind_below = window.window_setting(
                K.edges, chords, blind_below, K.optics
            )
            self._background = check_background(background, len(K.edges) - 1, noise)
        self.K, self._K = K, self._working_operator(K, method)
        self._options = Options(petsc_options_prefix, {}, petsc_options)
        self._method: LogMethod | SmoothMethod | L2Method
        arguments = (self._K, petsc_options_prefix, self._options.user)
        if method == "l2":
            self._method = self._own(L2Method(*arguments, nonnegative))
        else:
            self._method = self._own((LogMethod if method == "log" else SmoothMethod)(*arguments))
        self._work = fem.Function(self._K.V)
        self._summary = Summary(spaces.tabulate(self._work)[0], K)
        self._judge: LogMethod | None = None

    @property
    def solver(self) -> Any:
        """The ``PETSc.SNES``; a ``TAO`` for ``smooth``, and a ``KSP`` for unbounded ``l2``."""
        return self._method.solver

    def solve(self, counts: ArrayLike) -> TikhonovResult:
        """Invert one frame of counts per channel, the same on every rank.

        Raises:
            InputError: The counts cannot be used.
            SolverError: The solver did not converge.
        """
        estimate = self.estimate(counts)
        self._work.x.array[:] /= estimate.scale
        psd = fem.Function(self.K.V, name="psd")
        if self._K.V is self.K.V:
            psd.x.array[:] = self._work.x.array
        else:
            psd.interpolate(self._work)
            psd.x.scatter_forward()
        return TikhonovResult(psd=psd, **vars(estimate))

    def estimate(self, counts: ArrayLike) -> Estimate:
        """Do as ``solve``, but leave out the ``fem.Function``.

        A function can hold MPI communicators, of which there are few; any number of estimates can
        be kept, pickled or sent to other ranks.
        """
        check_alive(self, self.K)
        with collective(self.K.comm):
            values = check_counts(counts, len(self.K.edges) - 1, self._noise_name)
            frame = self._noise(values, self._background)
            _check_filled(frame.net[self._window])
        with event("CLDFit"):
            fit, used, specks = self._fit(frame)
        self._options.warn_unread()
        with event("CLDSummarise"):
            return self._summary.of(frame, fit, self._density(fit), used, bool(specks.any()))

    def _working_operator(self, K: ChordOperator, method: str) -> ChordOperator:
        V = K.V
        if method != "l2" and (spaces.degree_of(V) != 1 or V.element.basix_element.discontinuous):
            V = _compat.functionspace(V.mesh, ("Lagrange", 1))
        if V is K.V and not K.cumulative:
            return K
        return self._own(K.on(V))

    def _fit(self, frame: Likelihood) -> tuple[Fit, Flags, Flags]:
        """Return the fit, its channels, and those that were left out as specks."""
        # The window is a property of the frame, so every method and delta gets the same one.
        used, specks, fit = window.choose_channels(
            self.K.edges,
            frame,
            self._window,
            self._blind_below,
            lambda channels: self._window_judge().fit(frame, channels, None),
        )
        if fit is None or not isinstance(self._method, LogMethod) or self._delta is not None:
            fit = self._method.fit(frame, used, self._delta)
        return fit.sharpened(fit) if fit.sharpened else fit, used, specks

    def _window_judge(self) -> LogMethod:
        if isinstance(self._method, LogMethod):
            return self._method
        if self._judge is None:
            smallest, largest = self._summary.radius[[0, -1]]
            V = spaces.radius_space(self.K.comm, smallest or largest / 1000, largest)
            K = self._own(self.K.on(V))
            self._judge = self._own(LogMethod(K, "cldfem_window_", None))
        return self._judge

    def _density(self, fit: Fit) -> Floats:
        """Return the fitted PSD at the summary's radii, and leave it in the work function."""
        self._work.x.array[: len(fit.owned)] = fit.owned
        self._work.x.scatter_forward()
        if isinstance(self._method, L2Method):
            return spaces.tabulate(self._work)[1]
        return self._method.model.gather(fit.owned)


def _check_settings(method: str, delta: float | str, nonnegative: bool) -> float | None:
    """Refuse settings that do not go together; return delta, or None if it is to be chosen."""
    if method not in ("log", "smooth", "l2"):
        raise InputError(f"method must be 'log', 'smooth' or 'l2', not {method!r}")
    if not nonnegative and method != "l2":
        raise InputError("only method 'l2' can be solved without the bound psi >= 0")
    if delta == "auto":
        if method == "l2":
            raise InputError("method 'l2' needs a value for delta, in the unit of length squared")
        return None
    if isinstance(delta, str) or delta is None or not 0 < delta < math.inf:
        raise InputError(f"delta must be 'auto' or a positive number, not {delta!r}")
    return float(delta)


def _check_filled(counts: Floats) -> None:
    filled = np.count_nonzero(counts > 0)
    if filled < window.LEAST_FILLED or counts.sum() <= 0:
        raise InputError(
            f"too few counts: {filled} of the fitted channels hold any beyond the background, and "
            f"they sum to {counts.sum():g}; "
            f"a fit needs {window.LEAST_FILLED} such channels and a positive sum"
        )
