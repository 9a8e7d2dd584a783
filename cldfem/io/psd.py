"""PSDs as labs give them, turned into number densities over the radius."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io.measurement import time_span
from cldfem.io.sheet import grids
from cldfem.io.sheet.clock import Clock
from cldfem.io.sheet.frames import Frames
from cldfem.io.sheet.layout import recognise
from cldfem.io.sheet.lines import check_options, open_sheet
from cldfem.io.sheet.quantity import WORDS, fullest, meaning
from cldfem.io.sheet.stacked import read_frames
from cldfem.io.sheet.weighting import says_percent
from cldfem.io.text import StrPath

_FINEST_STEP = 0.01  # in ln r, between the radii on which classes are laid out


@dataclass(frozen=True)
class PsdTable:
    """Number densities, one row a frame, that are linear between ascending radii in um."""

    radius: Floats
    density: Floats
    times: Floats | None
    notes: tuple[str, ...] = ()
    given: str = ""

    def describe(self) -> str:
        """Say in one line how many PSDs there are, how they were given, and when."""
        count = len(self.density)
        given = self.given or f"at radii from {self.radius[0]:.4g} to {self.radius[-1]:.4g} um"
        return f"{count:,} PSD{'s' * (count != 1)} {given}"


def _sizes(frames: Frames, ends: dict[str, Floats]) -> tuple[Floats, Floats]:
    """Return the two ends, which may be equal, of each value's size; sort ``frames`` by them."""
    lower, upper = ends.get("midpoint", next(iter(ends.values())))
    if len(ends.get("boundary", [[]])[0]) > frames.values.shape[1]:
        lower, upper = np.sort([ends["boundary"][0, :-1], ends["boundary"][0, 1:]], axis=0)
    elif "lower" in ends and "upper" in ends:
        lower, upper = ends["lower"][0], ends["upper"][0]
    order, place = np.lexsort((upper, lower)), frames.length_place
    frames.values, frames.length_place = frames.values[:, order], lambda k: place(order[k])
    return lower[order], upper[order]


def _from_cumulative(frames: Frames, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the edges and the shares of the classes under an undersize or oversize curve."""
    values = frames.values
    steps, top = np.diff(values), values.max(axis=1, keepdims=True)
    for k in np.argwhere(steps * np.sign(steps.sum()) < 0)[:1, 1]:
        raise InputError(f"{frames.length_place(k + 1)}: the cumulative curve turns back")
    percent = any("%" in c.text for c in frames.captions if c.header) or (top > 90).all()
    total = np.maximum(top, 100 if percent else 1)
    if steps.sum() >= 0:
        start = lower[0] if lower[0] < upper[0] else 0
        edges, below = [start, *np.where(np.isinf(upper), lower, upper), np.inf], values
    else:
        edges, below = [0, *lower, upper[-1] if lower[-1] < upper[-1] else np.inf], total - values
    return np.array(edges), np.diff(below, prepend=0, append=total)


def _edges(frames: Frames, lower: Floats, upper: Floats, form: str) -> Floats:
    """Return the edges of the classes that the values belong to, from 0 or to infinity if open."""
    if 2 * np.sum(lower < upper) > len(lower):
        upper = np.where(upper > 0, upper, np.roll(lower, -1))  # the pan
        for k in np.flatnonzero(~np.isclose(lower[1:], upper[:-1], rtol=2e-3))[:1]:
            raise InputError(
                f"{frames.length_place(k + 1)}: the class from {lower[k + 1]:g} um does not start "
                f"where the last ends, at {upper[k]:g} um; list each class once, also an empty one"
            )
        edges = np.append(lower, upper[-1])
    elif form == "sieve" or set(frames.axes) == {"lower"}:
        edges = np.append(lower, np.inf)
    elif set(frames.axes) == {"upper"}:
        edges = np.append(0, upper)
    else:
        frames.notes.append("The sizes were taken as midpoints; for apertures, see --psd-form.")
        edges = grids.from_midpoints(lower, frames.length_place).edges
    for k in np.flatnonzero((np.diff(edges) <= 0) & frames.values.any(axis=0))[:1]:
        raise InputError(f"{frames.length_place(k)}: the class at {edges[k]:g} um has no width")
    return edges


def _refined(x: Floats, pieces: Floats) -> Floats:
    ends = np.cumsum([0, *pieces.astype(int)])
    return np.interp(np.arange(ends[-1] + 1), ends, x)


def _spread(edges: Floats, shares: Floats, notes: list[str]) -> tuple[Floats, Floats]:
    """Return sizes, and a continuous density on them that gives each class its share."""
    held = np.flatnonzero((shares > 0).any(axis=0))
    edges, shares = edges[held[0] : held[-1] + 2].copy(), shares[:, held[0] : held[-1] + 1]
    for end, inner, factor, side in ((0, 1, 0.5, "below"), (-1, -2, math.sqrt(2), "above")):
        if edges[end] in (0, np.inf):
            if edges[inner] in (0, np.inf):
                raise InputError("the table gives no size")
            edges[end] = factor * edges[inner]
            if (share := np.max(shares[:, end] / shares.sum(axis=1))) > 1e-3:
                beyond = f"{share:.1%} {side} {edges[inner]:g} um"
                notes.append(f"The {beyond} was taken to reach to {edges[end]:.3g} um.")
    x, first = np.unique(np.log(edges), return_index=True)
    below = np.cumsum(np.insert(shares, 0, 0, axis=1), axis=1)[:, np.append(first[1:] - 1, -1)]
    nodes = _refined(x, np.maximum(np.diff(x) / _FINEST_STEP, min(32, 3000 / len(x))) + 1)
    slope = PchipInterpolator(x, below, axis=1)(nodes, 1)
    return np.exp(nodes), np.maximum(slope, 0) / np.exp(nodes)


def _density(
    frames: Frames, lower: Floats, upper: Floats, form: str, refine: bool
) -> tuple[Floats, Floats]:
    """Return ascending sizes, and on them the density per size of what the values measure."""
    values = frames.values
    if form == "cumulative":
        return _spread(*_from_cumulative(frames, lower, upper), frames.notes)
    if "density" not in form or (lower < upper).any():
        edges = _edges(frames, lower, upper, form)
        if "density" in form:
            x = edges if form == "density" else np.log(np.maximum(edges, edges[1] / 2))
            values = values * np.nan_to_num(np.diff(x), posinf=0)
        elif 0.5 < (
            total := values[0].sum() / (100 if values[0].sum() > 2 else 1)
        ) < 0.98 and says_percent(frames.captions):
            frames.notes.append(f"The classes add up to {total:.0%}; the rest is left out.")
        return _spread(edges, values, frames.notes)
    wrong = np.isinf(lower) | np.append(len(lower) < 2, lower[1:] == lower[:-1])
    for k in np.flatnonzero(wrong)[:1].tolist():
        raise InputError(
            f"{frames.length_place(k)}: each PSD needs two or more sizes, each once and finite; "
            f"this one is {lower[k]:g} um"
        )
    sizes = lower
    if refine or form == "log-density":
        sizes = _refined(lower, np.diff(lower) / (_FINEST_STEP * lower[1:]) + 1)
        values = np.maximum(PchipInterpolator(lower, values, axis=1)(sizes), 0)
    return sizes, values / np.where(sizes > 0, sizes, 1) ** (form == "log-density")


def _times(
    frames: Frames, number: Callable[[str], float], options: dict[str, Any]
) -> tuple[Floats, bool]:
    """Return the PSDs' times, else their numbers or their places; and whether these are times."""
    count = len(frames.values)
    clock = Clock(frames.tags, number, frames.place, options.get("time_unit"))
    times = clock.times(options.get("date_order")) if count > 1 else None
    timed = times is not None
    if times is None:
        times = np.array(list(map(number, clock.names())))
        times = times if np.isfinite(times).sum() == count else np.arange(count, dtype=float)
    if len(np.unique(times[np.isfinite(times)])) < count:
        raise InputError("each PSD needs a time of its own, or none")
    frames.notes += clock.notes
    return times - times.min() * clock.relative, timed


def read_psd(
    path: StrPath,
    volume_factor: float | None = None,
    *,
    size: str | None = None,
    basis: str | None = None,
    form: str | None = None,
    **options: Any,
) -> PsdTable:
    """Read one PSD or several, from any file form and layout that ``read_cld`` takes.

    Args:
        path: The file.
        volume_factor: The kernel's volume over r^3. It turns diameters of equal volume into radii.
        size: "radius" or "diameter", if the file does not say.
        basis: "number" or "volume", likewise.
        form: "density", "log-density", "classes", "cumulative" or "sieve", likewise.
        options: Those of ``read_cld`` that say how a sheet is written.
    """
    stated = {"size": size, "basis": basis, "form": form}
    check_options(options | stated, **WORDS)
    with open_sheet(path, recognise, options) as (sheet, layout):
        try:
            frames = read_frames(sheet, layout, partial(fullest, basis=basis, form=form), True)
            if frames.problems:
                raise InputError(next(iter(frames.problems.values())))
        except InputError as error:
            advice = "; each PSD needs the same sizes, each once, so split one of several shapes"
            text = re.sub("chord length|channel", "size", str(error))
            text = re.sub(r"\bcount(?=s?\b)(?!s?')", "number", text)
            raise InputError(text + advice * ("the frame" in text)) from None
        ends, has_unit = frames.lengths(options.get("length_unit"))
        lower, upper = _sizes(frames, ends)
        if lower[0] < 0 or (frames.values < 0).any() or not frames.values.any(axis=1).all():
            raise InputError("sizes and values cannot be negative, nor a PSD all zero")
        size, basis, form = meaning(frames, bool(np.mean(lower < upper) > 0.5), stated)
        if not has_unit and (layout.main.role == "index" or form == "sieve"):
            raise InputError("the sizes may be mesh numbers; if they are not, set --length-unit")
        radius, density = _density(frames, lower, upper, form, size == "diameter")
        if size == "diameter":
            if volume_factor is None:
                raise InputError("diameters need a volume factor, to be turned into radii")
            radius = radius / (6 * volume_factor / math.pi) ** (1 / 3)
        if basis == "volume":
            if radius[0] == 0 and density[:, 0].any():
                raise InputError("a density by volume must be 0 at size 0")
            density = density / np.where(radius > 0, radius, 1) ** 3
        times, timed = _times(frames, sheet.dialect.number, options)
    end = np.where(np.isinf(upper), lower, upper).max()
    sizes = f"{len(lower):,} {'radii' if size == 'radius' else 'diameters'}"
    given = f"by {basis} ({form}), at {sizes} from {lower[0]:.4g} to {end:.5g} um"
    clock = np.sort(times) if len(times) > 1 else None
    given += f", {time_span(np.sort(times))}" * timed
    return PsdTable(radius, density[np.argsort(times)], clock, tuple(frames.notes), given)
