"""From a case file to its crystalliser."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from cldfem.balance.crystals import Crystals
from cldfem.balance.growth import GrowthLaw
from cldfem.errors import InputError
from cldfem.io.formula import Formula
from cldfem.io.process import LAWS, Contents
from cldfem.io.scenario import Scenario

_MAX_CROSSINGS = 100


def parameter_values(scenario: Scenario, changed: Mapping[str, float] | None) -> dict[str, float]:
    """Return the values of the case's parameters, with some ``changed``."""
    values = {name: parameter.value for name, parameter in scenario.parameters.items()}
    for name in changed or {}:
        if name not in values:
            known = ", ".join(values) or "none"
            raise InputError(f"{scenario.place} has no parameter {name!r}; it has {known}")
    return values | {name: float(value) for name, value in (changed or {}).items()}


def arguments(
    scenario: Scenario, values: Mapping[str, float], shapes: slice = slice(None)
) -> dict[str, Any]:
    """Return the ``crystals`` and the solution's keywords of the case's ``Crystalliser``, in um.

    Args:
        scenario: The case.
        values: Of all its parameters.
        shapes: Which shapes it is to hold.
    """
    crystals = []
    for shape, contents in list(zip(scenario.case.shapes, scenario.contents, strict=True))[shapes]:
        laws = contents.laws | {"daughters": contents.daughters}
        given: dict[str, Any] = {
            k: law.bind(values) if isinstance(law, Formula) else law for k, law in laws.items()
        }
        given |= {k: getattr(contents, k).given(values) or None for k in ("seeds", "feed")}
        gamma = 0.0 if isinstance(shape.gamma, str) else shape.gamma
        crystals.append(
            Crystals(shape.name, shape.kernel, density=contents.density, gamma=gamma, **given)
        )
    keywords: dict[str, Any] = {
        "crystals": crystals,
        "residence_time": scenario.case.residence_time,
    }
    for key, law in vars(scenario.solution).items() if scenario.solution else ():
        keywords[key] = law.of_time(values) if isinstance(law, Formula) else law
    return keywords


def check(scenario: Scenario, warn: Callable[[str], None]) -> None:
    """Refuse tables that end too soon and growth in a wrong unit, and warn of doubtful seeds."""
    times, (low, high) = scenario.times, scenario.case.radius
    for key, law in _tables(scenario):
        GrowthLaw(law).check_covers(times, f"{scenario.place}: {key}")
    for shape, contents in zip(scenario.case.shapes, scenario.contents, strict=True):
        place, growth = f"shape {shape.name!r}", contents.laws.get("growth", 0.0)
        # In a tank, or with a solubility, crystals need not grow for all of the time.
        if not isinstance(growth, Formula) and scenario.solution is None:
            distance = abs(GrowthLaw(growth).distance(times[0], times[-1]))
            if distance > _MAX_CROSSINGS * (high - low):
                raise InputError(
                    f"{scenario.place}: {place}: growth_um_per_s moves a crystal by {distance:.3g} "
                    f"um, over {_MAX_CROSSINGS} times the width of radius_um; check its unit"
                )
        for doubt in _doubts(contents, scenario):
            warn(f"{place}: {doubt}")


def _tables(scenario: Scenario) -> Iterator[tuple[str, np.ndarray]]:
    laws: dict[str, Any] = {}
    if solution := scenario.solution:
        laws["solution: temperature_c"] = solution.temperature
        laws["solution: feed_concentration"] = solution.feed_concentration
    for shape, contents in zip(scenario.case.shapes, scenario.contents, strict=True):
        laws |= {f"shape {shape.name!r}: {LAWS[k][0]}": law for k, law in contents.laws.items()}
    return ((key, law) for key, law in laws.items() if isinstance(law, np.ndarray))


def _doubts(contents: Contents, scenario: Scenario) -> Iterator[str]:
    low, high = scenario.case.radius
    for what, density in (("seeds", contents.seeds), ("fed crystals", contents.feed)):
        for mode in density.modes:
            if (outside := 1 - mode.share_within(low, high)) > 0.01:
                yield f"{outside:.0%} of {what} lie outside radius_um and are left out"
            span = mode.centre * np.log(high / low) if scenario.spacing == "log" else high - low
            if mode.width < span / scenario.cells:
                yield f"{what} are narrower than a cell; raise cells under [simulate]"
        table = density.table
        if table is not None and table[(table[:, 0] < low) | (table[:, 0] > high), 1].any():
            yield f"some {what} lie outside radius_um and are left out"
