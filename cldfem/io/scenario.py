"""The keys of a case file that only ``simulate`` reads: seeds, nucleation, frames and noise."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import ndtr

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io import limits
from cldfem.io.case import Case, read_sections
from cldfem.io.toml import Section

_KEYS = ("times_s", "channels_um", "chords", "noise", "noise_level", "cells")
_MODES = {"normal": ("mean_um", "std_um"), "lognormal": ("median_um", "sigma")}
_MAX_CELLS = 20_000
_MAX_VALUES = 200_000_000  # of the true PSDs, which are held in memory
_TO_ADD = {
    "contents": "in a [[shape]], seeds, nucleation or both:\n"
    '      seeds = {distribution = "lognormal", number = 1000, median_um = 30, sigma = 0.2}\n'
    "      nucleation_per_s = 0.5",
    "times": "at the end of the file, the frames' times:\n"
    "      [simulate]\n"
    "      times_s = {start = 0, stop = 3600, frames = 61}",
}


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
class Contents:
    """One shape's crystals: seeds as ``modes`` or as a ``table`` of (r, density), and nuclei."""

    modes: tuple[Mode, ...]
    table: Floats | None
    nucleation: float | Floats

    def seeds(self, radius: Floats) -> Floats:
        """Return the number per um of radius at the first frame."""
        if self.table is not None:
            return np.interp(radius, self.table[:, 0], self.table[:, 1], left=0, right=0)
        return sum((mode.density(radius) for mode in self.modes), np.zeros_like(radius))


@dataclass(frozen=True)
class Scenario:
    """A case, with the ``contents`` of each of its shapes and the keys under ``[simulate]``."""

    case: Case
    contents: tuple[Contents, ...]
    times: Floats
    edges: Floats
    chords: float | None
    noise: str
    noise_level: float | None
    cells: int


def read_scenario(path: str | Path) -> Scenario:
    """Read a case file for ``simulate``.

    Raises:
        InputError: With the key that is wrong, or with the keys to add.
    """
    case, top, shapes = read_sections(path)
    keys = top.section("simulate") if "simulate" in top else Section({}, top.place)
    keys.allow(_KEYS)
    present = {
        "contents": any("seeds" in shape or "nucleation_per_s" in shape for shape in shapes),
        "times": "times_s" in keys,
    }
    if missing := [text for name, text in _TO_ADD.items() if not present[name]]:
        raise InputError("\n  - ".join([f"{path} lacks what simulate needs. Add", *missing]))
    noise = keys.choice("noise", ("counts", "gaussian", "none"))
    if noise != "gaussian" and "noise_level" in keys:
        raise keys.error("noise_level", 'goes with noise = "gaussian" only')
    scenario = Scenario(
        case=case,
        contents=tuple(map(_contents, shapes)),
        times=_times(keys),
        edges=_edges(keys),
        chords=keys.number("chords") if "chords" in keys else None,
        noise=noise,
        noise_level=keys.number("noise_level", 0.02) if noise == "gaussian" else None,
        cells=keys.integer("cells", 1, _MAX_CELLS, 200),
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


def _contents(shape: Section) -> Contents:
    key = "nucleation_per_s"
    nucleation = shape.rate(key) if key in shape else 0.0
    seeds = shape.values.get("seeds", [])
    if seeds == []:
        return Contents((), None, nucleation)
    if isinstance(seeds, list) and isinstance(seeds[0], list):
        table = shape.rows("seeds", "radius_um", "density")
        if table.min() < 0:
            raise shape.error("seeds", f"must not be negative, got {table.min():g}")
        return Contents((), table, nucleation)
    expected = "{distribution, number, ...}, a list of those, or rows of [radius_um, density]"
    return Contents(tuple(map(_mode, shape.sections("seeds", expected))), None, nucleation)


def _mode(keys: Section) -> Mode:
    if "distribution" not in keys:
        raise keys.refuse("distribution", '"normal" or "lognormal"')
    distribution = keys.choice("distribution", tuple(_MODES))
    centre, spread = _MODES[distribution]
    keys.allow(("distribution", "number", centre, spread))
    return Mode(distribution, keys.number("number"), keys.number(centre), keys.number(spread))
