"""The PSDs among which the ``log`` method looks: sums of peaks exp(f), which cuts may end."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from cldfem._types import Floats
from cldfem.estimation.basis import Basis
from cldfem.inversion.nodal import NodalModel


class Cut(NamedTuple):
    """The factor Phi((place + shift - x) / width), with x = log(r / r_min).

    The shift is an unknown. A positive width ends the PSD from above, a negative one from below.
    """

    place: float
    width: float


class Values(NamedTuple):
    """A form at this rank's nodes: the PSD, its peaks, and each cut's argument and logarithm."""

    density: Floats
    peaks: list[Floats]
    cuts: list[tuple[Floats, Floats]]


class Form:
    """psi = unit * the cuts * the sum over the peaks of exp(modes c). Collective.

    The unknowns are each peak's c in turn, then the shift of each cut.

    Args:
        model: The chord operator.
        modes: The rows of this rank's nodes.
        unit: The PSD at f = 0 on those nodes; 0 where the fitted channels do not see them.
    """

    def __init__(
        self,
        model: NodalModel,
        modes: Basis,
        unit: Floats,
        peaks: int = 1,
        cuts: tuple[Cut, ...] = (),
    ) -> None:
        self.model, self.modes, self.unit, self.cuts = model, modes, unit, cuts
        count = modes.mix.shape[1]
        self._spans = [slice(k * count, (k + 1) * count) for k in range(peaks)]
        self.shifts = slice(peaks * count, None)
        self.plain = peaks == 1 and not cuts

    def values(self, unknowns: Floats) -> Values:
        """Return the PSD and its parts."""
        cuts, peaks = [], []
        for k, cut in enumerate(self.cuts, self.shifts.start):
            argument = (cut.place + unknowns[k] - self.model.own_x) / cut.width
            cuts.append((argument, log_ndtr(argument)))
        for span in self._spans:
            f = sum((logarithm for _, logarithm in cuts), self.modes.expand(unknowns[span]))
            # The bounds keep a wild trial step finite, and the tails clear of slow denormals.
            peaks.append(self.unit * np.exp(np.minimum(np.maximum(f, -200.0), 60.0)))
        return Values(sum(peaks[1:], peaks[0]), peaks, cuts)

    def jacobian(self, values: Values) -> Floats:
        """Return the derivative of every channel's counts by the unknowns."""
        columns = [self.model.jacobian(peak, self.modes) for peak in values.peaks]
        for cut, (argument, logarithm) in zip(self.cuts, values.cuts, strict=True):
            hazard = np.exp(-argument * argument / 2 - logarithm) / math.sqrt(2 * math.pi)
            columns.append(self.model.forward(values.density * hazard / cut.width)[:, None])
        return columns[0] if self.plain else np.concatenate(columns, axis=1)
