"""The crystalliser of a case file, as a run of ``fit``."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from cldfem._types import Floats
from cldfem.balance.crystalliser import Crystalliser
from cldfem.errors import InputError, SolverError
from cldfem.io.case_data import CaseData
from cldfem.io.formula import Formula, Tree
from cldfem.io.scenario import Scenario
from cldfem.io.seeds import Density
from cldfem.kinetics.instruments import Instruments
from cldfem.kinetics.parameters import Parameter
from cldfem.kinetics.series import Chords, Series, SizeClasses
from cldfem.kinetics.sharing import Prediction
from cldfem.psd import spaces
from cldfem.psd.statistics import nodal_weights, table_moment
from cldfem.runs import vessel
from cldfem.runs.fit_series import Probe

_SEARCH_CELLS, _SEARCH_TOLERANCE = 30, 1e-4
_STEPS_A_CELL = 100  # a trial point that needs more steps has absurd rates


def formulas(scenario: Scenario) -> list[Formula]:
    """Return all formulas of a case."""
    return [law for law in _laws(scenario) if isinstance(law, Formula)]


def _laws(scenario: Scenario) -> list[Any]:
    laws = [law for c in scenario.contents for law in (*c.laws.values(), c.daughters)]
    return laws + (list(vars(scenario.solution).values()) if scenario.solution else [])


def span(scenario: Scenario) -> tuple[float, float]:
    """Return when the crystalliser starts, and when the first of its tables ends."""
    ends = [law[-1, 0] for law in _laws(scenario) if np.ndim(law) == 2]
    return scenario.times[0], min(ends, default=math.inf)


def _factors(tree: Tree, factor: bool = True) -> Iterator[tuple[str, bool]]:
    """Yield each name in a formula, and whether it stands outside all exponents."""
    if isinstance(tree, str):
        yield tree, factor
    elif isinstance(tree, tuple):
        factor &= all(function != "exp" for function, _ in tree)
        for function, operand in tree:
            yield from _factors(operand, factor and function != "**")


def shared_parameters(cases: Sequence[CaseData], warn: Callable[[str], None]) -> list[Parameter]:
    """Return the parameters that any case leaves open: from the first start, within all bounds."""
    trees = [formula.tree for case in cases for formula in formulas(case.scenario)]
    exponents = {name for tree in trees for name, factor in _factors(tree) if not factor}
    found: dict[str, Parameter] = {}
    for case in cases:
        for name, given in case.scenario.parameters.items():
            if given.bounds is None:
                continue
            first = found.get(name, Parameter(name, given.value))
            low, high = max(first.low, given.bounds[0]), min(first.high, given.bounds[1])
            if not low < high:
                raise InputError(
                    f"{case.scenario.place}: {name} has bounds apart from another case's"
                )
            start = min(max(first.start, low), high)
            found[name] = Parameter(name, start, low, high, factor=name not in exponents)
    for case in cases:
        for name, given in case.scenario.parameters.items():
            if given.bounds is None and name in found:
                warn(
                    f"{case.scenario.place}: {name} is a number here, but another case fits it, so "
                    "it is fitted in both; to keep the number, give it another name"
                )
    return list(found.values())


class FirstFrames:
    """Seeds from the inversion of the first frames.

    That has noise and smoothing of its own, so the size and the breadth of the seeds are fitted
    with the kinetics, as factors on the inversion's. So is their mass, if it is not given.
    """

    def __init__(self, case: CaseData, run: str, probe: Probe) -> None:
        scenario, data = case.scenario, case.measured["cld"]
        assert case.seeds is not None
        self._given, self.shape = case.seeds, case.seeds.shape
        rows = np.flatnonzero(data.usable & (data.times >= scenario.times[0]))[: case.seeds.frames]
        try:
            found = probe.invert(data, rows, self.shape, radius=scenario.case.radius)
        except (InputError, SolverError) as error:
            raise InputError(f"{scenario.place}: the first frames give no seeds: {error}") from None
        self._radius, self._density = found.radius, found.number_density
        weights = nodal_weights(self._radius, 2) * self._density
        self._centre = math.exp(weights @ np.log(self._radius) / weights.sum())
        density = scenario.contents[self.shape].density or math.nan
        self._unit_mass = density * probe.kernels[self.shape].volume_factor
        self.parameters = [
            Parameter(f"{run}.seed_{name}", 1.0, 1 / most, most, factor=True, scattered=False)
            for name, most in (("size", 2), ("breadth", 3))
        ]
        if not (case.seeds.mass or case.seeds.number):
            if not (solute := scenario.solution and scenario.solution.concentration):
                raise InputError(
                    f"{scenario.place}: the seeds come from the frames, and with no concentration "
                    "nothing tells their amount; give seeds = {number = ...} under [data]"
                )
            self.parameters.append(Parameter(f"{run}.seed_mass", solute / 100, 0, factor=True))

    def table(self, values: Mapping[str, float]) -> Floats:
        """Return rows of a radius and the number density."""
        size, breadth, *mass = (values[parameter.name] for parameter in self.parameters)
        radius = self._centre * size * (self._radius / self._centre) ** breadth
        density = self._density * self._radius / radius
        if self._given.number:
            density *= self._given.number / table_moment(radius, density, 0)
        else:
            wanted = self._given.mass or mass[0]
            density *= wanted / (self._unit_mass * table_moment(radius, density, 3))
        return np.column_stack([radius, density])


class CaseModel:
    """Simulates a case on this rank's group. Construction is collective on that.

    Args:
        case: The case.
        series: What was measured, the counts first.
        seeds: In place of one shape's own.
        rough: Whether it is for the search: on fewer cells and times, and less exact.
    """

    def __init__(
        self,
        case: CaseData,
        series: Sequence[Series],
        seeds: FirstFrames | None,
        instruments: Instruments,
        comm: MPI.Comm,
        petsc_options: Mapping[str, Any],
        *,
        rough: bool,
    ) -> None:
        self._scenario = scenario = case.scenario
        self._seeds, self._instruments = seeds, instruments
        self._rough, self._options = rough, petsc_options
        self.series = [each.thinned() for each in series] if rough else series
        names = {name for formula in formulas(scenario) for name in formula.names}
        names |= {name for c in scenario.contents for name in c.seeds.names | c.feed.names}
        self.reads: Collection[str] = names | {p.name for p in (seeds.parameters if seeds else ())}
        cells = scenario.cells
        cells = min(cells, max(cells // 5, _SEARCH_CELLS)) if rough else cells
        self._V = spaces.radius_space(
            comm, *scenario.case.radius, cells=cells, spacing=scenario.spacing, element=("DG", 2)
        )
        self._samples = [_samples(case, each) for each in self.series]
        stops = [*self._samples, *(each.times for each in self.series)]
        self._times = np.unique(np.concatenate(stops, axis=None))
        rows = sum(len(law) for law in _laws(scenario) if isinstance(law, np.ndarray))
        self._most_steps = _STEPS_A_CELL * max(cells, 100) + 3 * (rows + len(self._times))

    def predict(self, values: Mapping[str, float], steps: Any, detailed: bool) -> Prediction:
        """Its details are ``psds`` and ``conditions`` at the frames, and ``doubts``."""
        scenario, steps = self._scenario, list(steps or [])
        if seeds := self._seeds:
            contents = list(scenario.contents)
            table = Density(table=seeds.table(values))
            contents[seeds.shape] = replace(contents[seeds.shape], seeds=table)
            scenario = replace(scenario, contents=tuple(contents))
        names = [shape.name for shape in scenario.case.shapes]
        found: list[dict[float, Any]] = [dict.fromkeys(t.ravel()) for t in self._samples]
        frames = Counter(self.series[0].times if detailed else ())
        psds, conditions = [], []
        # The limiter would put kinks into the derivatives.
        how: dict[str, Any] = {"steps": steps, "nonnegative": False, "petsc_options": self._options}
        how |= vessel.arguments(scenario, _own(scenario, values))
        with Crystalliser(self._V, time=scenario.times[0], **how) as one:
            one.ts.setMaxSteps(min(self._most_steps, one.ts.getMaxSteps()))
            if self._rough:
                one.ts.setTolerances(rtol=max(_SEARCH_TOLERANCE, one.ts.getTolerances()[0]))
            for time in self._times:
                one.advance(time)
                for series, read in zip(self.series, found, strict=True):
                    if time in read:
                        read[time] = self._read(series, one, names)
                for _ in range(frames[time]):
                    psds.append([spaces.tabulate(one.psd(n), pieces=2) for n in names])
                    conditions.append(_conditions(one, names))
            doubts = {name: one.doubts(name) for name in names} if detailed else {}
        details = {"psds": {0: psds}, "conditions": conditions, "doubts": doubts}
        means = [
            np.array([(read[early] + read[late]) / 2 for early, late in times])
            for read, times in zip(found, self._samples, strict=True)
        ]
        return Prediction(means, steps, details=details)

    def _read(self, series: Series, one: Crystalliser, names: list[str]) -> Any:
        if isinstance(series, Chords | SizeClasses):
            return self._instruments.read(series, [one.psd(name) for name in names])
        return one.concentration


def _own(scenario: Scenario, values: Mapping[str, float]) -> dict[str, float]:
    """Return all of one case's parameters, at the fit's values where it has them."""
    return {name: values.get(name, given.value) for name, given in scenario.parameters.items()}


def _samples(case: CaseData, series: Series) -> Floats:
    """Return two times for each of a series', with the mean and the spread of those averaged."""
    times, (start, stop) = series.times, span(case.scenario)
    spread = np.interp(times, case.measured["cld"].times, case.spread) * isinstance(series, Chords)
    spread = np.minimum(spread, np.minimum(times - start, stop - times).clip(0))
    return np.column_stack([np.maximum(times - spread, start), times + spread])


def _conditions(one: Crystalliser, names: list[str]) -> dict[str, dict[str, float]]:
    """Return what each shape's formulas see."""
    now = one.readings()
    common = {"t": now["time"], "T": now["temperature"], "c": now["concentration"]}
    return {
        name: common
        | {"s": now["supersaturation"][name], "solid": now["solid"][name]}
        | {f"m{k}": max(one.moment(name, k), 0.0) for k in range(4)}
        for name in names
    }


def filled(
    case: CaseData, seeds: FirstFrames | None, values: Mapping[str, float], chords: float
) -> dict[str, Any]:
    """Return the case's keys with these values, and with what ``simulate`` needs."""
    scenario, data, keys = case.scenario, case.measured["cld"], dict(case.keys)
    keys["parameters"] = _own(scenario, values)
    start = scenario.times[0]
    times = np.unique([start, *data.times[data.times > start]]).tolist()
    if np.allclose(np.diff(times), times[1] - start, rtol=1e-9):
        times = {"start": times[0], "stop": times[-1], "frames": len(times)}
    simulate = {"channels_um": data.edges.tolist(), "chords": float(f"{chords:.6g}")}
    keys["simulate"] = simulate | keys.get("simulate", {}) | {"times_s": times}
    if seeds:
        table = seeds.table(values)
        low, high = scenario.case.radius
        rows = table[(table[:, 0] >= low) & (table[:, 0] <= high)].tolist()
        keys["shape"] = list(keys["shape"])
        keys["shape"][seeds.shape] = keys["shape"][seeds.shape] | {"seeds": rows}
    return keys
