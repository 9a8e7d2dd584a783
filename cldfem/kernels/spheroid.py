"""The chord kernel of randomly oriented spheroids.

For one orientation, let 2r sqrt(m) be the longest chord of the shadow along the scan (the paper's
alpha is 1/m). With c = eta^2 - 1, m lies between 1 and eta^2, and averaging over the orientations
gives it the density

    p(m) = q(m) / sqrt(c m (m - 1)),

where q = E(1 - eta^2/m) / pi for ``uniform`` sampling, E being the complete elliptic integral of
the second kind, and q = (1 + eta^2/m) / (4 <W>) for ``width``. The paper's double integral is then
a single one in s = l / 2r:

    F(s) = 1 - integral over m > s^2 of p(m) sqrt(1 - s^2/m).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ellipe

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.kernels.habit import Habit
from cldfem.kernels.table import GradedTable

ETA_RANGE = (0.02, 50.0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)


class Spheroid(Habit):
    """Spheroids with semi-axes (r, r, eta r), in uniformly random orientations.

    Args:
        eta: The aspect ratio, from 0.02 (plates) through 1 (spheres) to 50 (needles).
        sampling: ``"width"`` if the beam meets a particle in proportion to the width of its
            shadow, as a scanning beam does; ``"uniform"`` if it meets all alike, as in the paper.
    """

    def __init__(self, eta: float, *, sampling: str) -> None:
        if not isinstance(eta, int | float | np.number) or not ETA_RANGE[0] <= eta <= ETA_RANGE[1]:
            raise InputError(f"eta must be between {ETA_RANGE[0]} and {ETA_RANGE[1]:g}, not {eta}")
        self._eta = eta = float(eta)
        super().__init__(f"spheroid {eta:g}", sampling, (2, 2, 2 * eta), 4 * math.pi / 3 * eta)
        self._c = (self._eta - 1) * (self._eta + 1)
        self._sphere = abs(self._c) < 1e-11

    def __repr__(self) -> str:
        return f"Spheroid({self._eta!r}, sampling={self._sampling!r})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of version 0.1.0 lacks what the habits share.
        Spheroid.__init__(self, state["_eta"], sampling=state["_sampling"])
        vars(self).update(state)

    @property
    def eta(self) -> float:
        """The aspect ratio."""
        return self._eta

    @property
    def breaks(self) -> tuple[float, ...]:
        """The two diameters over 2r, at which the kernel is not smooth."""
        return (1.0,) if self._sphere else (min(1.0, self._eta), max(1.0, self._eta))

    def moment(self, n: int) -> float:
        """Return the paper's a_n(eta), the mean of alpha^n over the orientations.

        With ``width`` sampling the orientations are weighted as the beam meets them.
        """
        if self._sphere:
            return 1.0
        # With m = 1 + c y^2 the integrand is smooth, but peaks at an end as n grows.
        ends = np.unique([[2.0**-k, 1 - 2.0**-k] for k in range(25)])
        y, weights = _gauss(ends[:-1], ends[1:])
        m = 1 + self._c * y**2
        return float(np.sum(2 * self._q(m) * m ** (-n - 0.5) * weights))

    def _below(self, s: Floats) -> Floats:
        ratio = 1 / (1 + np.sqrt((1 - s) * (1 + s))) if self._sphere else self._table(s)
        return np.minimum(s * s * ratio, 1.0)

    @cached_property
    def _mean_width(self) -> float:  # type: ignore[override]
        """<W>: the mean width of the shadow over 2r."""
        if self._sphere:
            return 1.0
        root = math.sqrt(abs(self._c))
        return (self._eta + (math.asinh(root) if self._c > 0 else math.asin(root)) / root) / 2

    @cached_property
    def _table(self) -> GradedTable:
        """F(s) / s^2, so that F keeps its relative accuracy for short chords."""
        survival = self._prolate_survival if self._c > 0 else self._oblate_survival
        return GradedTable(lambda s: (1 - survival(s)) / s**2, self.breaks)

    def _q(self, m: Floats) -> Floats:
        if self._sampling == "uniform":
            return ellipe(1 - self._eta**2 / m) / math.pi
        return (1 + self._eta**2 / m) / (4 * self._mean_width)

    def _prolate_survival(self, s: Floats) -> Floats:
        """1 - F, with m = max(1, s^2) + |1 - s^2| sinh^2 t, which removes both square roots."""
        gap, start = np.abs((1 - s) * (1 + s)), np.maximum(s, 1.0)
        stop = np.arcsinh(np.sqrt((self._eta - start) * (self._eta + start) / gap))
        # Near s = 1 the range is long, and all but its top is a plain exponential.
        split = np.maximum(stop - 5.0, stop / 2)
        t, weights = np.concatenate([_gauss(0 * s, split), _gauss(split, stop)], axis=2)
        excess = gap[:, None] * (np.sinh(t) ** 2 + (s < 1)[:, None])
        return self._integrate(s, excess, weights)

    def _oblate_survival(self, s: Floats) -> Floats:
        """1 - F, with m = s^2 + (1 - s^2) sin^2 t; t = a sinh u resolves the peak at small m."""
        below = np.maximum((self._eta - s) * (self._eta + s), 0.0)
        start = np.arctan2(np.sqrt(below), math.sqrt(-self._c))
        a = np.maximum(s, self._eta)
        u, weights = _gauss(np.arcsinh(start / a), np.arcsinh(math.pi / 2 / a))
        excess = ((1 - s) * (1 + s))[:, None] * np.sin(a[:, None] * np.sinh(u)) ** 2
        return self._integrate(s, excess, weights * a[:, None] * np.cosh(u))

    def _integrate(self, s: Floats, excess: Floats, weights: Floats) -> Floats:
        """Sum the integrand that both substitutions lead to; ``excess`` is m - s^2."""
        m = s[:, None] ** 2 + excess
        return 2 / math.sqrt(abs(self._c)) * np.sum(self._q(m) * excess / m * weights, axis=1)


def _gauss(start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """Return Gauss points and weights, one row for each interval."""
    half = (stop - start)[:, None] / 2
    return start[:, None] + half * (1 + _NODES), half * _WEIGHTS
