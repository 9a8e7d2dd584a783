"""The equations of a crystalliser: several populations, and the solute that they share.

    dc/dt = (c_feed - c) / tau - sum over the shapes of  unit mass * d(m3)/dt by growth,

where growth includes dissolution, nucleation and dispersion. That rate is the discrete one, so
every Runge-Kutta or Rosenbrock step keeps solute plus solid to rounding.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cldfem._types import Floats
from cldfem.balance.crystals import Conditions, Crystals
from cldfem.balance.grid import GROWN_R3
from cldfem.balance.rates import Rate
from cldfem.balance.state import Cells
from cldfem.balance.system import Population, System, rate_of
from cldfem.balance.terms import Growth, Law, Value
from cldfem.errors import InputError

# The last unknowns: c; what c would be if nothing crystallised; the solute fed, and withdrawn.
SOLUTE, CLEAR, SUPPLIED, REMOVED = range(-4, 0)

_KINDS = ("growth", "nucleation", "feed", "withdrawal", "dispersion", "agglomeration", "breakage")
_RAMP = 1e-6  # within this of s = 0 a rate falls to zero in a line, so that none jumps there
_DIFFERENCE = 1e-7  # the relative step of a difference quotient
_NEGLIGIBLE = 1e-6  # crystals that could hold no more of the solute need no accuracy of their own


class Solution(System):
    """The system of a ``Crystalliser``, whose arguments it takes. Construction is collective.

    Attributes:
        conditions: Each shape's, by its name, as ``look`` last set them.
        nucleations: Each shape's rate of nucleation under those conditions, if it has one.
    """

    def __init__(
        self,
        cells: Cells,
        crystals: Sequence[Crystals],
        solute: bool,
        residence_time: float | None,
        feed_concentration: Any,
    ) -> None:
        self._cells, self._solute = cells, solute
        self.conditions: dict[str, Conditions] = {}
        self._laws: list[Rate] = []
        self._temperature: Rate | None = None
        self._solubilities: list[tuple[Conditions, Rate]] = []
        self._growths: list[tuple[Conditions, float, Law]] = []
        self.nucleations: list[Law | None] = []
        populations = [self._population(shape, residence_time) for shape in crystals]
        self._flow, self._feed = 1 / (residence_time or math.inf), None
        if feed_concentration is not None:
            self._feed = Rate(feed_concentration, "feed_concentration", cells)
            self._laws.append(self._feed)
        super().__init__(populations, self._laws, 4 * solute)
        self.unit_mass = np.array([shape.unit_mass for shape in crystals])
        self._grown = np.array([psd.stop + GROWN_R3 for psd in self.psds])
        self._moments = np.array([cells.grid.moment_weights(k) for k in range(4)])

    def set_temperature(self, law: Any) -> None:
        """Use this programme from now on. Collective."""
        name = getattr(law, "label", "temperature")
        self._temperature = Rate(law, name, self._cells, signed=True)
        self.rates = [*self._laws, self._temperature]

    def temperature(self, t: float) -> float:
        """Return the temperature, or NaN."""
        return math.nan if self._temperature is None else float(self._temperature(t))

    def look(self, t: float, y: Floats) -> None:
        """Set the ``conditions`` to those of a time and a state."""
        for x, psd in zip(self.conditions.values(), self.psds, strict=True):
            x.moments = (self._moments @ y[psd]).tolist()
        self._set(t, float(y[SOLUTE]))

    def rate(self, t: float, y: Floats) -> Floats:
        self.look(t, y)
        return self._rate(t, y)

    def jacobian(self, t: float, y: Floats) -> sparse.csr_matrix:
        """The terms' own Jacobians, and the chain rule through c and the moments that rates read.

        The users' functions are differentiated by central differences in those few scalars.
        """
        self.look(t, y)
        jacobian = super().jacobian(t, y)
        columns: list[Any] = []
        rows = []
        if self._solute:
            uptake = (-self.unit_mass, (np.full_like(self._grown, self.size + SOLUTE), self._grown))
            jacobian += sparse.csr_matrix(uptake, shape=jacobian.shape) @ jacobian
            step = np.zeros(self.size)
            step[SOLUTE] = size = self._difference() * (abs(y[SOLUTE]) or 1.0)
            columns += [(self.rate(t, y + step) - self.rate(t, y - step)) / (2 * size)]
            columns += [-self._flow * _unit(self.size, CLEAR)]
            rows += [_unit(self.size, SOLUTE), _unit(self.size, CLEAR)]
        for x, psd in zip(self.conditions.values(), self.psds, strict=True):
            for k in sorted(x.read):
                if (moment := x.moments[k]) > 0:
                    sides = []
                    for x.moments[k] in moment * (1 + _DIFFERENCE * np.array([1, -1])):
                        self._set(t, float(y[SOLUTE]))
                        sides.append(self._rate(t, y))
                    x.moments[k] = moment
                    columns.append((sides[0] - sides[1]) / (2 * _DIFFERENCE * moment))
                    rows.append(np.zeros(self.size))
                    rows[-1][psd] = self._moments[k]
        if columns:
            jacobian += sparse.csr_matrix(np.transpose(columns)) @ sparse.csr_matrix(np.array(rows))
        return jacobian

    def frequency(self, t: float, y: Floats) -> float:
        """The terms' own, or the rate at which the crystals use up a supersaturation."""
        self.look(t, y)
        frequency, c = super().frequency(t, y), float(y[SOLUTE])
        if not self._solute or c <= 0:
            return frequency
        before = [law(t) for _, _, law in self._growths]
        step = c * self._difference()
        self._set(t, c + step)
        uptake = sum(
            3 * unit_mass * abs(x.moments[2]) * np.abs(law(t) - G).max()
            for (x, unit_mass, law), G in zip(self._growths, before, strict=True)
        )
        # Rounded, since a difference quotient is noisy and every run is to take the same steps.
        return max(frequency, float(f"{uptake / step + self._flow:.2g}"))

    def scale(self, y: Floats, amounts: Floats) -> Floats:
        if not self._solute:
            return super().scale(y, amounts)
        solute = max(abs(y[SOLUTE]), abs(y[CLEAR]), self.unit_mass @ amounts[:, 1] / 100)
        least = _NEGLIGIBLE * solute / self.unit_mass / self._cells.grid.edges[-1] ** 3
        scale = super().scale(y, np.maximum(amounts, np.outer(least, [1, 0])))
        # A supersaturation is a small difference of concentrations.
        scale[[SOLUTE, CLEAR]] = (solute or 1.0) / 100
        return scale

    def _difference(self) -> float:
        """The relative step in c, which is not to reach across the rates' kink at s = 0."""
        nearest = min((abs(x.s) for x, _ in self._solubilities), default=1.0)
        return min(_DIFFERENCE, max(nearest / 10, _DIFFERENCE / 1000))

    def _set(self, t: float, c: float) -> None:
        T = self.temperature(t)
        for x in self.conditions.values():
            x.t = t
            if self._temperature is not None:
                x.T = T
            if self._solute:
                x.c = c
        for x, law in self._solubilities:
            solubility: Any = law(t)
            if solubility == 0:
                raise InputError(f"{law.name} is zero at time {t:g}")
            x.S = c / solubility
            x.s = x.S - 1

    def _rate(self, t: float, y: Floats) -> Floats:
        rate = super().rate(t, y)
        if self._solute:
            rate[SOLUTE] = -self.unit_mass @ rate[self._grown]
            if self._feed is not None:
                fed, left = self._flow * self._feed(t), self._flow * y[SOLUTE]
                rate[SOLUTE:] += np.array([fed - left, fed - self._flow * y[CLEAR], fed, left])
        return rate

    def _population(self, shape: Crystals, residence_time: float | None) -> Population:
        x = self.conditions[shape.name] = Conditions(shape, self.conditions)
        label = f"shape {shape.name!r}: "

        def rate(key: str, kind: str | None, **how: Any) -> Rate | None:
            if (law := getattr(shape, key)) is None:
                return None
            how |= {"name": getattr(law, "label", label + key), "state": lambda: x}
            cells = self._cells
            self._laws.append(
                rate_of(kind, law, cells, **how) if kind else Rate(law, cells=cells, **how)
            )
            return self._laws[-1]

        solubility = rate("solubility", None)
        signed = "growth" if solubility is None else ""
        laws: dict[str, Any] = {kind: rate(kind, kind, signed=kind == signed) for kind in _KINDS}
        if solubility is not None:
            self._solubilities.append((x, solubility))
            laws["growth"] = _by_saturation(x, laws["growth"], rate("dissolution", "growth"))
            laws["nucleation"] = _by_saturation(x, laws["nucleation"], None)
        if shape.gamma and (uniform := laws["growth"]) is not None:
            grid = self._cells.grid
            factor = 1 + shape.gamma * grid.at(Growth.points(grid)).ravel()
            if not factor.min() > 0:
                raise InputError(f"{label}1 + gamma r must be positive on the radius mesh")
            laws["growth"] = lambda t: uniform(t) * factor
        self.nucleations.append(laws["nucleation"])
        laws = {kind: law for kind, law in laws.items() if law is not None}
        if "growth" in laws:
            self._growths.append((x, shape.unit_mass, laws["growth"]))
        return Population(self._cells, laws, residence_time, shape.daughters, shape.terms, label)


def _by_saturation(x: Conditions, above: Law | None, below: Law | None) -> Law | None:
    """Return the law that is ``above`` where s > 0, and minus ``below`` where s < 0."""

    def law(t: float) -> Value:
        s, S = x.s, x.S
        side = above if s > 0 else below
        if side is None or s == 0:
            return 0.0
        if abs(s) >= _RAMP:
            return side(t) if s > 0 else -side(t)
        x.s = math.copysign(_RAMP, s)
        x.S = 1 + x.s
        try:
            return s / _RAMP * side(t)
        finally:
            x.s, x.S = s, S

    return law if above or below else None


def _unit(size: int, index: int) -> Floats:
    return np.eye(1, size, size + index)[0]
