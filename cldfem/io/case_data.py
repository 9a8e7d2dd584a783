"""What ``fit`` adds to a case file: its ``[data]``, and the case again with the fitted values."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.io import Measurement, read_cld
from cldfem.io.case import Source, read_sections
from cldfem.io.formula import Formula
from cldfem.io.logs import read_log
from cldfem.io.psd import PsdTable, read_psd
from cldfem.io.scenario import Scenario, read_scenario
from cldfem.io.toml import Section

_KEYS = ("cld", "concentration", "psd", "background", "seeds", "initial_time_s")
_CLOCK = ("file", "offset_s", "start_s", "stop_s")
_SEEDED = 0.005  # of the fullest frame's chords, in the first one


@dataclass(frozen=True)
class FromFrames:
    """Seeds to take from the first ``frames``, for the shape of this index."""

    shape: int = 0
    frames: int = 1
    mass: float | None = None
    number: float | None = None


@dataclass(frozen=True)
class CaseData:
    """A case with what was measured in its run, all on the case's clock.

    Attributes:
        name: Of the file, without its folder and ending.
        scenario: Its ``times`` are the start of the crystalliser and the last measurement.
        keys: Of the file, with absolute paths.
        measured: ``cld``, and maybe ``concentration`` as (times, values), and ``psd``.
        notes: What was understood.
        spread: For each frame, the standard deviation of the times that were averaged into it.
    """

    name: str
    scenario: Scenario
    keys: dict[str, Any]
    measured: dict[str, Any]
    background: Measurement | None
    seeds: FromFrames | None
    notes: tuple[str, ...]
    spread: Floats

    def describe(self) -> str:
        """Say in one line what was understood of the case."""
        scenario = self.scenario
        vessel = scenario.describe().rsplit("; ", 2)[0]
        found = [name for name, given in scenario.parameters.items() if given.bounds]
        return f"{vessel}; from {scenario.times[0]:g} s; to find: {', '.join(found) or 'nothing'}"


def read_case_data(
    source: Source,
    given: Mapping[str, Any] | None = None,
    *,
    cld_options: Mapping[str, Any] | None = None,
    psd_options: Mapping[str, Any] | None = None,
) -> CaseData:
    """Read a case and its ``[data]``, but for the entries of ``measured`` that are ``given``."""
    _, top, shapes = read_sections(source)
    scenario = read_scenario(source, fitting=True)
    keys = top.optional("data")
    keys.allow(_KEYS)
    reader = _Reader(keys, top.folder, dict(cld_options or {}))
    measured = dict(given or {})
    if "cld" in measured:
        spread = np.zeros_like(measured["cld"].times)
    else:
        measured["cld"], spread = reader.cld()
    if "concentration" in keys and "concentration" not in measured:
        measured["concentration"] = reader.concentration()
    cld: Measurement = measured["cld"]
    if "psd" in keys and "psd" not in measured:
        factor = scenario.case.shapes[0].kernel.volume_factor
        measured["psd"] = reader.psd(factor, psd_options or {}, cld.times[-1])
    solution = scenario.solution
    if "concentration" in measured and (solution is None or solution.concentration is None):
        raise keys.error("concentration", "needs the concentration at the start, under [solution]")
    if not cld.usable.any():
        raise keys.error("cld", f"has no usable frame: {cld.problems[0]}")
    background = reader.background() if "background" in keys else None
    start = keys.number("initial_time_s", _start(top, scenario, cld), positive=False)
    if seeds := _seeds(keys, scenario, cld, start):
        start = max(start, cld.times[cld.usable][0])
        name = scenario.case.shapes[seeds.shape].name
        reader.notes.append(f"The seeds of {name} are taken from the frames at {start:g} s.")
    elif not any(c.seeds or c.feed or "nucleation" in c.laws for c in scenario.contents):
        raise keys.error("seeds", 'are missing: give a shape seeds, or here seeds = "frames"')
    if not (cld.times[cld.usable] > start).any():
        raise keys.error("cld", f"has no usable frame after the start, at {start:g} s")
    name = "case" if isinstance(source, Mapping) else Path(source).stem
    scenario = replace(scenario, times=np.array([start, cld.times[-1]]), edges=cld.edges)
    whole = _absolute(top, shapes, scenario)
    return CaseData(name, scenario, whole, measured, background, seeds, tuple(reader.notes), spread)


class _Reader:
    """Each entry is a file's name, or a table with that and the file's clock."""

    def __init__(self, keys: Section, folder: Path, options: dict[str, Any]) -> None:
        self._keys, self._folder, self._options = keys, folder, options
        self.notes: list[str] = []

    def cld(self) -> tuple[Measurement, Floats]:
        path, clock = self._entry("cld", *_CLOCK, "average")
        with self._keys.blamed("cld"):
            data = read_cld(path, **self._options)
        self.notes += [f"Read {path}: {data.describe()}.", *data.notes]
        if not data.timed:
            raise self._keys.error("cld", f"names {path}, which has no times; set --frame-interval")
        data = replace(data, times=data.times + clock.number("offset_s", 0, positive=False))
        average = clock.integer("average", 1, len(data.times), 1)
        with self._keys.blamed("cld"):
            data = data.select(*_span(clock))
        means, run = data.average(average), np.arange(len(data.times)) // average
        squares = np.bincount(run, data.usable * (data.times - means.times[run]) ** 2)
        return means, np.sqrt(squares / np.maximum(np.bincount(run, data.usable), 1))

    def background(self) -> Measurement:
        options: Any = dict(self._options, sheet=None, channels=None, frame_interval=1.0)
        path, _ = self._entry("background", "file")
        with self._keys.blamed("background"):
            return read_cld(path, **options)

    def concentration(self) -> tuple[Floats, Floats]:
        path, clock = self._entry("concentration", *_CLOCK)
        with self._keys.blamed("concentration"):
            times, values = read_log(path, "concentration")
        times, (start, stop) = times + clock.number("offset_s", 0, positive=False), _span(clock)
        self.notes.append(
            f"Read {path}: {len(times):,} concentrations from {times[0]:g} to {times[-1]:g} s."
        )
        kept = (times >= start) & (times <= stop)
        return times[kept], values[kept]

    def psd(self, volume_factor: float, options: Mapping[str, Any], last: float) -> PsdTable:
        path, clock = self._entry("psd", "file", "offset_s", "time_s")
        with self._keys.blamed("psd"):
            table = read_psd(path, volume_factor, **options)
        if len(table.density) > 1 and ("time_s" in clock or table.times is None):
            raise self._keys.error(
                "psd", f"names {path}, whose several PSDs need times of their own"
            )
        if table.times is None or "time_s" in clock or not table.times.any():
            times = np.array([clock.number("time_s", last, positive=False)])
        else:
            times = table.times + clock.number("offset_s", 0, positive=False)
        table = replace(table, times=times)
        self.notes += [f"Read {path}: {table.describe()}.", *table.notes]
        return table

    def _entry(self, key: str, *allowed: str) -> tuple[Path, Section]:
        if not isinstance(self._keys.values.get(key), dict):
            name = self._keys.text(key, f'the name of a file, such as {key} = "run1.csv"')
            return self._folder / name, Section({}, self._keys.place)
        entry = self._keys.section(key)
        entry.allow(allowed)
        return self._folder / entry.text("file", "the name of a file, in quotes"), entry


def _span(clock: Section) -> tuple[float, float]:
    start = clock.number("start_s", positive=False) if "start_s" in clock else -math.inf
    return start, clock.number("stop_s", positive=False) if "stop_s" in clock else math.inf


def _start(top: Section, scenario: Scenario, cld: Measurement) -> float:
    """Return when the seeds and the concentration hold, if ``[data]`` does not say."""
    times = top.values.get("simulate", {}).get("times_s")
    if isinstance(times, dict):
        return top.section("simulate").section("times_s").number("start", 0, positive=False)
    if times is not None:
        return float(top.section("simulate").ascending("times_s", "a list of increasing times")[0])
    temperature = scenario.solution and scenario.solution.temperature
    first = temperature[0, 0] if isinstance(temperature, np.ndarray) else 0.0
    return float(max(first, 0.0) if cld.times[0] >= 0 else max(first, cld.times[0]))


def _seeds(keys: Section, scenario: Scenario, cld: Measurement, start: float) -> FromFrames | None:
    given, names = keys.values.get("seeds"), [shape.name for shape in scenario.case.shapes]
    if given is None:
        totals = np.nan_to_num(cld.counts).sum(axis=1)
        first = totals[max(int(np.searchsorted(cld.times, start, side="right")) - 1, 0)]
        named = any(contents.seeds or contents.feed for contents in scenario.contents)
        if named or first < _SEEDED * totals.max():
            return None
    elif not isinstance(given, dict) and keys.choice("seeds", ("frames", "case")) == "case":
        return None
    entry = (
        keys.section("seeds") if isinstance(given, dict) else Section({}, f"{keys.place}: seeds")
    )
    entry.allow(("frames", "shape", "mass", "number"))
    if (name := entry.values.get("shape", names[0])) not in names:
        raise entry.refuse("shape", f"one of {', '.join(names)}")
    mass, number = (entry.number(key) if key in entry else None for key in ("mass", "number"))
    if mass and (number or scenario.contents[names.index(name)].density is None):
        raise entry.error("mass", "needs the shape's density_kg_per_m3, and cannot go with number")
    return FromFrames(names.index(name), entry.integer("frames", 1, 1000, 1), mass, number)


def _absolute(top: Section, shapes: list[Section], scenario: Scenario) -> dict[str, Any]:
    """Return the case's keys without ``[data]``, with paths that hold in any folder."""

    def path(name: str) -> str:
        return str((top.folder / name.strip()).absolute())

    keys = {key: value for key, value in top.values.items() if key != "data"}
    keys["shape"] = [dict(shape.values) for shape in shapes]
    if "probe" in keys:
        keys["probe"] = path(keys["probe"])
    for shape in keys["shape"]:
        if hull := re.fullmatch(r"""(?i)\s*hull\s+(["']?)(.+)\1\s*""", shape.get("habit", "")):
            shape["habit"] = f"hull {path(hull[2])}"
    solution, law = keys.get("solution", {}), scenario.solution and scenario.solution.temperature
    if isinstance(solution.get("temperature_c"), str) and not isinstance(law, Formula):
        keys["solution"] = solution | {"temperature_c": path(solution["temperature_c"])}
    elif isinstance(log := solution.get("temperature_c"), dict):
        keys["solution"] = solution | {"temperature_c": log | {"file": path(log["file"])}}
    return keys


def case_text(keys: Mapping[str, Any]) -> str:
    """Return the TOML of a case's keys."""
    tables = [(f"[{k}]", v) for k, v in keys.items() if isinstance(v, dict)]
    tables += [("[[shape]]", shape) for shape in keys["shape"]]
    top = {k: v for k, v in keys.items() if not isinstance(v, dict) and k != "shape"}
    blocks = [_pairs(top), *([title, *_pairs(table)] for title, table in tables)]
    return "\n\n".join("\n".join(block) for block in blocks) + "\n"


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{k if k.isascii() else _toml(k)} = {_toml(value)}" for k, value in table.items()]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(_pairs(value)) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
