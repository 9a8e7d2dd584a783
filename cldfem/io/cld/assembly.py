"""Turn what a sheet holds into a measurement: sorted, unweighted, with its bad frames marked."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io import limits
from cldfem.io.cld.channels import read_channels
from cldfem.io.instrument import midpoints
from cldfem.io.measurement import Measurement
from cldfem.io.sheet.clock import Clock
from cldfem.io.sheet.frames import Frames
from cldfem.io.sheet.grids import FEWEST
from cldfem.io.sheet.labels import quoted
from cldfem.io.sheet.lines import Sheet
from cldfem.io.sheet.weighting import (
    POWERS,
    find_weighting,
    is_per_channel,
    says_percent,
    weighting_in,
)

_MOST_NOTES = 3  # of one kind
_COARSEST_STEP = 0.02  # of the highest count; the noise of 20,000 chords is about as large
_SAMPLE = 1000  # frames that are enough to tell what kind of values a file has


def assemble(
    frames: Frames, sheet: Sheet, options: Mapping[str, Any], known: Measurement | None = None
) -> Measurement:
    """Return the measurement, using up ``frames``.

    Args:
        frames: The content of the sheet.
        sheet: The sheet itself.
        options: The keywords of ``read_cld``, and its ``path``.
        known: Earlier frames of the same file, which have shown what kind of values it has.
    """
    frame_interval = options.get("frame_interval")
    grid = read_channels(frames, options.get("length_unit"))
    counts, problems = frames.values, frames.problems
    limits.check_size(*counts.shape)
    clock = Clock(frames.tags, sheet.dialect.number, frames.place, options.get("time_unit"))
    names = clock.names() or [""] * len(counts)
    notes = _notes_on_lines(frames) + [grid.note] * bool(grid.note)
    weighting = _weighting(frames, names, options, notes)
    for k in np.flatnonzero(~(counts > 0).any(axis=1)).tolist():
        problems.setdefault(k, f"the frame at {frames.place(k)} has no counts")

    times = clock.times(options.get("date_order")) if frame_interval is None else None
    timed = times is not None or frame_interval is not None
    if times is None:
        times = np.arange(len(counts)) * float(frame_interval or 1)
    _fill_unknown_times(frames, times)
    if len(problems) == len(times) and not known:
        raise InputError(f"no usable frame: {problems[0]}")
    if clock.relative:
        times = np.round(times - times.min(), 6)
    notes += clock.notes + _notes_on_times(frames, times, timed)

    counts[list(problems)] = np.nan
    order = np.argsort(times, kind="stable")
    sample = counts[[k for k in range(len(counts)) if k not in problems][:_SAMPLE]][:, grid.order]
    if not known:
        _check_not_cumulative(sample)
    percent = weighting != "none" or says_percent(frames.captions) or _are_shares(sample)
    if np.any(np.diff(order) < 0) or np.any(np.diff(grid.order) < 0):
        counts = counts[np.ix_(order, grid.order)]
    edges = grid.edges
    if weighting != "none":
        middle = midpoints(edges) if grid.midpoints is None else grid.midpoints
        weights = middle ** POWERS[weighting]
        notes.append(f"The {weighting} weighting was taken out; the number of chords is unknown.")
        if lost := len(edges) - len(known.edges) if known else _lost_to_rounding(sample, weights):
            notes.append(
                f"Channels below {edges[lost]:.3g} um are left out, since the weighted values have "
                "too few digits there. An unweighted export keeps them."
            )
        counts /= weights
        edges, counts = edges[lost:], counts[:, lost:]
    elif percent:
        notes.append("The values are shares, so the number of chords is unknown.")
    return Measurement(
        edges=edges,
        counts=np.ascontiguousarray(counts),
        times=times[order],
        names=tuple(names[k] for k in order.tolist()),
        problems=tuple(problems.get(k, "") for k in order.tolist()),
        layout=frames.layout,
        weighting=weighting,
        percent=percent,
        notes=tuple(notes),
        timed=timed,
    )


def _notes_on_lines(frames: Frames) -> list[str]:
    comments = [c.text.lstrip("# ")[:200] for c in frames.captions if c.is_comment]
    notes = frames.notes
    if len(notes) > _MOST_NOTES + 1:
        notes = [*notes[:_MOST_NOTES], "More lines were left out.", notes[-1]]
    return [f"The file says: {text}" for text in comments[:_MOST_NOTES]] + notes


def _notes_on_times(frames: Frames, times: Floats, timed: bool) -> list[str]:
    if not timed and len(times) > 1:
        return ["The file gives no times, so time_s numbers the frames; see --frame-interval."]
    usable = np.delete(times, list(frames.problems))
    notes = ["The frames were put in order of time."] if np.any(np.diff(usable) < 0) else []
    if repeats := len(usable) - len(np.unique(usable)):
        notes.append(f"Frames with a repeated time: {repeats}; --frame-interval spaces all evenly.")
    return notes


def _fill_unknown_times(frames: Frames, times: Floats) -> None:
    """Mark the frames without a time, and place them between their neighbours."""
    known, problems = np.abs(times) < 1e15, frames.problems
    if len(times) - 1 in problems and known.all() and np.all(np.diff(times[:-1]) >= 0):
        known[-1] = times[-1] == times.max()  # The file may have been cut in this frame's time.
    for k in np.flatnonzero(~known).tolist():
        problems.setdefault(k, f"the frame at {frames.place(k)} has no time that can be read")
    if not known.any():
        raise InputError(f"no usable frame: {problems[0]}")
    times[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), times[known])


def _weighting(
    frames: Frames, names: list[str], options: Mapping[str, Any], notes: list[str]
) -> str:
    """Return the weighting to take out. The user's word stands above the file's."""
    stated, file = options.get("weighting"), Path(options["path"]).stem
    for place, text, header, _ in frames.captions:
        sure = header and len(text) > 2  # Q1 may be a sample, and a title about anything.
        if (sure or not stated) and not is_per_channel(text, header=header):
            raise InputError(
                f"{place}: {quoted(text)} is cumulative or a density; export the counts in each "
                "channel instead" + ("" if sure else ", or say with --weighting that these are")
            )
    try:
        found = find_weighting(frames.captions)
        own = {weighting_in(name, header=False) for name in set(names[:_SAMPLE])}
        if own & set(POWERS):
            kinds = {kind or found or "none" for kind in (*own, found or next(filter(None, own)))}
            if len(kinds) > 1:
                raise InputError("the frames are in different weightings; export only one")
            found = kinds.pop()
        if not found and POWERS.get(weighting_in(file, header=False) or ""):
            raise InputError("only the file's name gives a weighting; settle it with --weighting")
    except InputError:
        if stated is None:
            raise
        return stated
    if stated and found and stated != found:
        notes.append(f"The file gives its weighting as {found}; {stated} is used, as asked.")
    return stated or found or "none"


def _lost_to_rounding(values: Floats, weights: Floats) -> int:
    """Count the first channels, where unweighting blows the last decimal up past the noise."""
    steps = (10.0**-decimals for decimals in range(13))
    step = next((s for s in steps if np.allclose(values, np.round(values / s) * s, 1e-13, 0)), 0.0)
    peak = np.median(np.max(np.where(values >= 10 * step, values, 0) / weights, axis=1))
    lost = np.count_nonzero(step / weights > _COARSEST_STEP * peak)
    if lost > len(weights) - FEWEST:
        raise InputError("the weighted values have too few digits; export unweighted counts")
    return int(lost)


def _check_not_cumulative(counts: Floats) -> None:
    """Refuse frames that all rise to 1, to 100 or to a level stretch, and never fall."""
    last = counts[:, -1]
    levelled = (counts[:, -3] == last) | np.isclose(last, 1) | np.isclose(last, 100)
    rising = (np.diff(counts) >= 0).all(axis=1) & (counts[:, 0] < last / 2)
    if np.all(levelled & rising) and len(np.unique(counts[0])) > 5:
        raise InputError("the values are cumulative; export the counts in each channel instead")


def _are_shares(counts: Floats) -> bool:
    totals = counts.sum(axis=1)
    whole = np.all(counts % 1 == 0)
    return not whole and any(np.all(np.abs(totals / total - 1) < 0.005) for total in (1, 100))
