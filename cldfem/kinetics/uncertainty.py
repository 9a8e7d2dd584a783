"""Intervals, correlations, statuses and the information criterion at a minimum."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.special import ndtri, stdtrit

from cldfem._types import Floats
from cldfem.kinetics.descent import held
from cldfem.kinetics.parameters import Coordinates
from cldfem.kinetics.search import Minimum
from cldfem.kinetics.series import Series

ADVICE = {
    "not_fixed": "the data do not fix {}: see correlation.csv, and hold one of a pair at "
    "a value, or add a run at other supersaturations or a log of the concentration",
    "at_bound": "{} ended on a bound, and the other values depend on that: widen it, or "
    "change the law",
    "second_minimum": "another value of {} fits about as well, and the interval spans both: add a "
    "run, or bounds that leave one",
    "not_converged": "the fit stopped short of its minimum: fit again from its values, or with "
    "-tao_max_it raised",
    "poor_fit": "residuals last, so the model misses something, and the intervals were widened: "
    "look at report.png, and check the rate laws, the seeds, the solubility, the habit and "
    "the probe",
}
_Z = float(ndtri(0.975))
_RIDGE = 1e-6
_UNLIMITED = 20.0  # a half-width from which an interval is simply the bounds


class Uncertainty:
    """The Gaussian approximation about a minimum.

    With H_k the Hessian of series k and H their sum, the covariance is H^-1 (sum of f_k H_k) H^-1.
    The factor f_k is the inflation by residuals that last, times Student's for a short series.

    Attributes:
        covariance: Of the coordinates.
        low, high: The 95% bounds of the values.
        flags: For each name in ``ADVICE``, the parameters that it applies to.
        aic: Twice the negative log-likelihood, plus 2 f_k for each parameter that series k fixes.
    """

    def __init__(self, coordinates: Coordinates, series: Sequence[Series], found: Minimum) -> None:
        self._coordinates, self._x, terms = coordinates, found.end.x, found.terms
        x, ridge = self._x, _RIDGE * np.eye(coordinates.size)
        inverse = _inverse(sum((term.hessian for term in terms), ridge))
        spread, self.aic = ridge, 2 * found.end.value
        for each, term in zip(series, terms, strict=True):
            fixed, inflation = float(np.sum(inverse * term.hessian)), term.persistence.inflation
            spare = max(each.size - fixed, 2.0)
            student = max(each.size / spare, 1) * (stdtrit(spare, 0.975) / _Z) ** 2
            spread = spread + inflation * student * term.hessian
            self.aic += 2 * inflation * fixed
        # A parameter that nothing fixes is not to come free.
        self.aic += 2 * float(np.sum(inverse * ridge))
        shift = inverse @ sum(term.pull for term in terms)
        root = inverse @ _root(spread)
        self.covariance = root @ root.T + np.outer(shift, shift)
        half = _Z * np.sqrt(self.covariance.diagonal())
        self.values = coordinates.values(x)
        reach = np.where(half > _UNLIMITED, np.inf, half)
        ends = [
            coordinates.values(point + side * reach)
            for point in (x, *found.rivals)
            for side in (-1, 1)
        ]
        self.low, self.high = np.min(ends, axis=0), np.max(ends, axis=0)
        loose, everywhere = half > coordinates.loose(x), np.ones(len(x), dtype=bool)
        self.flags = {
            "not_fixed": loose,
            "at_bound": held(coordinates, x, sum(term.gradient for term in terms)),  # type: ignore[arg-type]
            "second_minimum": np.any(
                [np.abs(r - x) > 2 * half for r in (x, *found.rivals)], axis=0
            ),
            "not_converged": everywhere * (found.end.distance > 1),
            "poor_fit": everywhere * any(term.persistence.poor for term in terms),
        }

    @property
    def correlation(self) -> Floats:
        """Of the coordinates: of the logarithm of each parameter that is sought by it."""
        signs = np.sign([p.unit for p in self._coordinates.parameters])
        deviation = np.sqrt(self.covariance.diagonal()) * signs
        return np.clip(self.covariance / np.outer(deviation, deviation), -1, 1)  # type: ignore[no-any-return]

    def band(self, function: Callable[[Mapping[str, float]], Floats]) -> Floats:
        """Return a function of the parameters, and its 95% bounds, taken in its logarithm."""
        named, x, step = self._coordinates.named, self._x, 1e-6
        steps = np.where(x + step <= self._coordinates.upper, step, -step)
        value = function(named(x))
        with np.errstate(all="ignore"):
            moved = np.array([function(named(point)) for point in x + np.diag(steps)])
            slopes = np.where(moved == value, 0, moved / value - 1).T / steps
            half = _Z * np.sqrt(np.abs(np.sum(slopes @ self.covariance * slopes, axis=1)))
            ends = value * np.exp(np.minimum(half, math.log(1e6)) * [[-1], [1]])
        return np.array([value, *np.sort(ends, axis=0)])


def _inverse(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.maximum(values, _RIDGE) @ vectors.T  # type: ignore[no-any-return]


def _root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, _RIDGE))  # type: ignore[no-any-return]
