"""Read a table that has a row for each frame, or, turned, a column."""

import re
from statistics import mode

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io.measurement import unusable
from cldfem.io.sheet import frames, labels
from cldfem.io.sheet.axes import MOST_COLUMNS, axis_in, is_ordered
from cldfem.io.sheet.clock import Tag
from cldfem.io.sheet.frames import OVERLONG, Frames, Pick
from cldfem.io.sheet.labels import AXIS_ROLES, quoted
from cldfem.io.sheet.layout import Layout
from cldfem.io.sheet.lines import Sheet
from cldfem.io.sheet.numerals import is_numeral
from cldfem.io.sheet.stamps import day_numbers, is_time
from cldfem.io.sheet.weighting import ISO, Caption, weighting_in

_REMARKS = re.compile("comment|note|remark|unit|weight", re.IGNORECASE)


def _kind(cell: str) -> str:
    """Return how a row is introduced: by a number, a time, words, or not at all."""
    time = is_time(cell) or day_numbers(cell)
    return "number" if is_numeral(cell) else "time" if time else "words" if cell.strip() else ""


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and (labels.role(cells[0]) != "" or all(map(labels.is_unit, cells[:50])))


def _is_sum(part: Floats, others: Floats) -> bool:
    return bool(len(others) > 1 and part.any() and np.allclose(part, np.nansum(others, 0), 2e-3))


class Wide:
    """Sets the frames of a table apart from the headers, notes and totals among and beside them."""

    def __init__(self, sheet: Sheet, layout: Layout) -> None:
        self._layout, self._notes, self._main = layout, sheet.notes, layout.main
        whole, start = sheet.whole(layout.above), layout.main.start
        self._table = table = whole.turn() if layout.head.turned else whole
        self._headers = sorted(axis.row for axis in layout.axes.values())
        below = list(range(layout.above, len(table.raw)))
        self._rows, stated = frames.value_columns(layout) if table.turned else (below, [])
        self._read_axes()
        if table.turned:
            top = min([start, *layout.header])
            width = max(line.count(whole.dialect.separator) for line in whole.raw[top:]) + 1
            self._rows = [i for i in (*self._rows, *range(MOST_COLUMNS, table.height)) if i < width]
            for j in reversed(range(top)):  # Lines that label most of several frames are headers.
                filled = [bool(table.cell(i, j)) for i in self._rows[:50]]
                if 2 * sum(filled) > len(filled) > 1:
                    top = j
                elif any(filled) or j < top - 1:
                    break
        else:
            wide = (k for k in range(self._headers[0]) if table.cell(k, self._columns[-1]))
            top = next(wide, self._headers[0])
            self._headers[:0] = range(top, self._headers[0])
        self._lead = [*range(top, start)] if table.turned else self._describing_columns()
        self._titles, self._captions = frames.titles(sheet, range(top)), stated
        if len(self._rows) * len(self._columns) > sum(map(len, table.raw)) + 10**7:
            raise InputError("most rows are far shorter than the header")
        self._values = table.read(self._rows, self._columns)
        self._leads = table.read(self._rows, self._lead, text=True)

    def _describing_columns(self) -> list[int]:
        """Return those before the lengths and, if they give no times, any of times behind."""
        table, row = self._table, self._main.row
        lead, behind = (
            [*range(self._main.start)],
            range(self._columns[-1] + 1, len(table.line(row))),
        )
        cells = [table.cell(i, j) for i in (*self._headers, *self._rows[:2]) for j in lead]
        if any(labels.role(cell) == "time" or _kind(cell) == "time" for cell in cells):
            return lead
        return lead + [j for j in behind if labels.names_time(table.cell(row, j))]

    def _read_axes(self) -> None:
        """Read the lengths and find their columns; refuse a cell among them that heads numbers."""
        table, start, self._axes, places = self._table, self._main.start, {}, {}
        others = [*self._rows, *range(MOST_COLUMNS, 50)]

        def heads_numbers(j: int) -> bool:
            return not table.turned or any(is_numeral(table.cell(i, j)) for i in others)

        for role, axis in self._layout.axes.items():
            if role == "index":
                continue
            if axis.start < start and not table.turned:
                raise self._not_a_length(self._main.row, axis.start)
            run = dict(enumerate(axis_in(table, axis.row, start).spans, start))
            j = max(run, default=0)
            if role == "boundary" and run and run[j] == run.get(j - 1) and not heads_numbers(j):
                del run[j]  # the closing line again
            for j in (j for j, span in run.items() if not span and heads_numbers(j)):
                raise self._not_a_length(axis.row, j)
            self._axes[role] = axis.label, list(filter(None, run.values()))
            self._columns = places[role] = [j for j, span in run.items() if span]
            if role == "boundary" and run and not (table.turned and heads_numbers(max(run))):
                self._columns.pop()  # the end of the last channel
        if len(set(map(len, places.values()))) > 1 or not self._columns:
            rows = {role: table.place(axis.row) for role, axis in self._layout.axes.items()}
            sizes = (f"{len(spans)} in {rows[role]}" for role, (_, spans) in self._axes.items())
            raise InputError(f"the channels' labels do not match in number: {' but '.join(sizes)}")
        for j in sorted(set(range(start, len(table.raw) * table.turned)) - set(self._columns))[:9]:
            if not is_numeral(table.cell(self._main.row, j)):
                self._notes.append(f"Left out {table.place(None, j)}, {quoted(table.raw[j])}.")

    def _not_a_length(self, i: int, j: int) -> InputError:
        cell = quoted(self._table.cell(i, j))
        return InputError(f"{self._table.place(i, j)}: {cell} is not a chord length")

    def _label(self, k: int) -> str:
        turned = self._table.turned
        return self._layout.label(self._rows[k]) if turned else " ".join(self._leads[k]).strip()

    def _frames(self) -> list[int]:
        """Return which rows are frames: those that are full, or introduced as the full ones are."""
        table, values, leads = self._table, self._values, self._leads
        full = 2 * np.isfinite(values).sum(axis=1) >= values.shape[1]
        some, last = np.flatnonzero(full)[:50], np.flatnonzero(full).max(initial=-1)
        firsts = next((c for c in leads.T if "".join(c[some]).strip()), [""] * len(full))
        usual = mode([_kind(firsts[k]) for k in some] or ["number"])
        worded = np.array(
            [usual and not labels.has_digit("".join(x)) for x in leads.tolist()], bool
        )
        keep = np.ones(len(full), dtype=bool)
        for k in np.flatnonzero(~full | worded).tolist():
            i, label, kind = self._rows[k], self._label(k), _kind(firsts[k])
            cells = [] if table.turned else table.line(i)
            if cells in map(table.line, range(self._layout.above)) and cells:
                keep[k] = False  # the header again
                continue
            if full[k]:
                if cells and labels.role(label) in (*AXIS_ROLES, "time") and is_ordered(values[k]):
                    advice = "starts a table with other channels; give each its own file"
                    raise InputError(f"{table.place(i)} {advice}")
                added = kind == "words" != usual and worded[k:].all()
                summed = k == last and _is_sum(values[k], values[:k][keep[:k]])
                keep[k] = len(some) == 1 or not (added or summed or labels.is_total(label))
            elif k == 0 and _is_header(cells) and np.isnan(values[k]).all():
                keep[k] = False
                self._headers.append(i)
                continue
            elif cells and kind == "words" and weighting_in(" ".join(cells[:20]), header=False):
                self._notes.append(f"Stopped at {table.place(i)}, where another weighting begins.")
                keep[k:] = False
                break
            elif kind == "words":  # A name alone is a note, unless frames follow it.
                placed = table.turned or k < last or len(cells) > len(self._lead) + 3
                keep[k] = kind == usual and placed and not _REMARKS.match(label)
            else:
                keep[k] = kind == usual and bool(kind or (cells and np.isfinite(values[k]).any()))
            if not keep[k] and (label or cells):
                self._notes.append(f"Left out {table.place(i)}, {quoted(label or table.raw[i])}.")
        return np.flatnonzero(keep).tolist()

    def _check_ends(self) -> None:
        """Refuse numbers next to the run of lengths whose own length seems to be lost."""
        table, row, some = self._table, self._main.row, self._rows[:50]
        for j in (self._columns[0] - 1, self._columns[-1] + 1):
            label, before = table.cell(row, j), labels.role(table.cell(row, j - 1))
            cells = np.array([table.dialect.number(table.cell(i, j)) for i in some])
            if 2 * np.isfinite(cells).sum() <= len(some) or _is_sum(cells, self._values[:50].T):
                continue
            if j > self._columns[0]:
                lost = not re.search(r"[^\W\d]|∑", label)
            elif table.turned:  # The frames' times stand here, but not below the header.
                under = before in AXIS_ROLES and not labels.role(label)
                lost = under and (len(some) == 1 or labels.has_digit(label))
            else:
                lost = not label and before == "time"
            if lost or (j and labels.is_spoilt(label)):
                raise self._not_a_length(row, j)

    def _problems(self, allow_negative: bool) -> dict[int, str]:
        table, rows, columns = self._table, self._rows, self._columns
        bad, found = unusable(self._values, allow_negative), {}
        for k in np.flatnonzero(bad.any(axis=1)).tolist():
            j = int(bad[k].argmax())
            found[k] = frames.fault(table, rows[k], columns[j], self._values[k, j])
        if table.turned:
            for j in np.flatnonzero(self._layout.overlong(table)[columns])[:1]:
                raise InputError(OVERLONG.format(table.place(None, columns[j])))
            return found
        worded = [len(row) for row in map(table.line, self._headers) if not is_numeral(row[-1])]
        long = table.overlong(table.raw[self._main.row], max([columns[-1] + 1, *worded]))[rows]
        return found | {
            k: OVERLONG.format(table.place(rows[k])) for k in long.nonzero()[0].tolist()
        }

    def _tags(self, instrument: bool) -> list[Tag]:
        """Label what stands before each frame's values, and note what the headers say of these."""
        table, tags = self._table, []
        for j, cells in zip(self._lead, self._leads.T.tolist(), strict=True):
            name = ""
            for i in self._headers:
                cell, role = table.cell(i, j), labels.role(table.cell(i, j))
                if labels.is_unit(cell) and name:
                    name = f"{name} {cell}".strip()
                elif cell and not (role in AXIS_ROLES or weighting_in(cell) or is_numeral(cell)):
                    name = cell
                if not labels.is_statistic(cell):
                    header = j == 0 and role in ("", "counts") and not table.turned
                    self._captions.append(Caption(table.line_of(i, j), cell, header))
            place = table.line_of(self._rows[0], j)
            self._captions += frames.stated(name, cells, place) or _shared(
                cells, place, table.turned
            )
            # The label of a column of lengths says nothing of the frames beside it.
            role = labels.role(name)
            own = role == "name" or (role == "time" and labels.has_digit(cells[0]))
            foreign = table.turned and not own and (role or len(self._lead) == 1)
            tags += [Tag("" if foreign else name, cells)] * any(cells)
        if instrument and tags and not any(tag.label for tag in tags):
            names = ["sample", "date", "date"][len(tags) < 3 and not is_numeral(tags[0].cells[0]) :]
            tags[: len(names)] = map(Tag, names, [tag.cells for tag in tags])
        elif table.turned and len(self._rows) == 1:
            tags = [t for t in tags if labels.names_time(t.label) or "sample" in t.label.lower()]
        return tags

    def read(self, pick: Pick, allow_negative: bool) -> Frames:
        """Return the frames."""
        table, chosen, columns = self._table, self._frames(), self._columns
        if not chosen:
            what = "counts beside the channels" if table.turned else "frames below the channels"
            raise InputError(f"{table.place(self._main.row)}: there are no {what}")
        if len(chosen) <= MOST_COLUMNS:
            picked = [chosen[k] for k in pick(list(map(self._label, chosen)), table.turned)]
            places = " and ".join(table.place(self._rows[k]) for k in picked)
            self._notes += [f"The values were read from {places}."] * (picked != chosen)
            chosen = picked
        if len(chosen) < len(self._rows):
            self._values, self._leads = self._values[chosen], self._leads[chosen]
        rows = self._rows = [self._rows[k] for k in chosen]
        problems = self._problems(allow_negative)
        self._check_ends()
        lead = (labels.words(table.cell(i, j)) for i in self._headers for j in self._lead)
        instrument = len(self._lead) > 1 and any(f"{text} ".startswith("ch ") for text in lead)
        tags, name = self._tags(instrument), "iC FBRM" if instrument else "wide"
        for i in self._headers:
            if not labels.is_statistic(cell := table.cell(i, columns[0])):
                self._captions.append(Caption(table.place(i), cell, True))
        if table.turned:
            single = "native" if {"lower", "upper"} <= set(self._axes) else "two-column"
            name = "transposed wide" if rows[1:] else single
        elif instrument and self._titles[1:]:  # Its last title is the weighting, in any words.
            place, text, *_ = self._titles.pop()
            self._titles.append(Caption(place, text, len(text.split()) < 5, weighting=True))
        row = None if table.turned else self._main.row
        return Frames(
            name,
            self._axes,
            lambda k: table.place(row, columns[min(k, len(columns) - 1)]),
            self._values,
            problems,
            tags,
            lambda k: table.place(rows[k]),
            self._titles + [c for c in self._captions if c.text and not is_numeral(c.text)],
            self._notes,
            [] if table.turned else table.lines[rows].tolist(),
        )


def _shared(cells: list[str], place: str, header: bool) -> list[Caption]:
    """Return the words that all frames' labels have, since they may say what the values are."""
    some = [cell.split() for cell in cells[:50]]
    text = " ".join(word for word in some[0] if all(word in words for words in some))
    header = header or not labels.has_digit(text) or bool(ISO.match(text))
    same = header and some == [some[0]] * len(some)
    return [Caption(place, text, same or labels.role(text) == "counts")]
