"""The time and the name of each frame, from the cells that stand beside its counts."""

import math
import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io.sheet import labels
from cldfem.io.sheet.stamps import ORDERS, day_numbers, time_of_day

_DAY = 86400.0
_INSTEAD = "--frame-interval S numbers the frames instead"
_DURATION = re.compile(rf"(?:(time|t)[\s_=:]*)?([-+]?{labels.NUMBER})[\s_]*([a-z]*)")


class Tag(NamedTuple):
    """A label and, under it, a cell for each frame."""

    label: str
    cells: Sequence[str]


def _epoch_unit(values: Floats) -> float | None:
    """Return the unit in which numbers are times since 1970 that fall between 2001 and 2096."""
    middle = np.median(values[np.isfinite(values)])
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < middle * unit < 4e9), None)


class Clock:
    """Sorts tags into times and names.

    Args:
        tags: The columns, or rows, that describe the frames.
        number: Reads a cell as a number.
        place: Says where a frame is in the file.
        unit: The user's word on the unit of a number, or of the last field of 00:30.

    Attributes:
        notes: What had to be assumed.
        relative: Whether the times came from a clock, and so should count from the first frame.
    """

    def __init__(
        self,
        tags: Sequence[Tag],
        number: Callable[[str], float],
        place: Callable[[int], str],
        unit: str | None = None,
    ) -> None:
        self._number, self._place, self._unit = number, place, labels.SECONDS_PER.get(unit or "")
        self._tags: dict[str, Tag] = {}
        self.notes: list[str] = []
        self.relative = False
        for tag in tags:
            if "date" in self._tags and re.fullmatch(r"\d\d?\.\d\d\.\d\d", tag.cells[0].strip()):
                tag = tag._replace(cells=[cell.replace(".", ":") for cell in tag.cells])
            self._tags.setdefault(self._kind(tag), tag)

    def _duration(self, cell: str) -> tuple[float, float | None]:
        """Return the number in 90, "t=90" or "1.5 min", and the seconds in its own unit."""
        if math.isfinite(value := self._number(cell)):
            return value, None
        found = _DURATION.fullmatch(cell[:80].strip().casefold())
        unit = labels.time_unit(found[3]) if found and found[3] else None
        if not found or (found[3] and not unit):
            return math.nan, None
        return self._number(found[2]), unit

    def _kind(self, tag: Tag) -> str:
        cells = [cell for cell in tag.cells[:: len(tag.cells) // 50 + 1] if cell.strip()]
        role, label = labels.role(tag.label), labels.words(tag.label)
        if not cells:
            return "empty"

        def mostly(test: Callable[[str], object]) -> bool:
            return 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)

        if mostly(lambda cell: (t := time_of_day(cell)) and not t.rest):
            return "elapsed" if re.match("rel|elapsed", label) else "clock"
        if mostly(lambda cell: (t := time_of_day(cell)) and day_numbers(t.rest)):
            midnights = all((t := time_of_day(cell)) and t.seconds == 0 for cell in cells)
            return "date" if midnights else "stamp"
        if mostly(day_numbers) and (role == "time" or not tag.label):
            return "date"
        if role == "time" and not labels.names_time(tag.label):
            # It has only a unit of time, as has the constant duration of each measurement.
            steps = np.diff([self._duration(cell)[0] for cell in cells])
            return (
                "unlabelled" if 2 * np.count_nonzero(np.nan_to_num(steps)) > len(steps) else "other"
            )
        if role == "time" or not label:
            values = np.array([self._duration(cell)[0] for cell in cells])
            if np.isfinite(values).mean() >= (0.5 if label else 0.7):
                return self._numeric_kind(tag, values[np.isfinite(values)], cells)
        if role == "time":
            return "unreadable"
        if role == "name":
            return "name"
        return "other" if label and mostly(lambda c: math.isfinite(self._number(c))) else "text"

    def _numeric_kind(self, tag: Tag, values: Floats, cells: list[str]) -> str:
        if (
            (self._unit and tag.label)
            or labels.time_unit(tag.label)
            or any(cell.strip()[-1].isalpha() for cell in cells)
        ):
            return "seconds"
        # A spreadsheet counts days from 1900, and shows that number if a cell loses its format.
        recent = values.min() > 30_000 and values.max() < 70_000 and np.ptp(values) < 60
        if recent and (np.any(values % 1) or "dat" in tag.label.casefold()):
            return "days"
        if "days" in self._tags and values.min() >= 0 and values.max() <= 1:
            return "fraction"
        if tag.label:
            dated = "dat" in tag.label.casefold() and not _epoch_unit(values)
            return "unreadable" if dated else "seconds"
        first = [self._number(cell) for cell in tag.cells[:50]]
        return "text" if len(first) < 2 or np.all(np.diff(first) == 1) else "unlabelled"

    def names(self) -> list[str]:
        """Return the frames' names; empty if they have none."""
        tag = self._tags.get("name") or self._tags.get("text")
        return [cell.strip() for cell in tag.cells] if tag else []

    def times(self, date_order: str | None) -> Floats | None:
        """Return the frames' times in s, NaN where one is unreadable, or None if none is given."""
        tags = self._tags
        if "seconds" in tags:
            return self._seconds(tags["seconds"])
        self.relative = True
        if tag := tags.get("elapsed") or tags.get("stamp"):
            return self._from_clock(tag, None, date_order)
        if "clock" in tags and "days" not in tags and "unreadable" not in tags:
            return self._from_clock(tags["clock"], tags.get("date"), date_order)
        if tag := tags.get("unreadable"):
            k = next(k for k, cell in enumerate(tag.cells) if cell.strip())
            raise InputError(
                f"{self._place(k)}: {labels.quoted(tag.cells[k])} is not a date or a time that can "
                f"be read. If it looks garbled, set --encoding; {_INSTEAD}"
            )
        if "days" in tags:
            return self._from_day_counts()
        if (tag := tags.get("date")) and len(set(tag.cells)) == len(tag.cells):
            return self._from_clock(Tag("", ["0:00"] * len(tag.cells)), tag, date_order)
        self.relative = False
        if "unlabelled" in tags:
            return self._seconds(tags["unlabelled"])
        return None

    def _seconds(self, tag: Tag) -> Floats:
        unit = self._unit or labels.time_unit(tag.label)
        values, own = (
            np.array(x, float) for x in zip(*map(self._duration, tag.cells), strict=True)
        )
        if unit is None and np.isnan(own).all() and np.isfinite(values).any():
            if (unit := _epoch_unit(values)) and unit < 1:
                self.relative = True
                return (values - np.nanmin(values)) * unit
            if re.search(
                r"[(\[](?!utc|gmt|local|rel|abs|elapsed|unix|epoch)[^\W\d]", tag.label.casefold()
            ):
                raise InputError(
                    f"the unit of {labels.quoted(tag.label)} is unknown; give it with --time-unit"
                )
            if len(values) > 1:
                self.notes.append(
                    "The times have no unit, and were taken as seconds; see --time-unit."
                )
        return values * np.where(np.isnan(own), unit or 1.0, own)

    def _from_day_counts(self) -> Floats:
        seconds = _DAY * np.array(list(map(self._number, self._tags["days"].cells)))
        if tag := self._tags.get("fraction"):
            seconds += _DAY * np.array(list(map(self._number, tag.cells)))
        elif tag := self._tags.get("clock"):
            seconds += [t.seconds if (t := time_of_day(cell)) else np.nan for cell in tag.cells]
        return self._without_clock_change(np.round(seconds, 3))

    def _from_clock(self, clock: Tag, date: Tag | None, order: str | None) -> Floats:
        cells = clock.cells
        if not date and all(re.fullmatch(r"\d+:\d\d|\D*", cell.strip()) for cell in cells):
            cells = self._two_fields(clock)
        read = list(map(cache(time_of_day), cells))
        seconds = np.array([t.seconds if t else np.nan for t in read])
        if date:
            dates = list(map(cache(lambda c: t.rest if (t := time_of_day(c)) else c), date.cells))
        else:
            dates = [t.rest if t else "" for t in read]
        if any(map(day_numbers, set(dates))):
            return self._with_dates(seconds, dates, order)
        return self._unwrapped(seconds, min(t.period for t in read if t))

    def _two_fields(self, tag: Tag) -> Sequence[str]:
        """Settle whether 00:30 is 30 s or 30 min. Only a time of day is safely the latter."""
        label, filled = labels.words(tag.label), [c.strip() for c in tag.cells if ":" in c]
        hours, minutes = (re.search(rf"\b{p}\b", label) for p in ("hh? m+(in)?", "m+(in)? s+(ec)?"))
        unit = self._unit or (60.0 if hours else 1.0 if minutes else None)
        if unit not in (1, 60) and len(set(filled)) > 1:
            doubt = f"{filled[1]!r} may be hours:minutes or minutes:seconds"
            flag = "--time-unit min or --time-unit s"
            fields = [int(cell.split(":")[0]) for cell in filled]
            ends = min(fields[0], fields[-1]) == 0 and max(fields) != 23
            if ends or max(fields) > 23 or re.match("rel|elapsed|dur", label) or unit:
                raise InputError(f"{self._place(1)}: {doubt}; name its last field with {flag}")
            self.notes.append(f"The time {doubt}; the first was taken. Choose with {flag}.")
        return [f"{c.strip()}.0" for c in tag.cells] if unit == 1 else tag.cells

    def _unwrapped(self, seconds: Floats, period: float) -> Floats:
        """Without dates, take each step the short way round the clock; all must go one way."""
        known = np.flatnonzero(np.isfinite(seconds))
        steps = np.diff(self._without_clock_change(seconds, days=False)[known])
        if np.all(steps >= 0) or np.nanmax(seconds) >= period or np.nanmin(seconds) < 0:
            return seconds
        short = (steps + period / 2) % period - period / 2
        if short.min() < 0 < short.max():
            k = np.argmin(short) if np.median(short) > 0 else np.argmax(short)
            raise InputError(
                f"{self._place(known[k + 1])}: the time of day turns back, and there is no date "
                f"to tell a new day from rows out of order; {_INSTEAD}"
            )
        seconds[known] = seconds[known[0]] + np.append(0, np.cumsum(short))
        return seconds

    def _with_dates(self, seconds: Floats, dates: list[str], order: str | None) -> Floats:
        days = {date: day_numbers(date) for date in dict.fromkeys(dates)}
        orders = [order] if order else list(ORDERS)
        for date, options in days.items():
            if options and not (orders := [each for each in orders if each in options]):
                why = f"--date-order {order}" if order else "the order of the dates before it"
                raise InputError(
                    f"{self._place(dates.index(date))}: the date {date!r} does not fit {why}"
                )
        readings = {}
        for each in orders:
            times = seconds + _DAY * np.array([days[date].get(each, np.nan) for date in dates])
            if np.isnan(times).all():
                raise InputError(f"no frame has both a date and a time of day; {_INSTEAD}")
            readings[each] = times - np.nanmin(times)
        if not all(
            np.array_equal(t, readings[orders[0]], equal_nan=True) for t in readings.values()
        ):
            orders = [self._plausible_order(readings, dates)]
        return self._without_clock_change(readings[orders[0]])

    def _plausible_order(self, readings: dict[str, Floats], dates: list[str]) -> str:
        """Choose the order under which the run has no pause of a day or more."""
        pauses = {order: np.nanmax(np.diff(np.sort(t))) for order, t in readings.items()}
        best = min(pauses, key=pauses.__getitem__)
        if pauses[best] < _DAY:
            self.notes.append(f"Dates were read in the order {best}; any other has a long pause.")
            return best
        k = next(k for k, date in enumerate(dates) if date != dates[0])
        raise InputError(
            f"{self._place(k)}: the dates {dates[0]!r} and {dates[k]!r} can be read in more than "
            f"one order; choose with --date-order {' or '.join(readings)}"
        )

    def _without_clock_change(self, times: Floats, days: bool = True) -> Floats:
        """Mend a steady run that steps back once: by summer time, a lost PM or a stuck date."""
        known = np.flatnonzero(np.isfinite(times))
        if len(known) > 3 and np.median(np.diff(times[known])) < 0:
            known = known[::-1]  # newest first
        steps = np.diff(times[known])
        back = np.flatnonzero(steps < 0)
        if len(back) == 1 and len(steps) > 1:
            usual = np.median(np.delete(steps, back))
            jumps = {3600.0: "an hour"} | ({_DAY / 2: "12 hours", _DAY: "a day"} if days else {})
            for jump, what in jumps.items():
                if abs(steps[back[0]] + jump - usual) <= 0.5 * usual < jump / 3:
                    times[known[back[0] + 1 :]] += jump
                    where = self._place(known[back[0] + 1])
                    self.notes.append(f"At {where} the clock goes back {what}; that was undone.")
        return times
