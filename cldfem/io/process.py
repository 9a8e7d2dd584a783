"""The crystalliser in a case file: its parameters, its solution, and each shape's rates."""

import math
import os
import re
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cldfem._types import Floats
from cldfem.io import formula
from cldfem.io.case import Case, CaseShape
from cldfem.io.formula import Formula
from cldfem.io.logs import read_log
from cldfem.io.seeds import Density, read_density
from cldfem.io.thinning import thin
from cldfem.io.toml import Section, is_number

Law: TypeAlias = float | Floats | Formula

# By the names of ``Crystals``: each law's key, and the radii that its formula may use.
LAWS = {
    "solubility": ("solubility", ()),
    "growth": ("growth_um_per_s", ("r",)),
    "dissolution": ("dissolution_um_per_s", ("r",)),
    "nucleation": ("nucleation_per_s", ()),
    "agglomeration": ("agglomeration_per_s", ("r1", "r2")),
    "breakage": ("breakage_per_s", ("r",)),
    "dispersion": ("dispersion_um2_per_s", ("r",)),
    "withdrawal": ("withdrawal_per_s", ("r",)),
}
MAX_PARAMETERS = 200
_MOMENTS = ("m0", "m1", "m2", "m3")
_TAKEN = {"t", "T", "c", "S", "s", "solid", "r", "r1", "r2", "parent", *_MOMENTS}
_DENSITIES = (30, 30_000)  # kg/m^3; no figure in g/cm^3 lies within them
_ABSOLUTE_ZERO = -273.15


@dataclass(frozen=True)
class Parameter:
    """A name for the formulas. It has ``bounds`` if it is to be fitted, from ``value`` on."""

    value: float
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class Solution:
    """``[solution]``, but for the residence time, which the ``Case`` has. A log comes as rows."""

    temperature: Law | None
    concentration: float | None
    feed_concentration: Law | None


@dataclass(frozen=True)
class Contents:
    """One shape's crystals, and the ``laws`` that are given for it. ``density`` is in kg/um^3."""

    seeds: Density
    feed: Density
    laws: dict[str, Law]
    density: float | None
    daughters: Formula | Floats | None

    @property
    def processes(self) -> list[str]:
        """What the crystals come from, and what happens to them."""
        sources = [name for name in ("seeds", "feed") if getattr(self, name)]
        return sources + [kind for kind in self.laws if kind != "solubility"]


def read_process(
    case: Case, top: Section, shapes: list[Section]
) -> tuple[tuple[Contents, ...], Solution | None, dict[str, Parameter]]:
    """Read what ``read_sections`` leaves to the crystalliser."""
    parameters = _parameters(top.section("parameters")) if "parameters" in top else {}
    solution = _solution(top.section("solution"), [*parameters, "t"]) if "solution" in top else None
    solute = solution is not None and solution.concentration is not None
    known = [*parameters, "t", *["T"] * (solution is not None and solution.temperature is not None)]
    state = [*_MOMENTS, *("S", "s", "solid") * solute]
    others = [f"{shape.name}.{name}" for shape in case.shapes for name in state]
    names = [*known, *["c"] * solute, *state, *others]
    contents, values = [], {name: parameter.value for name, parameter in parameters.items()}
    for shape, keys in zip(case.shapes, shapes, strict=True):
        _check_keys(keys, shape, solute, case.residence_time is not None)
        laws = {
            kind: _law(
                keys,
                key,
                known if kind == "solubility" else names,
                sizes,
                signed=kind == "growth" and not solute,
            )
            for kind, (key, sizes) in LAWS.items()
            if key in keys
        }
        density = _density(keys) if "density_kg_per_m3" in keys else None
        unit_mass = density and density * shape.kernel.volume_factor
        seeds, feed = (read_density(keys, key, unit_mass, values) for key in ("seeds", "feed"))
        contents.append(Contents(seeds, feed, laws, density, _daughters(keys, list(parameters))))
    return tuple(contents), solution, parameters


def _parameters(keys: Section) -> dict[str, Parameter]:
    parameters = {}
    for count, (name, given) in enumerate(keys.values.items()):
        if count == MAX_PARAMETERS:
            raise keys.error(name, f"is past the limit of {MAX_PARAMETERS} parameters")
        if not re.fullmatch(r"[^\W\d]\w*", name):
            raise keys.error(
                repr(name[:40]), "is no name: use letters, digits and _, a letter first"
            )
        if name in _TAKEN or name in formula.FUNCTIONS:
            raise keys.error(name, "has a meaning in formulas already; choose another name")
        if is_number(given):
            parameters[name] = Parameter(float(given))
            continue
        if not isinstance(given, dict):
            raise keys.refuse(name, "a number, or {start, min, max}")
        free = keys.section(name)
        free.allow(("start", "min", "max"))
        start = free.number("start", positive=False)
        low, high = (
            free.number(key, positive=False) if key in free else default
            for key, default in (("min", -math.inf), ("max", math.inf))
        )
        if not (low <= start <= high and low < high):
            raise keys.refuse(name, "such that min <= start <= max, and min < max")
        parameters[name] = Parameter(start, (low, high))
    return parameters


def _solution(keys: Section, names: list[str]) -> Solution:
    concentration = feed = None
    if "concentration" in keys:
        concentration = keys.number("concentration", positive=False)
        if concentration < 0:
            raise keys.refuse("concentration", "0 or more, in kg per kg of solvent")
    if "feed_concentration" in keys:
        if concentration is None or "residence_time_s" not in keys:
            raise keys.error("feed_concentration", "needs concentration and residence_time_s")
        feed = _law(keys, "feed_concentration", names)
    elif concentration is not None and "residence_time_s" in keys:
        raise keys.refuse("feed_concentration", "given for a tank with a concentration")
    return Solution(_temperature(keys, names), concentration, feed)


def _temperature(keys: Section, names: list[str]) -> Law | None:
    key = "temperature_c"
    given = keys.values.get(key)
    if given is None:
        return None
    law: Law
    if isinstance(given, dict):
        entry = keys.section(key)
        entry.allow(("file", "offset_s"))
        name = entry.text("file", "the name of a log, in quotes")
        law = _log(keys, key, name, entry.number("offset_s", 0, positive=False))
    elif isinstance(given, str) and _names_file(keys, given):
        law = _log(keys, key, given, 0)
    else:
        law = _law(keys, key, names, signed=True)
    if isinstance(law, float | np.ndarray) and np.atleast_2d(law)[:, -1].min() < _ABSOLUTE_ZERO:
        raise keys.error(key, "is below absolute zero")
    return law


def _names_file(keys: Section, text: str) -> bool:
    if len(text) > 255 or "\0" in text:
        return False
    return bool(re.search(r"\.[A-Za-z]{2,}\s*$", text)) or os.path.isfile(
        keys.folder / text.strip()
    )


def _log(keys: Section, key: str, name: str, offset: float) -> Floats:
    path = keys.folder / name.strip()
    with keys.blamed(key):
        times, values = read_log(path, "temperature")
    if len(times) < 2:
        raise keys.error(key, f"names {path}, which has fewer than two rows")
    return thin(times, values) + np.array([offset, 0])


def _check_keys(keys: Section, shape: CaseShape, solute: bool, tank: bool) -> None:
    for key in ("solubility", "density_kg_per_m3"):
        if solute and key not in keys:
            raise keys.error(key, "is missing: with a concentration, every shape needs one")
    needs = {
        "solubility": (solute, "a concentration under [solution]"),
        "dissolution_um_per_s": (solute, "a solubility; without one, give a negative growth"),
        "daughters": ("breakage_per_s" in keys, "breakage_per_s"),
        "feed": (tank, "residence_time_s under [solution]"),
    }
    for key, (given, what) in needs.items():
        if key in keys and not given:
            raise keys.error(key, f"needs {what}")
    if shape.gamma == "fit" and "growth_gamma_per_um" in keys:
        raise keys.error("growth_gamma_per_um", 'is "fit", which is for observe; give a number')
    if not any(LAWS[kind][0] in keys for kind in LAWS.keys() - {"solubility", "nucleation"}):
        raise keys.error("growth_um_per_s", "is missing: simulate needs it, if only as 0")


def _law(
    keys: Section, key: str, names: list[str], sizes: tuple[str, ...] = (), *, signed: bool = False
) -> Law:
    if isinstance(text := keys.values[key], str):
        return formula.parse(text, f"{keys.place}: {key}", names, sizes)
    return keys.rate(key, signed=signed)


def _density(keys: Section) -> float:
    density = keys.number("density_kg_per_m3")
    if not _DENSITIES[0] <= density <= _DENSITIES[1]:
        expected = "from {:,} to {:,} (1 g/cm3 is 1000)".format(*_DENSITIES)
        raise keys.refuse("density_kg_per_m3", expected)
    return density * 1e-18


def _daughters(keys: Section, names: list[str]) -> Formula | Floats | None:
    given = keys.values.get("daughters")
    if isinstance(given, str):
        return formula.parse(given, f"{keys.place}: daughters", names, ("r", "parent"))
    if given is not None and not (isinstance(given, list) and all(map(is_number, given))):
        raise keys.refuse("daughters", "a formula in r and parent, or shares such as [0.5, 0.5]")
    return None if given is None else np.array(given, dtype=float)
