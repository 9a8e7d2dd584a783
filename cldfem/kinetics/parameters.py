"""The unknowns of a fit, and the coordinates in which they are sought."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError

MAX_PARAMETERS = 100
_WIDE = 30.0  # bounds that are farther apart than this factor call for a logarithm
_FARTHEST = 100.0  # in the coordinates, from the start


@dataclass(frozen=True)
class Parameter:
    """A number to find, from ``start`` and within ``low`` and ``high``.

    Attributes:
        factor: Whether it multiplies a rate, and so is best sought by its logarithm, or stands in
            an exponent, and is not. By default its bounds tell.
        scattered: Whether the search tries other starts for it.
    """

    name: str
    start: float
    low: float = -math.inf
    high: float = math.inf
    factor: bool | None = None
    scattered: bool = True

    def __post_init__(self) -> None:
        if not (self.low <= self.start <= self.high and self.low < self.high):
            raise InputError(
                f"parameter {self.name!r} needs min < max and a start between them, not "
                f"min = {self.low:g}, start = {self.start:g}, max = {self.high:g}"
            )
        if not math.isfinite(self.start):
            raise InputError(f"parameter {self.name!r} needs a finite start")

    @property
    def logarithmic(self) -> bool:
        """Whether it keeps its sign. Only a bound on the far side of zero lets a factor cross."""
        near, far = sorted(math.copysign(1, self.start) * end for end in (self.low, self.high))
        if self.start == 0 or -math.inf < near < 0:
            return False
        return far > _WIDE * near if self.factor is None else self.factor

    @property
    def unit(self) -> float:
        """What its coordinate is measured in."""
        if self.logarithmic:
            return self.start
        span = (self.high - self.low) / 2
        if self.low < 0 < self.high and span < math.inf:
            return span
        return min(abs(self.start) or math.inf, span) if self.start or span < math.inf else 1.0


class Coordinates:
    """x = ln(value / start) or (value - start) / unit, so that 1 is a long step in any of them.

    Attributes:
        lower, upper: The bounds on x.
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        if not 1 <= len(parameters) <= MAX_PARAMETERS:
            raise InputError(
                f"a fit needs from 1 to {MAX_PARAMETERS} parameters to find, not "
                f"{len(parameters)}; give one as name = {{start = 1.5, min = 0.5, max = 3}}"
            )
        self.parameters, self.size = tuple(parameters), len(parameters)
        self.names = [p.name for p in parameters]
        self.logarithmic = np.array([p.logarithmic for p in parameters])
        rows = [(p.start, p.unit, p.low, p.high) for p in parameters]
        self._start, self._unit, self._low, self._high = np.array(rows, dtype=float).T
        ends = np.array([self._low, self._high])
        with np.errstate(divide="ignore"):
            logarithms = np.log(np.maximum(ends / self._unit, 0))
        ends = np.where(self.logarithmic, logarithms, (ends - self._start) / self._unit)
        self.lower, self.upper = np.clip(np.sort(ends, axis=0), -_FARTHEST, _FARTHEST)

    def values(self, x: Floats) -> Floats:
        """Return the parameters at x, or at each of its rows, within their bounds."""
        with np.errstate(over="ignore", invalid="ignore"):
            scaled, shifted = self._start * np.exp(x), self._start + self._unit * x
        values = np.where(self.logarithmic, scaled, shifted)
        return np.clip(values, self._low, self._high)  # type: ignore[no-any-return]

    def named(self, x: Floats) -> dict[str, float]:
        """Return the parameters at x by their names."""
        return dict(zip(self.names, self.values(x).tolist(), strict=True))

    def loose(self, x: Floats) -> Floats:
        """Return the half-widths that fix nothing: a factor of 3, or half of the value.

        A value that may be zero is measured against its unit instead, if that is larger.
        """
        sizes = np.maximum(np.abs(self.values(x) / self._unit), (self._low < 0) & (self._high > 0))
        sizes = np.minimum(np.maximum(sizes, 0.1), (self.upper - self.lower) * 0.8)
        return np.where(
            self.logarithmic, np.minimum(math.log(3), (self.upper - self.lower) / 2), sizes / 2
        )

    def scatter(self, count: int) -> Floats:
        """Return the start, and points that are spread evenly within a factor of 10 of it."""
        reach = np.where(self.logarithmic, math.log(10), 0.5)
        reach *= [p.scattered for p in self.parameters]
        low, high = np.maximum(self.lower, -reach), np.minimum(self.upper, reach)
        # A Latin hypercube, the same in every run.
        rng = np.random.default_rng(0)
        shares = (np.array([rng.permutation(count) for _ in self.names]).T + 0.5) / max(count, 1)
        return np.vstack([np.zeros(self.size), low + (high - low) * shares])
