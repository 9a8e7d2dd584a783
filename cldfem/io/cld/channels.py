"""A CLD's channels from the lengths in its sheet, if a probe can have them."""

from itertools import compress

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io.sheet import grids, labels
from cldfem.io.sheet.axes import is_numbering
from cldfem.io.sheet.frames import Frames
from cldfem.io.sheet.grids import Channels, Place
from cldfem.io.sheet.layout import FEWEST_BANDS, TREND_TABLE

_POSSIBLE_UM = (0.05, 1e5)  # for the end of the last channel
_LIKELY_UM = 10
_FEWEST_UNEVEN = 8  # fewer channels of very different widths are the bands of a trend table


def read_channels(frames: Frames, unit: str | None) -> Channels:
    """Return the channels. Values for all that is beyond them are taken out of ``frames``."""
    (ends, stated), place = frames.lengths(unit), frames.length_place
    lower, upper = next(iter(ends.values()))
    banded, count = 2 * np.sum(lower < upper) > len(lower), len(lower)
    if not (keep := np.isfinite(upper) if banded else lower == upper).all() and len(ends) == 1:
        frames.notes += [
            f"Left out {place(k)}, whose channel has no end."
            for k in np.flatnonzero(~keep).tolist()
        ]
        ends = {role: pair[:, keep] for role, pair in ends.items()}
        frames.values = frames.values[:, keep]
        place = list(compress(map(place, range(count)), keep)).__getitem__
    if banded and count < FEWEST_BANDS:
        raise InputError(TREND_TABLE)
    if "size" in ends and labels.role(frames.axes["size"][0]) == "index" and is_numbering(lower):
        raise InputError(
            f"{place(0)}: these are the channels' numbers; give their midpoints, labelled in um"
        )
    try:
        found = _from_ends(ends, frames.values.shape[1], place)
    except InputError as error:
        if count < (2 * FEWEST_BANDS if banded else _FEWEST_UNEVEN):
            raise InputError(f"{error}. Most likely {TREND_TABLE}") from None
        raise
    widths, end = np.diff(found.edges), found.edges[-1]
    if count < _FEWEST_UNEVEN and widths.max() > 10 * widths.min():
        raise InputError(TREND_TABLE)
    advice = "put the right unit in their label, as in midpoint_mm, or give it with --length-unit"
    if not (_POSSIBLE_UM[0] if stated else _LIKELY_UM) <= end < _POSSIBLE_UM[1]:
        raise InputError(
            f"{place(found.order[-1])}: no probe's channels end at {end:g} um; {advice}"
        )
    if end < _LIKELY_UM:
        frames.notes.append(f"The channels end at only {end:g} um. If that is wrong, {advice}.")
    return found


def _from_ends(ends: dict[str, Floats], count: int, place: Place) -> Channels:
    values = {role: pair[0] for role, pair in ends.items()}
    middle = "midpoint" if "midpoint" in ends else "size"
    if len(values.get("boundary", ())) > count:
        return grids.from_boundaries(values["boundary"], values.get(middle), place)
    if "boundary" in ends and middle not in ends:
        raise InputError(
            f"{count} counts need {count + 1} boundaries; if these are the channels' "
            "lower or upper ends, label them lower_um or upper_um"
        )
    if ("lower" in ends and "upper" in ends) or middle not in ends:
        return grids.from_ends(values.get("lower"), values.get("upper"), place)
    lower, upper = ends[middle]
    if np.any(lower < upper):
        return grids.from_ends(lower, upper, place)
    return grids.from_midpoints(lower, place)
