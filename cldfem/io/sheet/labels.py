"""What the words of a header mean."""

import math
import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

LENGTH_ROLES = ("boundary", "lower", "upper", "midpoint", "size")
AXIS_ROLES = (*LENGTH_ROLES, "index")
NUMBER = r"\d+(?:[.,]\d+)*(?:e[-+]?\d+)?"
_LENGTH_UNIT = r"(?:[(\[/]? ?(?:\W{0,2}[uµμæ?\ufffd]m|â[µμ]m|microns?|[mnc]?m)\b)"
_PREFIX = r"(?:(?:chords?|counts?|ch|channel|bin|mid|midpoint|size|cld|[clnx])[\s_.=:(]*){0,3}"
_POINT = re.compile(rf"({_PREFIX})({NUMBER})[\s_]*({_LENGTH_UNIT})?[)\]]?")
_RANGE = re.compile(
    rf"(?<![\w.,/:-])[\[(]?({NUMBER})\s*{_LENGTH_UNIT}?\s*(?:-|–|—|to|\.\.+|, | )\s*({NUMBER})"
    rf"(?![\d/:-])[\])]?\s*({_LENGTH_UNIT})?"
)
_OPEN_RANGE = re.compile(rf"([<>≤≥]|below|above|under|over)=?\s*({NUMBER})\s*({_LENGTH_UNIT})?")
STATISTIC = (
    r"\b(mean|median|mode|average|total|sum|fines|coarse|span|std|stdev"
    r"|[cdx][nv]?(10|50|90|32|43))\b"
)
_EDGE = re.compile(r"\b(bds?|bounds?|boundary|boundaries|edges?|limits?)\b")
_FILLER = re.compile(
    r"\b(chords?|lengths?|sizes?|diameter|[lxd]|[umnc]?m|microns?|micromet(re|er)s?|in|of"
    r"|ch|channels?|bins?|class(es)?|r|radius|radii|particles?|equivalent|sieves?|apertures?"
    r"|(?<=size )(fraction|range|band)|mesh"
    r"|openings?|(partikel|korn)?(grösse|durchmesser)|maschenweite|diamètre|taille)\b"
)
_ROLES = {
    "lower": r"lower|low|lo|min|from|left|start|von",
    "upper": r"upper|up|hi|high|max|to|right|end|bis",
    "midpoint": r"(geometric )?(mid|mids|mid ?points?|middle|centres?|centers?)",
}
_TIME = re.compile(
    r"(?:(?:rel|relative|elapsed|local|abs|absolute|sample|run|batch|process|frame) )?"
    r"(?:times?|timestamp|date|datetime|clock|elapsed|seconds|minutes|hours|zeit|uhrzeit|datum"
    r"|temps|heure|tiempo|hora|fecha|tempo|tijd|tid|czas|время|时间|時間|epoch|unix)\b.*"
    r"|t (?:s|sec|min|h|hr|ms)"
)
_NAME = re.compile(
    r"(?:(?:sample|frame|record|scan|run|measurement|probe)s? ?)?"
    r"(?:name|id|no|nr|number|label|index)?"
)
_COUNTS = re.compile(
    r"\b(counts?|measured|n(?! a)|number|frequency|freq|anzahl|cld|percent|fraction)\b"
)
UM_PER = {"nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
SECONDS_PER = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TIME_UNITS = {
    "ns": r"nanose[ck]\w*",
    "us": r"microse[ck]\w*",
    "ms": r"msec|millise[ck]\w*|毫秒",
    "s": r"secs?|sek|se[ckg][ou]nd\w*|сек|с|秒",
    "min": r"mins|mn|minut\w*|мин|分钟?",
    "h": r"hrs?|hours?|std|stunden?|heures?|horas|ore|u[ur]r|uren|ч|小时",
    "d": r"days?|tagen?|jours?|d[ií]as|giorni|天",
}


class Span(NamedTuple):
    """A length, if both ends are equal, or a range. It is in um if its cell has a unit."""

    lower: float
    upper: float
    has_unit: bool = False

    @property
    def is_band(self) -> bool:
        """Whether the label gives a range."""
        return self.lower < self.upper

    @property
    def closed(self) -> bool:
        """Whether the range has an upper end."""
        return self.upper < math.inf

    @property
    def is_open(self) -> bool:
        """Whether the label stands for all that is below a length, or above it."""
        return (self.is_band and self.lower == 0) or not self.closed


def words(label: str) -> str:
    """Return a label in lower case, with single spaces in place of all but letters and digits."""
    label = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", label[:200]).casefold()
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"â?[µμæ]", "u", label)))


@lru_cache(maxsize=4096)
def role(label: str) -> str:
    """Return what a row or column holds, judged by its label, or "" if that is not known.

    The roles are time, name, counts, index (of the channel), lower, upper, boundary, midpoint and
    size (a length that is not said to be any of the former).
    """
    text = words(label)
    if names_time(label):
        return "time"
    if re.fullmatch(
        r"(ch|channel|bin|(us )?mesh)s?( (no|nr|number|index))?|sieve n\w+|mesh size", text
    ):
        return "index"
    rest = " ".join(_EDGE.sub("", _FILLER.sub("", text)).split())
    for name, pattern in _ROLES.items():
        if re.fullmatch(pattern, rest):
            return name
    if text and not rest:
        return "boundary" if _EDGE.search(text) else "size"
    if _COUNTS.search(text) and not re.match("sample|frame|record|scan|run", text):
        return "counts"
    if _NAME.fullmatch(text) and (text or "#" in label):
        return "name"
    # In any language, a label such as "Dauer (min)" shows by its unit that it is a time.
    unit = re.search(r"(?:[(\[_,/]|\bin|^(?=...)) ?([^\W\d_]{2,}|[sh]) ?[)\]]?$", label.casefold())
    timed = unit and time_unit(unit[1]) and not re.search(r"(?<! )/| per ", label)
    return "time" if timed or re.fullmatch("duration|dauer|durée|runtime|laufzeit", text) else ""


def names_time(label: str) -> bool:
    """Return whether a label has a word for the time, rather than only a unit of it."""
    return bool(_TIME.fullmatch(words(label))) or label.strip() == "t"


def is_plainly_length(label: str) -> bool:
    """Return whether a label with the role of a length could not be a sample's name."""
    return bool(re.search(" |^(lower|upper|midpoint|radius|diameter|sieve)$", words(label)))


def is_statistic(label: str) -> bool:
    """Return whether a label names a figure that sums up a distribution."""
    return bool(re.search(STATISTIC, words(label)))


def is_total(label: str) -> bool:
    """Return whether a label is that of a row or column which someone added to sum up the rest."""
    pattern = "total|sum|summe|somme|suma|gesamt|mean|average|mittelwert|moyenne|promedio"
    return re.fullmatch(pattern, words(label)) is not None


def is_spoilt(label: str) -> bool:
    """Return whether a cell that is no channel's label looks as if it once was."""
    spoilt = re.search(r"^(nan|-?inf\w*|n/a|#\w.*)$|\d[.,]\d", label.casefold())
    return bool(spoilt) and not role(label) and not is_statistic(label)


def is_unit(cell: str) -> bool:
    """Return whether a cell is what a row of units under a header holds, such as "[mm]"."""
    others = r"s|min|h|%|-|g|1|[^a-z]?[cfk]|k?g/k?g|(#|counts?|[1%]/\w+)(/\w+)?"
    pattern = rf"[(\[].{{0,12}}[)\]]|{_LENGTH_UNIT}|{others}|"
    return re.fullmatch(pattern, cell.casefold()) is not None


def has_digit(text: str) -> bool:
    """Return whether a text has a digit in it."""
    return text[:1].isdecimal() or any(map(str.isdecimal, text))


def length_unit(label: str) -> float | None:
    """Return the um in the unit at the end of a label, if it has one."""
    pattern = (
        r"(?:^|[(\[_ /,;\t])(?:([nmc]?m)|(nano|milli)met\w+|\W?\w?[uµμæ?\ufffd]m|micro\w+)[)\]]?$"
    )
    found = re.search(pattern, unicodedata.normalize("NFKC", label).strip().casefold())
    return UM_PER[found[1] or (found[2] or "u")[0] + "m"] if found else None


def time_unit(label: str) -> float | None:
    """Return the seconds in the unit that a label names, if it names one."""
    text = words(label)
    if re.search(r"\b(hh?|mm|min) (mm|min|ss?|sec)\b", text):
        return None
    units = (u for u, names in _TIME_UNITS.items() if re.search(rf"\b({u}|{names})\b", text))
    return SECONDS_PER.get(next(units, ""))


def span(label: str, number: Callable[[str], float]) -> Span | None:
    """Read a channel's label, such as 1.04, "1.04 um", "10-50", "[10, 50)" or "counts <10"."""
    if math.isfinite(value := number(label)):
        return Span(value, value)
    text = label[:200].strip().casefold()
    if re.fullmatch("(bottom )?pan|receiver|bottom|(sieb)?boden|fond", text):  # under the sieves
        return Span(0.0, 0.0)
    if text in ("inf", "∞"):
        return Span(math.inf, math.inf)
    if found := _POINT.fullmatch(text):
        ends = [number(found[2])] * 2
        unit = found[3]
    elif found := _RANGE.search(text.replace("_", " ")):
        ends = [number(found[1]), number(found[2])]
        unit = found[3]
        if not ends[0] < ends[1] or role(text[: found.start()]) in ("time", "name"):
            return None
    elif found := _OPEN_RANGE.search(text):
        end = number(found[2])
        ends = [0.0, end] if found[1] in ("<", "≤", "below", "under") else [end, math.inf]
        unit = found[3]
    else:
        return None
    scale = length_unit(unit or "") or 1.0
    return Span(ends[0] * scale, ends[1] * scale, bool(unit)) if math.isfinite(ends[0]) else None


def quoted(cell: str) -> str:
    """Return a cell as a message shows it."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
