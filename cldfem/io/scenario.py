"""The keys of a case file that only ``simulate`` reads: the crystalliser, frames and noise."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io import limits
from cldfem.io.case import Case, Source, read_sections
from cldfem.io.formula import Formula
from cldfem.io.process import Contents, Law, Parameter, Solution, read_process
from cldfem.io.seeds import Density
from cldfem.io.toml import Section
from cldfem.kernels.habit import label

_KEYS = ("times_s", "channels_um", "chords", "noise", "noise_level", "cells", "spacing")
_MAX_CELLS = 20_000
_MAX_VALUES = 200_000_000  # rows of the tables, some 10 GB
_TO_ADD = {
    "contents": "in a [[shape]], seeds, nucleation or both:\n"
    '      seeds = {distribution = "lognormal", number = 1000, median_um = 30, sigma = 0.2}\n'
    "      nucleation_per_s = 0.5",
    "times": "at the end of the file, the frames' times:\n"
    "      [simulate]\n"
    "      times_s = {start = 0, stop = 3600, frames = 61}",
}


@dataclass(frozen=True)
class Scenario:
    """A case, with the ``contents`` of each of its shapes and the keys under ``[simulate]``."""

    place: str
    case: Case
    contents: tuple[Contents, ...]
    solution: Solution | None
    parameters: dict[str, Parameter]
    times: Floats
    edges: Floats
    chords: float | None
    noise: str
    noise_level: float | None
    cells: int
    spacing: str

    @property
    def absolute(self) -> bool:
        """Whether the numbers of crystals matter, so that ``chords`` may scale only the counts."""
        laws = [law for contents in self.contents for law in contents.laws.values()]
        return (
            self.solution is not None
            or any(isinstance(law, Formula) for law in laws)
            or any(contents.seeds.names for contents in self.contents)
            or any("agglomeration" in contents.laws for contents in self.contents)
        )

    def describe(self) -> str:
        """Say in one line what was understood."""
        case, solution, times, edges = self.case, self.solution, self.times, self.edges
        shapes = "; ".join(
            f"{shape.name} ({', '.join([label(shape.kernel), *contents.processes])})"
            for shape, contents in zip(case.shapes, self.contents, strict=True)
        )
        vessel = (
            f"a tank of residence time {case.residence_time:g} s"
            if case.residence_time
            else "a batch"
        )
        if solution and solution.concentration is not None:
            vessel += f" from {solution.concentration:g} kg/kg"
        if solution and isinstance(solution.temperature, np.ndarray):
            first, last = np.interp(times[[0, -1]], *solution.temperature.T)
            vessel += f", {first:.4g} to {last:.4g} C"
        return (
            f"{self.place}: {vessel}, with {shapes}; radii {case.radius[0]:g} to "
            f"{case.radius[1]:g} um in {self.cells:,} {self.spacing} cells; {len(times):,} frames "
            f"from {times[0]:g} to {times[-1]:g} s; {len(edges) - 1:,} channels from {edges[0]:g} "
            f"to {edges[-1]:g} um"
        )

    def record(self) -> dict[str, Any]:
        """Return what run.json says of it."""
        contents = [
            _shown(c.seeds)
            | {"nucleation": 0.0, "density": c.density, "daughters": _shown(c.daughters)}
            | {kind: _shown(law) for kind, law in c.laws.items()}
            | {"feed": _shown(c.feed)}
            for c in self.contents
        ]
        solution = self.solution and {k: _shown(law) for k, law in vars(self.solution).items()}
        return {key: value for key, value in vars(self).items() if key != "place"} | {
            "checksum": self.case.checksum,
            "case": self.case.record(),
            "contents": contents,
            "solution": solution,
            "parameters": {name: given.value for name, given in self.parameters.items()},
        }


def _shown(law: Law | Density | None) -> Any:
    if isinstance(law, Density):
        return {"modes": [dataclasses.asdict(mode) for mode in law.modes], "table": law.table}
    return law.text if isinstance(law, Formula) else law


def read_scenario(source: Source, *, fitting: bool = False) -> Scenario:
    """Read a case for ``simulate``; if ``fitting``, it needs no crystals, and has no ``times`` yet.

    Raises:
        InputError: With the key that is wrong, or with the keys to add.
    """
    case, top, shapes = read_sections(source)
    keys = top.optional("simulate")
    keys.allow(_KEYS)
    present = {
        "contents": any({"seeds", "nucleation_per_s", "feed"} & s.values.keys() for s in shapes),
        "times": "times_s" in keys,
    }
    if missing := [text for name, text in _TO_ADD.items() if not (present[name] or fitting)]:
        raise InputError("\n  - ".join([f"{top.place} lacks what simulate needs. Add", *missing]))
    noise = keys.choice("noise", ("counts", "gaussian", "none"))
    if noise != "gaussian" and "noise_level" in keys:
        raise keys.error("noise_level", 'goes with noise = "gaussian" only')
    contents, solution, parameters = read_process(case, top, shapes)
    # Agglomeration costs the square of the cells.
    cells = 100 if any("agglomeration" in shape.laws for shape in contents) else 200
    scenario = Scenario(
        place=top.place,
        case=case,
        contents=contents,
        solution=solution,
        parameters=parameters,
        times=np.empty(0) if fitting else _times(keys),
        edges=_edges(keys),
        chords=keys.number("chords") if "chords" in keys else None,
        noise=noise,
        noise_level=keys.number("noise_level", 0.02) if noise == "gaussian" else None,
        cells=keys.integer("cells", 1, _MAX_CELLS, cells),
        spacing=keys.choice("spacing", ("linear", "log")),
    )
    frames = len(scenario.times)
    if frames * (len(scenario.edges) + len(shapes) * 2 * scenario.cells) > _MAX_VALUES:
        raise keys.error("times_s", f"has {frames:,} frames: too many for these cells and channels")
    return scenario


def _times(keys: Section) -> Floats:
    if not isinstance(keys.values["times_s"], dict):
        return keys.ascending("times_s", "{start, stop, frames} or a list of increasing times")
    span = keys.section("times_s")
    span.allow(("start", "stop", "frames"))
    start, stop = span.number("start", 0, positive=False), span.number("stop", positive=False)
    times = np.linspace(start, stop, span.integer("frames", 2, limits.FRAMES))
    if not (np.diff(times) > 0).all():
        raise span.refuse("stop", "later than start")
    return times


def _edges(keys: Section) -> Floats:
    if "channels_um" not in keys:
        return np.geomspace(1, 1000, 101)
    if not isinstance(keys.values["channels_um"], dict):
        expected = f"{{min, max, count}} or up to {limits.CHANNELS:,} increasing edges, from 0 up"
        edges = keys.ascending("channels_um", expected)
        if edges[0] < 0 or len(edges) > limits.CHANNELS + 1:
            raise keys.refuse("channels_um", expected)
        return edges
    grid = keys.section("channels_um")
    grid.allow(("min", "max", "count", "spacing"))
    log = grid.choice("spacing", ("log", "linear")) == "log"
    low, high = grid.number("min", positive=False), grid.number("max")
    if low < 0 or (log and low == 0):
        raise grid.refuse("min", 'positive, or 0 with spacing = "linear"')
    if high <= low:
        raise grid.refuse("max", "larger than min")
    count = grid.integer("count", 1, limits.CHANNELS, 100)
    return np.geomspace(low, high, count + 1) if log else np.linspace(low, high, count + 1)
