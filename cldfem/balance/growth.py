"""Growth rates that depend on time only, and the distance that they move a crystal."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import quad

from cldfem._types import Floats
from cldfem.errors import InputError

# A time that was printed and read back may overshoot the end of a table by its last digits.
_ROUNDING = 1e-8


class GrowthLaw:
    """A growth rate G(t) = dr/dt, in length per time, of either sign.

    Args:
        law: A number; rows of (time, rate), linear in between and level beyond the ends;
            a function of one time; or another ``GrowthLaw``.
    """

    def __init__(self, law: "ArrayLike | Callable[[float], float] | GrowthLaw") -> None:
        self._function: Callable[[float], float] | None = None
        self._table: Floats = np.empty((0, 2))
        if isinstance(law, GrowthLaw):
            self._function, self._table = law._function, law._table
        elif callable(law):
            self._function = law
        else:
            self._table = _as_table(law)

    @property
    def knots(self) -> Floats:
        """The times of a table's rows; one arbitrary time for a number, none for a function."""
        return self._table[:, 0]

    def rate(self, t: ArrayLike) -> Floats:
        """Return G(t), in the shape of ``t``."""
        times = np.asarray(t, dtype=float)
        if self._function is None:
            return np.asarray(np.interp(times, *self._table.T))
        rates = np.array([float(self._function(s)) for s in times.ravel().tolist()])
        if not np.isfinite(rates).all():
            where = times.ravel()[~np.isfinite(rates)][0]
            raise InputError(f"the growth rate is not finite at time {where:g}")
        return rates.reshape(times.shape)

    def distance(self, t0: float, t: ArrayLike) -> Floats:
        """Return the integral of G from ``t0`` to each ``t``; exact for a number or a table."""
        times = np.asarray(t, dtype=float)
        grid = np.unique(np.concatenate([[t0], times.ravel(), self.knots]))
        if self._function is None:
            rates = self.rate(grid)
            steps = np.diff(grid) * (rates[1:] + rates[:-1]) / 2
        else:
            steps = np.array([self._integrate(a, b) for a, b in pairwise(grid)])
        travelled = np.concatenate([[0.0], np.cumsum(steps)])
        start = travelled[np.searchsorted(grid, t0)]
        return np.asarray(travelled[np.searchsorted(grid, times)] - start)

    def check_covers(self, times: ArrayLike, what: str = "the growth table") -> None:
        """Raise ``InputError`` if this is a table and some of ``times`` lie outside it."""
        if len(self.knots) < 2:
            return
        first, last = self.knots[[0, -1]]
        asked = np.asarray(times, dtype=float)
        slack = _ROUNDING * max(abs(first), abs(last))
        if asked.min() < first - slack or asked.max() > last + slack:
            raise InputError(
                f"{what} runs from time {first:g} to {last:g} and does not cover the frames, "
                f"which run from {asked.min():g} to {asked.max():g}"
            )

    def _integrate(self, start: float, stop: float) -> float:
        # full_output keeps quad quiet at a jump in the rate, which it integrates well enough.
        return float(quad(self.rate, start, stop, epsabs=0, epsrel=1e-11, full_output=True)[0])


def _as_table(law: ArrayLike) -> Floats:
    expected = "growth must be a number, two or more rows of [time, rate], or a function of time"
    try:
        table = np.array(law, dtype=float)
    except (TypeError, ValueError):
        raise InputError(expected) from None
    if table.ndim == 0:
        table = np.array([[0.0, float(table)]])
    elif table.ndim != 2 or table.shape[1] != 2 or len(table) < 2:
        raise InputError(expected)
    if not np.isfinite(table).all():
        raise InputError("growth must be finite")
    if (np.diff(table[:, 0]) <= 0).any():
        raise InputError("the times of a growth table must increase")
    return table
