"""Which shapes a CLD rules out.

The shape that matters is that of the particles which hold the volume. Dust and fines of another
shape add short chords, so a shape that fails on all channels gets a second chance on the long
chords. It takes that chance only if it calls for no more short chords than were counted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from cldfem._types import Flags, Floats
from cldfem.errors import InputError, SolverError
from cldfem.estimation.likelihood import check_background, check_counts, noise_model
from cldfem.estimation.window import LEAST_CHANNELS
from cldfem.inversion.result import Estimate
from cldfem.inversion.tikhonov import TikhonovProblem
from cldfem.kernels import Kernel, Optics, Spheroid
from cldfem.parallel import RankGroups, collective, on_root
from cldfem.probe.operator import ChordOperator, check_edges

# isort: split
from dolfinx import fem

_NO_SAY = 0.02  # of the square-weighted CLD, which is close to the volume
_MISSING = 0.1  # of the short chords that a shape calls for


class _Trial(NamedTuple):
    """One shape's fits: to every channel that ``invert`` would use, and to the long chords."""

    whole: Estimate
    long: Estimate


class Verdict(NamedTuple):
    """One shape's fate.

    Attributes:
        estimate: Its fit; that of the long chords if it needed them. None if the solver failed.
        excess: That fit's deviance above the lowest in the same channels, in noise levels.
        ruled_out: The excess is over three standard deviations of a deviance, or the fit is poor.
        cut_off: The volume presses on an end of the mesh or of the window, so that no size holds.
    """

    estimate: Estimate | None = None
    excess: float = math.nan
    ruled_out: bool = False
    cut_off: bool = False


class ShapeScan:
    """Fit one frame with any number of kernels, which the ranks share out. Collective.

    Args:
        comm: The ranks.
        space: Creates the PSD's function space for a kernel, on ``MPI.COMM_SELF``.
        edges: The channel edges.
        counts: The counts in each channel.
        optics: As for ``ChordOperator``.
        settings: Passed to ``TikhonovProblem``.

    Attributes:
        kernels: Those tried so far.
    """

    CUT_OFF = ("unseen_volume", "at_r_max", "unsettled", "at_r_min")

    def __init__(
        self,
        comm: MPI.Intracomm,
        space: Callable[[Kernel], fem.FunctionSpace],
        edges: ArrayLike,
        counts: ArrayLike,
        optics: Optics | None = None,
        **settings: Any,
    ) -> None:
        with collective(comm):
            self._edges, noise = check_edges(edges), settings.get("noise", "counts")
            self._frame = noise_model(noise)(
                check_counts(counts, len(self._edges) - 1, noise),
                check_background(settings.get("background"), len(self._edges) - 1, noise),
            )
        self._comm, self._space, self._optics, self._settings = comm, space, optics, settings
        self._judged: Flags | None = None
        self.kernels: list[Kernel] = []
        self._trials: list[_Trial | None] = []

    def add(
        self, kernels: Sequence[Kernel], progress: Callable[[int, int, str], object] | None = None
    ) -> Self:
        """Fit more kernels."""
        if self._judged is None:
            self._judged = on_root(self._comm, lambda: self._long_chords(kernels[0]))
        self.kernels += kernels
        with RankGroups(self._comm) as groups:
            while (done := len(self._trials)) < len(self.kernels):
                self._trials += groups.map(self._trial, self.kernels[done:][: 4 * groups.count])
                if progress is not None:
                    progress(len(self._trials), len(self.kernels), "habits")
        return self

    def verdicts(self) -> list[Verdict]:
        """Judge the kernels so far against the best of them."""
        solved = [trial for trial in self._trials if trial is not None]
        if not solved:
            raise SolverError("the fit did not converge for any shape")
        judged = zip(*(self._compare(fits) for fits in zip(*solved, strict=True)), strict=True)
        verdicts = []
        for trial in self._trials:
            whole, long = next(judged) if trial else (Verdict(), Verdict())
            rescued = trial and whole.ruled_out and not (long.ruled_out or self._lacks(trial))
            cut_off = bool(trial and _is_cut_off(trial.whole))
            verdicts.append((long if rescued else whole)._replace(cut_off=cut_off))
        return verdicts

    def _compare(self, fits: Sequence[Estimate]) -> list[Verdict]:
        """Compare fits in the channels that they all used."""
        common = np.logical_and.reduce([fit.used for fit in fits])
        frame = self._frame.on(common)
        deviance = np.array([frame.deviance(fit.fitted[common] - frame.background) for fit in fits])
        excess = (deviance - deviance.min()) / fits[int(np.argmin(deviance))].noise_level
        limit = 3 * math.sqrt(2 * np.count_nonzero(frame.data))
        return [
            Verdict(fit, above, above > limit or "poor_fit" in fit.warnings)
            for fit, above in zip(fits, excess.tolist(), strict=True)
        ]

    def _lacks(self, trial: _Trial) -> bool:
        """Say whether the fit of the long chords calls for shorter ones that are not there."""
        frame, mean = self._frame, trial.long.fitted - self._frame.background
        # Dust among the shortest could hide a lack above it, so the sums start from the top.
        short = np.flatnonzero(trial.whole.used & ~trial.long.used)[::-1]
        noise = np.sqrt(trial.long.noise_level * np.cumsum(frame.variance(mean)[short]))
        return bool((np.cumsum(((1 - _MISSING) * mean - frame.net)[short]) > 3 * noise).any())

    def _long_chords(self, like: Kernel) -> Flags:
        """Return the channels above the shortest chords, and above any that a fit leaves out."""
        # Spheres of varied size follow nearly any CLD, so they favour none of the shapes.
        sphere = Spheroid(1.0, sampling=getattr(like, "sampling", "width"))
        (example,) = self._fit([{}], sphere)
        used, index = example.used, np.arange(len(example.used))
        # The fitted counts are free of noise, of which one long chord's square would be a lot.
        chords = np.maximum(example.fitted - self._frame.background, 0) * used
        volume = np.cumsum(chords * self._edges[1:] ** 2)
        last, start = index[used][-1], int(np.searchsorted(volume, _NO_SAY * volume[-1]))
        start = max([start, *(index[:last][~used[:last]] + 1)])
        filled = index[used & (self._frame.net > 0)][-LEAST_CHANNELS:]
        return (index >= min(start, filled[0], last + 1 - LEAST_CHANNELS)) & (index <= last)

    def _trial(self, kernel: Kernel) -> _Trial | None:
        judged = self._judged
        chords = self._edges[:-1][judged][0], self._edges[1:][judged][-1]
        try:
            return _Trial(*self._fit([{}, {"chords": chords}], kernel))
        except SolverError:
            return None

    def _fit(self, changes: list[dict[str, Any]], kernel: Kernel) -> list[Estimate]:
        estimates = []
        with ChordOperator(self._space(kernel), kernel, self._edges, optics=self._optics) as K:
            for change in changes:
                with TikhonovProblem(K, **self._settings | change) as problem:
                    estimates.append(problem.estimate(self._frame.data))
        return estimates


def _is_cut_off(estimate: Estimate) -> bool:
    volume = estimate.volume_density * estimate.radius
    harmless = {"at_r_min"} if volume[0] <= 0.1 * volume.max() else set()  # raised by number alone
    return any(name in ShapeScan.CUT_OFF for name in set(estimate.warnings) - harmless)


@dataclass(frozen=True, eq=False)
class EtaScan:
    """The fit at each aspect ratio.

    Attributes:
        etas: The aspect ratios.
        estimates: The result at each; None where the solver failed.
        excess: Each fit's deviance above the lowest in the same channels, in noise levels.
        ruled_out: Where the excess is over three standard deviations of a deviance, or the fit is
            poor. Where only an excess of short chords would rule an eta out, all three are those
            of a fit to the long chords.
    """

    etas: Floats
    estimates: list[Estimate | None]
    excess: Floats
    ruled_out: Flags


def scan_eta(
    comm: MPI.Intracomm,
    space: Callable[[MPI.Comm], fem.FunctionSpace],
    edges: ArrayLike,
    counts: ArrayLike,
    etas: Sequence[float],
    *,
    sampling: str,
    **settings: Any,
) -> EtaScan:
    """Invert one frame as spheroids of several aspect ratios. Collective.

    Args:
        comm: The ranks, which share out the aspect ratios.
        space: Creates the PSD's function space on the communicator that it is given.
        edges: The channel edges.
        counts: The counts in each channel.
        etas: The aspect ratios to try.
        sampling: As for ``Spheroid``.
        settings: Passed to ``TikhonovProblem``.
    """
    if not len(etas):
        raise InputError("a scan needs at least one eta")
    kernels = [Spheroid(eta, sampling=sampling) for eta in etas]
    V = space(MPI.COMM_SELF)
    scan = ShapeScan(comm, lambda _: V, edges, counts, **settings).add(kernels)
    estimates, excess, ruled_out, _ = zip(*scan.verdicts(), strict=True)
    return EtaScan(np.array(etas, float), list(estimates), np.array(excess), np.array(ruled_out))
