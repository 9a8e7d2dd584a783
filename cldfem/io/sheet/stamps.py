"""One cell as a date, a time of day, or both."""

import datetime
import re
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")

_MORNING = r"a\.? ?m\.?|vorm\.?|上午|午前|오전"
_AFTERNOON = r"p\.? ?m\.?|nachm\.?|下午|午後|오후"
_CLOCK = re.compile(
    rf"(?:(?P<before>{_MORNING}|{_AFTERNOON})\s*)?(?<![\d:])(?P<hour>\d{{1,4}}):(?P<minute>\d\d?)"
    r"(?::(?P<second>\d\d?))?(?:[.,](?P<fraction>\d+))?"
    rf"\s*(?P<after>{_MORNING}|{_AFTERNOON})?"
    r"\s*(?:z|utc|gmt|uhr|h)?(?:(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?"
)
_MONTH = re.compile(
    "(jan|ene)|(f[eé][bv])|(m[aä]r|mrz)|(a[pvb]r)|(ma[yi])|(jun|juin)|(jul|juil)|(aug|aoû|ago)|(sep)"
    "|(o[ck]t)|(nov)|(d[eéi][cz])"
)
_COMPACT = re.compile(r"^((?:19|20)\d{6})[t_ -]?(\d\d)(\d\d)(\d\d)$")
_DAYS = re.compile(r"(\d{1,3})(\.| ?d| days?)")  # of a duration such as 1.02:00:00
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_DATE = re.compile(r"(\w+?)(?:st|nd|rd|th)?([-/. ,年]+)(\w+?)(?:st|nd|rd|th)?[-/. ,月]+(\d+)[.日]?")


class TimeOfDay(NamedTuple):
    """Seconds since midnight, the period after which they start again, and the rest of the cell."""

    seconds: float
    period: float
    rest: str


def time_of_day(cell: str) -> TimeOfDay | None:
    """Read 13:05, 1:05:09 PM, 37:05:09.5 or 2026-10-24T13:05:09+02:00."""
    text = cell[:80].strip().casefold()
    text = text if ":" in text else _COMPACT.sub(r"\1 \2:\3:\4", text)
    found = _CLOCK.search(text)
    if not found:
        return None
    hour, minute = int(found["hour"]), int(found["minute"])
    second = float(f"{found['second'] or 0}.{found['fraction'] or 0}")
    rest = f"{text[: found.start()].removesuffix('t')} {text[found.end() :]}".strip(" ,_-")
    if half := found["before"] or found["after"]:
        morning = half[0] in "av" or half in ("上午", "午前", "오전")
        if hour > 12 and morning:
            return None
        hour = hour % 12 + (0 if morning else 12)
    if minute > 59 or second >= 61:
        return None
    if found["fraction"] and not found["second"]:  # a spreadsheet's mm:ss.0
        return TimeOfDay(60 * hour + minute + second, 3600, rest)
    if days := _DAYS.fullmatch(rest):
        hour, rest = hour + 24 * int(days[1]), ""
    if found["sign"]:
        zone = 60 * int(found["zone_hour"]) + int(found["zone_minute"] or 0)
        minute -= zone if found["sign"] == "+" else -zone
    sign = -1 if text[0] == "-" and not rest else 1
    return TimeOfDay(sign * (3600 * hour + 60 * minute + second), 86400, rest)


def is_time(cell: str) -> bool:
    """Return whether a cell holds a time of day, with or without a date, and nothing else."""
    time = time_of_day(cell)
    return time is not None and (not time.rest or bool(day_numbers(time.rest)))


def _month(word: str) -> int | None:
    found = _MONTH.match(word)
    return found.lastindex if found else None


def day_numbers(cell: str) -> dict[str, int]:
    """Return a date's day number under each order of day, month and year in which it exists.

    A date that shows its own order, by a leading year or a month's name, has that day under all.
    """
    text = _WEEKDAY.sub("", cell[:80].strip().casefold())
    text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)
    found = _DATE.fullmatch(text)
    if not found:
        return {}
    parts = [found[1], found[3], found[4]]
    if len(parts[0]) == 4 and parts[0].isdecimal():
        own = "ymd"
    elif _month(parts[0]):
        own = "mdy"
    else:
        own = "dmy" if _month(parts[1]) else ""
    days = {}
    for order in ORDERS:
        field = dict(zip(own or order, parts, strict=True))
        try:
            year = int(field["y"]) + (2000 if len(field["y"]) == 2 else 0)
            month = _month(field["m"]) or int(field["m"])
            if len(field["y"]) in (2, 4):
                days[order] = datetime.date(year, month, int(field["d"])).toordinal()
        except (ValueError, OverflowError):
            continue
    return days
