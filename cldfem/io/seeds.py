"""The seeds in a case file, or the crystals in its feed: distributions, or a table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cldfem._types import Floats
from cldfem.io import formula
from cldfem.io.toml import Section

_MODES = {"normal": ("mean_um", "std_um"), "lognormal": ("median_um", "sigma")}
_NUMBERS = {"number", "mass", *_MODES["normal"], *_MODES["lognormal"]}


@dataclass(frozen=True)
class Mode:
    """``number`` seeds, normal in r (``centre`` the mean) or in log r (``centre`` the median)."""

    distribution: str
    number: float
    centre: float
    spread: float

    @property
    def width(self) -> float:
        """About how wide the peak is, in um."""
        if self.distribution == "normal":
            return self.spread
        return self.centre * self.spread * math.exp(-(min(self.spread, 20) ** 2))

    def density(self, radius: Floats) -> Floats:
        """Return the number per um of radius."""
        scale = self.spread if self.distribution == "normal" else self.spread * radius
        return self.number * np.exp(-(self._score(radius) ** 2) / 2) / (scale * math.sqrt(math.tau))

    def share_within(self, low: float, high: float) -> float:
        """Return the share of these seeds, by number, between two radii."""
        return float(np.diff(ndtr(self._score(np.array([low, high]))))[0])

    def _score(self, radius: Floats) -> Floats:
        if self.distribution == "normal":
            return (radius - self.centre) / self.spread
        return np.log(radius / self.centre) / self.spread


@dataclass(frozen=True)
class Density:
    """Crystals as ``modes``, or as a ``table`` of (r, density); by default none.

    A mode's numbers may be formulas in the parameters. ``names`` are those that they read.
    """

    modes: tuple[Mode, ...] = ()
    table: Floats | None = None
    names: frozenset[str] = frozenset()
    source: tuple[Section, str, float | None] | None = None

    def given(self, parameters: Mapping[str, float]) -> "Density":
        """Return it for other values of the parameters."""
        return read_density(*self.source, parameters) if self.source and self.names else self

    def __bool__(self) -> bool:
        return bool(self.modes) or self.table is not None

    def __call__(self, r: Floats) -> Floats:
        """Return the number per um of radius."""
        if self.table is not None:
            return np.interp(r, self.table[:, 0], self.table[:, 1], left=0, right=0)
        with np.errstate(all="ignore"):
            return sum((mode.density(r) for mode in self.modes), np.zeros_like(r))


def read_density(
    shape: Section, key: str, unit_mass: float | None, parameters: Mapping[str, float]
) -> Density:
    """Read ``key`` of a shape whose crystals weigh ``unit_mass`` r^3, if that is known."""
    given = shape.values.get(key, [])
    if given == []:
        return Density()
    if isinstance(given, list) and isinstance(given[0], list):
        table = shape.rows(key, "radius_um", "density")
        if table.min() < 0:
            raise shape.error(key, f"must not be negative, got {table.min():g}")
        return Density(table=table)
    expected = "{distribution, number, ...}, a list of those, or rows of [radius_um, density]"
    modes, names = [], frozenset[str]()
    for keys in shape.sections(key, expected):
        values = dict(keys.values)
        for name, text in keys.values.items():
            if isinstance(text, str) and name in _NUMBERS:
                parsed = formula.parse(text, f"{keys.place}: {name}", parameters)
                values[name], names = float(parsed.bind(parameters)(None)), names | parsed.names
        modes.append(_mode(Section(values, keys.place), unit_mass))
    return Density(tuple(modes), None, names, (shape, key, unit_mass))


def _mode(keys: Section, unit_mass: float | None) -> Mode:
    if "distribution" not in keys:
        raise keys.refuse("distribution", '"normal" or "lognormal"')
    distribution = keys.choice("distribution", tuple(_MODES))
    keys.allow(("distribution", "number", "mass", *_MODES[distribution]))
    centre, spread = map(keys.number, _MODES[distribution])
    if "mass" not in keys:
        return Mode(distribution, keys.number("number"), centre, spread)
    if "number" in keys:
        raise keys.error("mass", "cannot go with number; give the amount once")
    if unit_mass is None:
        raise keys.error("mass", "needs the shape's density_kg_per_m3")
    with np.errstate(all="ignore"):
        ratio = np.float64(spread / centre if distribution == "normal" else spread)
        excess = 1 + 3 * ratio**2 if distribution == "normal" else np.exp(4.5 * ratio**2)
        number = keys.number("mass") / (unit_mass * np.float64(centre) ** 3 * excess)
    return Mode(distribution, float(number), centre, spread)
