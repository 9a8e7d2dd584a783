"""The fitted rate laws of a case, with their bands, over the conditions that its run saw."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.io.formula import Formula
from cldfem.io.process import LAWS
from cldfem.io.scenario import Scenario
from cldfem.kinetics.uncertainty import Uncertainty
from cldfem.runs.vessel import parameter_values

_POINTS = 41
_SIGNS = {"growth": 1, "nucleation": 1, "dissolution": -1}  # of the s at which a law holds
State = Mapping[str, Mapping[str, float]]


class _Conditions:
    """One shape's, as a formula reads them."""

    def __init__(self, state: State, name: str) -> None:
        vars(self).update(state[name], S=1 + state[name]["s"])
        self._state = state

    def __getitem__(self, name: str) -> "_Conditions":
        return _Conditions(self._state, name)


def rate_tables(
    scenario: Scenario, states: Sequence[State], uncertainty: Uncertainty, fitted: Sequence[str]
) -> Iterator[dict[str, Any]]:
    """Yield the rows of each law that reads a fitted parameter.

    A law that reads the supersaturation goes over the range of that, at the other conditions of the
    middle one of its frames. Any other goes over the frames. A radius is the mean one, m1 / m0.
    """
    fixed = parameter_values(scenario, None)
    for shape, contents in zip(scenario.case.shapes, scenario.contents, strict=True):
        name = shape.name
        for kind, law in contents.laws.items():
            if not isinstance(law, Formula) or law.names.isdisjoint(fitted):
                continue
            sign = _SIGNS.get(kind, 0)
            held = [state for state in states if not sign * state[name]["s"] < 0]
            if not held:
                continue
            if swept := not law.names.isdisjoint(("s", "S", "c")):
                seen = [state[name]["s"] for state in held]
                middle, range_ = held[len(held) // 2], np.linspace(min(seen), max(seen), _POINTS)
                held = [_at(middle, name, s) for s in range_]
            else:
                held = held[:: max(len(held) // _POINTS, 1)]
            conditions = [_Conditions(state, name) for state in held]
            value, low, high = uncertainty.band(partial(_rates, law, fixed, conditions))
            column = {
                key: np.array([state[name][key] for state in held]) for key in ("t", "s", "T")
            }
            yield {
                "shape": name,
                "law": LAWS[kind][0],
                "time_s": np.nan if swept else column["t"],
                "supersaturation": column["s"],
                "temperature_c": column["T"],
                "rate": value,
                "rate_lo": low,
                "rate_hi": high,
            }


def _at(state: State, name: str, s: float) -> State:
    """Return the state with the concentration that gives one shape this supersaturation."""
    ratio = (1 + s) / (1 + state[name]["s"] or 1.0)
    return {
        other: {**x, "c": x["c"] * ratio, "s": (1 + x["s"]) * ratio - 1}
        for other, x in state.items()
    }


def _rates(
    law: Formula, fixed: dict[str, float], conditions: Sequence[Any], values: Mapping[str, float]
) -> Floats:
    rate = law.bind(fixed | dict(values))
    sizes = len(law.sizes)
    rates = []
    for x in conditions:
        radii = [np.array([x.m1 / x.m0 if x.m0 else np.nan])] * sizes
        if sizes and law.names <= {*law.sizes, *fixed}:
            rates.append(rate(*radii))
        else:
            rates.append(rate(x, *radii * (not law.names.isdisjoint(law.sizes))))
    return np.array([np.ravel(each)[0] for each in rates], dtype=float)
