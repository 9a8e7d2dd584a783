"""The optics that turn reference PSDs into their measured counts, found by PETSc's TAO.

The misfit of any simple optics is above the counting noise, and neighbouring channels share it. So
a sample adds (m / 2) log(deviance) to the objective, as its likelihood does at an unknown noise
level, with m a quarter of its filled channels. Priors keep what the samples do not show near a
plain probe.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from cldfem._petsc import event
from cldfem._types import Floats
from cldfem.errors import SolverError
from cldfem.estimation.trust_region import descend
from cldfem.inversion.reference import OWN, ChordTable, Powder, Reference
from cldfem.kernels import Optics
from cldfem.kernels.optics import LENGTHS
from cldfem.probe.optics import count, split, visibility

# For each stage's numbers, in um: the least, the usual and the largest value, and the standard
# deviation of the logit of where the number lies between the ends.
_VISIBILITY = {"graze": (0, 3, 100, 1.0), "depth": (0, 2000, 1e7, 1.5)}
_SPLIT = {
    "split_share": (0, 0.4, 1, 1.5),
    "split_length": (0, 30, 1e4, 1.2),
    "split_power": (0, 1, 3, 1.0),
    "pieces": (1.5, 2.2, 20, 0.9),
    "piece_length": (0, 300, 1e5, 1.5),
    "piece_evenness": (0.5, 1.2, 5, 0.9),
    "piece_share": (0, 0.9, 1, 1.5),
    "piece_gap": (0, 1, 30, 1.0),
}
_COUNT = {
    "missed": (0, 3, 25, 1.0),
    "missed_power": (1, 2.2, 16, 0.9),
    "joined_share": (0, 0.005, 0.5, 1.5),
    "joined_factor": (1, 1.4, 3, 0.7),
    "stretch": (0.5, 1, 2, 0.15),
    "blur": (0, 0.04, 0.5, 1.0),
    "beam": (0, 4, 200, 1.0),
    "beam_power": (0.7, 1.15, 3, 1.0),
    "beam_scatter": (0, 2, 200, 1.0),
    "threshold": (0, 3, 40, 1.0),
    "threshold_power": (0.5, 4, 30, 0.8),
}
PRIORS = _VISIBILITY | _SPLIT | _COUNT
_INDEPENDENT = 0.25
_FARTHEST = 12  # standard deviations, past which a wild trial step changes nothing but its prior
_DIFFERENCE = 1e-6
_TOLERANCE = 0.02  # of the Newton decrement, where 1 is a standard deviation


@dataclass(frozen=True)
class OpticsFit:
    """Fitted optics.

    Attributes:
        fitted: For each reference, its counts through these optics, in all channels.
        ideal: The same through an ideal probe.
    """

    optics: Optics
    fitted: list[Floats]
    ideal: list[Floats]
    iterations: int


def fit_optics(
    table: ChordTable,
    references: Sequence[Reference],
    petsc_options: Mapping[str, Any] | None = None,
) -> OpticsFit:
    """Fit the optics on this rank alone, by Gauss-Newton steps in a trust region."""
    problem, prefix = OpticsMisfit(table, references), "cldfem_calibrate_"
    with event("CLDCalibrate"):
        x, iterations, reason = descend(problem, problem.start(), _TOLERANCE, prefix, petsc_options)
    if not reason.startswith("CONVERGED"):
        raise SolverError(f"the fit of the optics did not converge: TAO stopped with {reason}")
    optics = problem.optics(x)
    ideal = problem.counts(Optics(), np.zeros_like(x))
    return OpticsFit(optics, problem.counts(optics, x), ideal, iterations)


class OpticsMisfit:
    """The objective. Its unknowns, in standard deviations, are the optics', then each sample's."""

    def __init__(self, table: ChordTable, references: Sequence[Reference]) -> None:
        self._table, self._references = table, references
        self._powders = [Powder(reference, table) for reference in references]
        self.size = len(PRIORS) + len(OWN) * len(references)
        likelihoods = [powder.likelihood for powder in self._powders]
        filled = np.array([np.count_nonzero(each.data > 1e-5) for each in likelihoods])
        self._weights = _INDEPENDENT * np.minimum(filled, 100)
        # No sample counts as closer than 1% in every channel.
        self._least = np.array([each.deviance(each.net + each.data / 100) for each in likelihoods])
        # Channels end between 20 um and 20 mm, which tells micrometres from other units.
        self._unit = 1000.0 ** math.floor(math.log10(references[0].edges[-1] / 20) / 3)
        self._last: tuple[bytes, Floats, Floats] | None = None

    def start(self) -> Floats:
        """Return the usual numbers, but a beam no narrower than most of the shortest chord.

        Channels that are empty up to a sharp rise would otherwise hold the fit in a false minimum.
        """
        shortest = min(
            item.edges[np.argmax(np.cumsum(item.frame.net) > 1e-3 * item.frame.net.sum())]
            for item in self._references
        )
        _, usual, high, spread = PRIORS["beam"]
        beam = min(max(0.8 * shortest / self._unit, usual), high / 4)
        x = np.zeros(self.size)
        x[list(PRIORS).index("beam")] = (logit(beam / high) - logit(usual / high)) / spread
        return x

    def optics(self, x: Floats) -> Optics:
        """Return the optics that the unknowns stand for."""
        low, usual, high, spread = np.array(list(PRIORS.values())).T
        steps = spread * np.clip(x[: len(PRIORS)], -_FARTHEST, _FARTHEST)
        values = low + (high - low) * expit(logit((usual - low) / (high - low)) + steps)
        units = [self._unit if name in LENGTHS else 1 for name in PRIORS]
        return Optics(**dict(zip(PRIORS, values * units, strict=True)))

    def counts(self, optics: Optics, x: Floats) -> list[Floats]:
        """Return each reference's counts in all channels, with the background."""
        means = self._means(x, *self._stages(optics))
        parts = zip(means, self._powders, self._references, strict=True)
        return [mean * powder.total + item.frame.background for mean, powder, item in parts]

    def value(self, x: Floats) -> float:
        """Return the objective."""
        deviances = self._deviances(self._means(x, *self._stages(self.optics(x))))
        return float(self._weights @ np.log(deviances) + x @ x) / 2

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and Fisher's Hessian."""
        if self._last is None or self._last[0] != x.tobytes():
            means, jacobians = self._jacobians(x)
            slope, curvature = x.copy(), np.eye(len(x))
            weights = self._weights / self._deviances(means)
            for i, powder in enumerate(self._powders):
                mine = np.r_[: len(PRIORS), len(PRIORS) + len(OWN) * i + np.arange(len(OWN))]
                mean, rows = means[i][powder.used], jacobians[i][powder.used]
                slope[mine] += weights[i] * powder.likelihood.slope(mean) @ rows
                scaled = weights[i] * rows.T / powder.likelihood.variance(mean)
                curvature[np.ix_(mine, mine)] += scaled @ rows
            self._last = x.tobytes(), slope, curvature
        return self._last[1:]

    def distance(self, x: Floats) -> float:
        """Return the Newton decrement."""
        slope, curvature = self.derivatives(x)
        return float(slope @ np.linalg.solve(curvature, slope))

    def _jacobians(self, x: Floats) -> tuple[list[Floats], list[Floats]]:
        """Return each sample's mean, and its differences by the optics' and its own unknowns."""
        stages = self._stages(self.optics(x))
        means, moved = self._means(x, *stages), []
        for k, name in enumerate(PRIORS):
            optics = self.optics(x + _DIFFERENCE * (np.arange(len(x)) == k))
            pieces = split(optics, self._table.bins) if name in _SPLIT else stages[1]
            counted = self._counted(optics) if name in _COUNT else stages[2]
            moved.append(self._means(x, visibility(optics, self._table.size), pieces, counted))
        # No sample depends on another's unknowns, so one step serves them all.
        for k in range(len(OWN)):
            step = (np.arange(len(x)) - len(PRIORS)) % len(OWN) == k
            moved.append(self._means(x + _DIFFERENCE * step, *stages))
        columns = zip(means, zip(*moved, strict=True), strict=True)
        return means, [(np.array(others) - mean).T / _DIFFERENCE for mean, others in columns]

    def _stages(self, optics: Optics) -> tuple[Floats, Floats, dict[bytes, Floats]]:
        table = self._table
        return visibility(optics, table.size), split(optics, table.bins), self._counted(optics)

    def _counted(self, optics: Optics) -> dict[bytes, Floats]:
        channels = {powder.edges.tobytes(): powder.edges for powder in self._powders}
        return {key: count(optics, self._table.bins, edges) for key, edges in channels.items()}

    def _means(
        self, x: Floats, seen: Floats, pieces: Floats, counted: dict[bytes, Floats]
    ) -> list[Floats]:
        owns = np.clip(x[len(PRIORS) :], -_FARTHEST, _FARTHEST).reshape(-1, len(OWN))
        return [
            powder.mean(own, counted[powder.edges.tobytes()] @ (pieces @ powder.chords(own, seen)))
            for powder, own in zip(self._powders, owns, strict=True)
        ]

    def _deviances(self, means: list[Floats]) -> Floats:
        pairs = zip(self._powders, means, strict=True)
        return self._least + [
            powder.likelihood.deviance(mean[powder.used]) for powder, mean in pairs
        ]
