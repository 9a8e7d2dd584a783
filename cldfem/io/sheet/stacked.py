"""Read a table with one row for each channel of each frame: the native layout."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io import limits
from cldfem.io.measurement import unusable
from cldfem.io.sheet import labels
from cldfem.io.sheet.clock import Tag
from cldfem.io.sheet.frames import OVERLONG, Frames, Pick, fault, titles, value_columns
from cldfem.io.sheet.labels import Span
from cldfem.io.sheet.layout import Layout
from cldfem.io.sheet.lines import Sheet
from cldfem.io.sheet.regular import Template
from cldfem.io.sheet.table import Table
from cldfem.io.sheet.weighting import Caption
from cldfem.io.sheet.wide import Wide

Key = tuple[str, ...]
_WORTH_A_TEMPLATE = 50  # frames; making one takes as long as reading so many


class _Entries:
    """The rows read so far, as a frame's number, a channel's number and a count each."""

    def __init__(self, layout: Layout, columns: list[int], allow_negative: bool) -> None:
        self._layout, self._columns, self._allow_negative = layout, columns, allow_negative
        self._known: dict[Key, int] = {}
        self._by_value: dict[tuple[Any, ...], int] = {}
        self._latest, self._highest = -1, 0.0
        self._template: tuple[Template, NDArray[Any]] | None = None  # with its channels
        self.keys: list[Key] = []
        self.frame_lines: list[int] = []
        self.channels: dict[complex, int] = {}
        self.channel_lines: list[int] = []
        self.parts: list[tuple[NDArray[Any], NDArray[Any], NDArray[Any]]] = []
        self.problems: dict[int, str] = {}
        self.strays: dict[Key, str] = {}
        self.notes: list[str] = []

    def read(self, sheet: Sheet) -> None:
        rest, line = "", 1

        def add_lines(text: str) -> int:
            if text and (block := sheet.table(text, line, self._layout.above)).raw:
                self._add_rows(block, sheet.is_mended)
            return text.count("\n")

        for block in sheet.texts():
            text, rest = rest + block, ""
            found = self._template and self._template[0].find(text)
            if not (self._template and found and self._are_counts(found.counts)):
                line += add_lines(text)
                continue
            line += add_lines(found.before)
            count, size = found.counts.shape
            frames = self._frame_numbers(found.keys, line + size * np.arange(count))
            channels = np.tile(self._template[1], count)
            self.parts.append((frames.repeat(size), channels, found.counts.ravel()))
            self._highest = max(self._highest, float(found.counts.max()))
            rest, line = found.after, line + found.counts.size
        add_lines(rest)

    def _are_counts(self, values: Floats) -> bool:
        return bool(values.min() >= 0) and not unusable(values, False).any()

    def _add_rows(self, block: Table, mended: bool) -> None:
        columns = self._columns
        values = block.dialect.numbers(block.raw, block.lines, columns)
        texts = block.dialect.texts(block.raw, self._layout.keys)
        placed = np.isfinite(values[:, 0]) & (values[:, -2] > -np.inf)  # The top class is open.
        if any("#" in text for text in set(texts[:, 0])):
            placed &= [not text.startswith("#") for text in block.raw]
        for k in np.flatnonzero(~placed).tolist():
            if len(self.notes) < 100:
                self.notes.append(f"Left out {block.place(k)}, {labels.quoted(block.raw[k])}.")
            if len(block.line(k)) > 1 and not block.raw[k].startswith("#"):
                problem = fault(
                    block, k, columns[np.isfinite(values[k]).argmin()], 0, "a chord length"
                )
                self.strays.setdefault(tuple(texts[k]), problem)
        rows = np.flatnonzero(placed)
        if not rows.size:
            return
        lines, values = block.lines[rows], values.take(rows, axis=0)
        frames = self._frame_numbers(texts.take(rows, axis=0), lines)
        ends = values[:, [0, -2]].copy(order="C").view(complex)[:, 0]
        channels, long = self._channel_numbers(ends, lines), self._layout.overlong(block)[rows]
        counts = np.append(values[:, -1], self._highest)  # the measure of what is round-off
        wrong = unusable(counts[None], self._allow_negative)[0]
        self._highest, counts = counts[~wrong].max(), counts[:-1]
        bad = np.flatnonzero(wrong[:-1] | long)
        for j in bad[np.unique(frames[bad], return_index=True)[1]]:
            problem = fault(block, rows[j], columns[-1], counts[j])
            self.problems.setdefault(
                int(frames[j]), OVERLONG.format(block.place(rows[j])) if long[j] else problem
            )
        self.parts.append((frames, channels, counts))
        if not (self._template or mended) and len(self.keys) > _WORTH_A_TEMPLATE:
            frame = frames[len(frames) // 2]
            raw = [block.raw[k] for k in rows[frames == frame]]
            whole = frames[0] < frame < frames[-1] and frame not in self.problems
            width = min(line.count(block.dialect.separator) for line in raw) + 1
            if whole and width > max(self._layout.keys) and '"' not in "".join(raw):
                template = Template(block.dialect, raw, self._layout.keys, columns)
                self._template = template, channels[frames == frame]

    def _frame_numbers(self, texts: NDArray[Any], lines: NDArray[Any]) -> NDArray[np.int32]:
        starts = np.flatnonzero(np.append(True, (texts[1:] != texts[:-1]).any(axis=1)))
        numbers = []
        for key, line in zip(map(tuple, texts[starts].tolist()), lines[starts], strict=True):
            if key in self._known:
                self._latest = self._known[key]
            elif "".join(key).strip() or self._latest < 0:  # Empty cells continue a frame.
                self._latest = self._new_frame(key, int(line))
            numbers.append(self._latest)
        return np.repeat(np.array(numbers, dtype=np.int32), np.diff(starts, append=len(texts)))

    def _new_frame(self, key: Key, line: int) -> int:
        """Number a frame; 10 and 10.0 are the same one."""
        numbers = map(self._layout.head.dialect.number, key)
        value = tuple(c.strip() if math.isnan(n) else n for c, n in zip(key, numbers, strict=True))
        self._known[key] = self._by_value.setdefault(value, len(self.keys))
        if self._known[key] == len(self.keys):
            self.keys.append(key)
            self.frame_lines.append(line)
            limits.check_size(len(self.keys), 1)
        return self._known[key]

    def _channel_numbers(self, ends: NDArray[Any], lines: NDArray[Any]) -> NDArray[Any]:
        distinct, first, inverse = np.unique(ends, return_index=True, return_inverse=True)
        numbers = []
        for pair, line in zip(distinct.tolist(), lines[first].tolist(), strict=True):
            if pair not in self.channels:
                self.channels[pair] = len(self.channels)
                self.channel_lines.append(line)
                limits.check_size(len(self.channels), 0)
            numbers.append(self.channels[pair])
        return np.array(numbers, dtype=np.min_scalar_type(len(self.channels)))[inverse]

    def stray_problems(self) -> dict[int, str]:
        """Return the problems of the frames that have a row without a channel."""
        return {self._known[key]: text for key, text in self.strays.items() if key in self._known}

    def usual_channels(self) -> NDArray[np.intp]:
        """Return the channels of the commonest kind of frame; of equally common, the fullest."""
        marks = np.random.default_rng(0).integers(2**30, size=len(self.channels)).astype(float)
        sums, sizes = np.zeros((2, len(self.keys)))
        for frames, channels, _ in self.parts:
            low = frames.min()
            span = slice(low, frames.max() + 1)
            sums[span] += np.bincount(frames - low, marks[channels])
            sizes[span] += np.bincount(frames - low)
        _, kind, often = np.unique(sums, return_inverse=True, return_counts=True)
        model = int(np.argmax(often[kind] * sizes))
        return np.unique(np.concatenate([c[f == model] for f, c, _ in self.parts]))


def _table(entries: _Entries, usual: NDArray[np.intp], lengths: list[complex]) -> NDArray[Any]:
    """Return frames by usual channels, and note the frames that do not have each just once."""
    shape = len(entries.keys), len(usual)
    limits.check_size(shape[0], min(shape[1], limits.CHANNELS))
    if shape[0] * shape[1] > 10 * sum(len(part[0]) for part in entries.parts) + 10**5:
        raise InputError("most frames lack most channels; each needs a row for every channel")
    column = np.full(len(lengths), -1)
    column[usual] = np.arange(len(usual))
    counts, seen = np.full(shape, np.nan), np.zeros(shape, dtype=np.uint8)
    foreign: dict[int, int] = {}
    while entries.parts:
        frames, channels, values = entries.parts.pop()
        known = column[channels] >= 0
        foreign |= dict(zip(frames[~known].tolist(), channels[~known].tolist(), strict=True))
        cells = frames[known].astype(np.int64) * shape[1] + column[channels[known]]
        counts.flat[cells] = values[known]
        cells, times = np.unique(cells, return_counts=True)
        seen.flat[cells] = np.minimum(seen.flat[cells] + times, 2)

    def complaint(frame: int, channel: int, what: str) -> str:
        return f"the frame that starts in line {entries.frame_lines[frame]} " + what.format(
            f"channel at {lengths[channel].real:g} um"
        )

    wrong = {k: complaint(k, c, "has a {} that others lack") for k, c in foreign.items()}
    if 2 * len(foreign) >= shape[0]:
        raise InputError(f"{wrong[min(wrong)]}; all frames must have the same channels")
    for k in np.flatnonzero((seen != 1).any(axis=1)).tolist():
        j = int(np.argmax(seen[k] != 1))
        what = "has the {} more than once" if seen[k, j] else "lacks the {}"
        wrong.setdefault(k, complaint(k, usual[j], what))
    entries.problems = wrong | entries.stray_problems() | entries.problems
    return counts


def read_frames(sheet: Sheet, layout: Layout, pick: Pick, allow_negative: bool = False) -> Frames:
    """Read the frames of a sheet. Those that stand one below the other may be in any order."""
    if not layout.keys:
        return Wide(sheet, layout).read(pick, allow_negative)
    columns, stated = value_columns(layout)
    if not columns:
        raise InputError(
            f"{sheet.head.place(layout.above)}: there are no counts beside the channels"
        )
    columns = [columns[k] for k in pick([layout.label(i) for i in columns], True)]
    if len(columns) > 1:
        raise InputError(
            f"columns {columns[0] + 1} and {columns[1] + 1} could each hold the counts; "
            "label one of them counts"
        )
    roles = [role for role in labels.LENGTH_ROLES if role in layout.axes]
    roles = ["lower", "upper"] if {"lower", "upper"} <= set(roles) else roles[-1:]
    if roles == ["boundary"]:
        raise InputError("label the channels' ends lower_um and upper_um")
    entries = _Entries(layout, [layout.axes[role].row for role in roles] + columns, allow_negative)
    entries.read(sheet)
    if not entries.parts:
        raise InputError(next(iter(entries.strays.values()), "no row has a channel and a count"))

    usual, lengths = entries.usual_channels(), list(entries.channels)
    ends = [[lengths[k].real for k in usual], [lengths[k].imag for k in usual]]
    axes = {
        role: (layout.axes[role].label, [Span(x, x) for x in values])
        for role, values in zip(roles, ends, strict=False)
    }
    counts, header = _table(entries, usual, lengths), layout.header
    captions = titles(sheet, [k for k in range(layout.above) if k not in header]) + stated
    captions += [Caption(sheet.head.place(k), layout.label(columns[0]), True) for k in header[:1]]
    names = [layout.label(i) if header or len(layout.keys) > 1 else "time" for i in layout.keys]
    return Frames(
        "native",
        axes,
        lambda k: f"line {entries.channel_lines[usual[k]]}",
        counts,
        entries.problems,
        list(map(Tag, names, zip(*entries.keys, strict=True))),
        lambda k: f"line {entries.frame_lines[k]}",
        captions,
        sheet.notes + entries.notes,
        entries.frame_lines,
    )
