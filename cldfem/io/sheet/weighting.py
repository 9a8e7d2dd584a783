"""What titles and headers say about the counts: their weighting, and whether they are shares."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from cldfem.errors import InputError
from cldfem.io.sheet.labels import LENGTH_ROLES, STATISTIC, quoted, role, words

POWERS = {"none": 0, "length": 1, "square": 2, "cube": 3}
UNKNOWN = "unknown"

_KINDS = {
    "none": "no|non|none|not|un|without|number|count",
    "length": "length|len|lth|linear",
    "square": "square|squared|sqr|sq",
    "cube": "cube|cubed|cubic",
}
_WEIGHT = r"(?:weight(?:ed|ing|s)?|wt|wtd|wgt)"
_MENTION = re.compile(rf"\b(?:(\w+) )?(?:(\w+?) ?)??{_WEIGHT}\b(?: (\w+))?(?: (\w+))?")
_ALTERED = re.compile(r"1|inv|inverse|reciprocal|log|root|half")
_FOREIGN = re.compile(r"gewicht(et|ung)|pond[eé]r|gewogen|pesat|加权|加重|重み")
# In a title, "weight" is a mass unless it ends a short phrase: "5 wt%", "Weight of seeds (g)".
_UNKNOWN_IN_TITLE = re.compile(
    rf"\b(?<!time )weight(ed|ing)\b|^(?!sample|seed|net|dry)(\D\w* |1 )+{_WEIGHT}$"
)
# Nor is an amount a weighting, or a statistic of the counts such as "Mean Sqr Wt".
_NOT_WEIGHTING = re.compile(
    rf"{_WEIGHT}\W{{0,3}}(\d[\d.,]*\s*)?[mk]?g\b|^weight no|{STATISTIC}(\W+\w+){{0,3}}?\W*{_WEIGHT}"
    rf"|\b\w*\W*{_WEIGHT}\W+((chord|length) )*{STATISTIC}",
    re.IGNORECASE,
)
_HINT = r"\b(lw|sw|cw|vw|volume|squared?|sqr|cubed?)\b"
_ABOUT_VALUES = r"\b(distributions?|dist|clds?|chords?|counts?|histogram|data|blaze|fbrm|percent)\b"
# ISO 9276 writes q for a density, Q for a cumulative curve and p or dQ for the share of a class;
# the digit is the power of the length by which it is weighted.
ISO = re.compile(
    r"(?<![^\W_])(p|q|[dΔ∆] ?Q|Q(?=.{1,4}[(\[%]|.$))_?([0-3₀-₃])(?![\d.,])(?![a-km-z])"
)
_NOT_COUNTS = re.compile(
    r"\b(cumulative|cumul|cum|undersize|oversize|cdf|density|\w*dichte|densité|pdf|summenverteilung"
    r"|per (um|mm|micron)|dn d\w+)\b"
)


class Caption(NamedTuple):
    """Text above the numbers. A header labels the values; a title may be about anything.

    With ``weighting``, it stands where the layout has its weighting.
    """

    place: str
    text: str
    header: bool
    weighting: bool = False

    @property
    def is_comment(self) -> bool:
        """Whether the caption is a line that starts with #."""
        return self.text.startswith("#") and not self.header and len(self.text) > 4


def _kind(word: str | None) -> str | None:
    return next((k for k, names in _KINDS.items() if re.fullmatch(names, word or "")), None)


def _symbol(text: str, header: bool) -> re.Match[str] | None:
    """Find a symbol of ISO 9276. A title must start with it, and a bare Q3 there is a quarter."""
    return ISO.search(text) if header else None if re.fullmatch(r"Q\d", text) else ISO.match(text)


def weighting_in(text: str, *, header: bool = True) -> str | None:
    """Return the weighting that a text names, UNKNOWN for one we do not know, or None."""
    plain = words(
        text if header else _NOT_WEIGHTING.sub("", re.sub("_|(?<=[a-z])(?=[A-Z])", " ", text))
    )
    for found in _MENTION.finditer(plain):
        before = [word for word in (found[1], found[2]) if word]
        after = found[4] if found[3] in ("by", "is", "type") else found[3]
        if before and (kind := _kind(before[-1])):
            altered = re.search(rf"\b({_ALTERED.pattern}) {before[-1]} ?{_WEIGHT}", plain)
            # "Probe 1, square weighted" has a 1 in front too.
            return UNKNOWN if altered and (altered[1] != "1" or "/" in text) else kind
        if kind := _kind(after):
            return UNKNOWN if re.search(r"\^|\*\*|[²³]", text) else kind
        if header or _UNKNOWN_IN_TITLE.search(plain):
            return UNKNOWN
    if _FOREIGN.search(plain):
        return "none" if re.search(r"\b(ungewichtet|keine gewichtung|non pond)", plain) else UNKNOWN
    if (symbol := _symbol(text, header)) and symbol[2] not in "0₀":
        return UNKNOWN
    if header:
        return UNKNOWN if re.search(rf"{_HINT}|\b(vol|volumen|mass|area)\b", plain) else None
    # A title needs more: the hint stands alone, or next to a word for the values.
    pattern = rf"^{_HINT}$|{_HINT} {_ABOUT_VALUES}|{_ABOUT_VALUES} (by )?{_HINT}(?! v?\d| version)"
    return UNKNOWN if re.search(pattern, plain) else None


def find_weighting(captions: Iterable[Caption]) -> str | None:
    """Return the weighting that the captions name, refusing one that is unknown or contradicted."""
    hint = "say what it is with --weighting none, length, square or cube"
    named: dict[str, Caption] = {}
    required = None
    for caption in captions:
        required = caption if caption.weighting else required
        if kind := weighting_in(caption.text, header=caption.header):
            named.setdefault(kind, caption)
    if unknown := named.get(UNKNOWN) or (None if named else required):
        raise InputError(f"{unknown.place}: unknown weighting {quoted(unknown.text)}; {hint}")
    if len(named) > 1:
        first, second, *_ = named.values()
        raise InputError(
            f"{first.place} says {quoted(first.text)} but {second.place} says "
            f"{quoted(second.text)}, so the weighting is unclear; {hint}"
        )
    return next(iter(named), None)


def says_percent(captions: Iterable[Caption]) -> bool:
    """Return whether a header calls the values shares."""
    pattern = r"%|percent|prozent|pct|fraction|normali[sz]ed"
    return any(c.header and re.search(pattern, c.text.casefold()) for c in captions)


def is_per_channel(label: str, *, header: bool = True) -> bool:
    """Return whether a label does not call the values cumulative, or a density."""
    if (symbol := _symbol(label, header)) and symbol[1] in "qQ":
        return False
    text = words(label.replace("/", " per ")).replace("dn per d", "dn d")
    if not header:
        return not re.search("^cumulative|(number|count) density|density distribution", text)
    return role(label) in LENGTH_ROLES or not _NOT_COUNTS.search(text)
