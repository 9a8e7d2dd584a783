"""What the labels of a PSD say that it holds: its size, its basis and its form."""

import re
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io.sheet import labels
from cldfem.io.sheet.frames import Frames
from cldfem.io.sheet.labels import LENGTH_ROLES
from cldfem.io.sheet.weighting import ISO

# For each thing that must be known of a table, the words that settle it. The first match counts.
WORDS = {
    "size": {
        "radius": r"radi(us|i)|^r\b",
        "diameter": r"diam|durchmesser|sieve|aperture|opening|masche|^[dx]\b",
    },
    "basis": {
        "number": r"number|count|anzahl|\b(d?n|iso0)\b",
        "volume": r"vol|mass|weight|gewicht|retained|passing|rückstand|durchgang"
        r"|\b(wt|g|d?v|iso3)\b",
    },
    "form": {
        "cumulative": r"cum|kum|undersize|oversize|passing|finer|coarser|durchgang"
        r"|\b(cdf|under|below|over|above)\b",
        "log-density": r"\bd? ?(log|ln|lg)(10)? ?[dxrl]?p?\b",
        "density": r"densit|dichte|\b(pdf|per [um]m|per micron|per d[dxrl])\b",
        "sieve": r"retained|rückstand|volume in$",
        "classes": r"fraction|share|percent|anteil|frequency|count",
    },
}
_NEEDS = {
    "form": "one of number_density, volume_density, volume_fraction, volume_undersize and retained",
    "basis": "the word number or volume in the label of its values",
    "size": "the label radius_um or diameter_um",
}
_ISO_WORDS = {"q": "density", "Q": "cumulative"}


def _said(what: str, texts: list[str]) -> str | None:
    """Return what the first of some labels and titles that speaks of a thing says of it."""
    for text in texts:
        text = ISO.sub(
            lambda m: f" iso{'₀₁₂₃0123'.index(m[2]) % 4} {_ISO_WORDS.get(m[1], 'fraction')} ", text
        )
        plain = labels.words(
            text.replace("/", " per ").replace("%", " percent ").replace("*", " log ")
        )
        if found := [name for name, words in WORDS[what].items() if re.search(words, plain)]:
            return found[0]
    return None


def fullest(names: list[str], _: bool, basis: str | None, form: str | None) -> list[int]:
    """Of columns that show one PSD in several ways, keep the one that says most."""
    ranks = []
    for name in names:
        its_form, its_basis = _said("form", [name]), _said("basis", [name])
        ranks.append((
            bool(re.search(r"\b(lo|hi|err\w*|std\w*|sd|tare|empty|gross)\b", labels.words(name))),
            not (its_form or its_basis),
            bool(form and its_form != form) + bool(basis and its_basis != basis),
            ["density", "classes", "sieve", "cumulative", "log-density", None].index(its_form),
            # Released tables of densities are read by number. In classes, volumes are the safer.
            (its_basis == "volume") == (its_form == "density"),
            "%" in name,
        ))  # fmt: skip
    return [k for k, rank in enumerate(ranks) if rank == min(ranks)]


def _form_of_shares(values: Floats, ranged: bool, sieved: bool, said: str | None) -> str | None:
    """Tell the form of values that are at most said to be shares."""
    steps, top = np.diff(values), values.max(axis=1, keepdims=True)
    steady = ((steps >= 0).all() or (steps <= 0).all()) and values.shape[1] > 2
    whole = np.isclose(top, [1, 100], rtol=0.02).any(axis=1).all()
    if steady and whole and values.sum() > 1.2 * top.sum():
        return "cumulative"
    return "classes" if ranged else "sieve" if sieved else said


def meaning(frames: Frames, ranged: bool, stated: dict[str, Any]) -> tuple[str, str, str]:
    """Return the size, the basis and the form of a table: as stated, else as it says."""
    axis, spans = zip(*frames.axes.values(), strict=True)
    if "chord" in " ".join(axis).casefold() and not stated["size"]:
        raise InputError("these are chord lengths, not a PSD; invert turns them into one")
    headers = [c.text for c in frames.captions[::-1] if c.header or ISO.match(c.text)]
    titles = [c.text for c in frames.captions[::-1] if not labels.has_digit(c.text)]
    texts = headers + [t for t in titles if labels.role(t) not in ("time", "name", *LENGTH_ROLES)]
    header = " ".join(headers).casefold()
    form, basis = _said("form", texts), _said("basis", texts)
    sieved = bool(re.search("sieve|aperture|opening|masche", " ".join([*axis, *titles]).casefold()))
    if form in (None, "classes"):
        pan = basis == "volume" and any(s.upper == 0 or s.is_open for s in spans[0])
        # Masses at single sizes may as well be those on sieves as those of classes round them.
        unsure = re.search(r"mass|weight|gewicht|\bwt", header) and "size" in frames.axes
        form = _form_of_shares(
            frames.values,
            ranged,
            sieved or (pan and bool(form or unsure)),
            None if unsure else form,
        )
    elif form == "density" and "%" in header and "/" not in header:
        form = None  # Laser diffraction calls its per cent in a logarithmic step a density.
    form = stated["form"] or form
    size = _said("size", [*axis, *(t for t in titles if labels.role(t) in LENGTH_ROLES)])
    if ranged or (form != "density" and "count" not in header):  # Counts may be of chords.
        size = size or "diameter"
    released = "density" in header.split() and size == "radius"
    found = {
        "form": form,
        "size": size,
        "basis": basis or ("volume" if sieved else "number" if released else None),
    }
    found |= {what: value for what, value in stated.items() if value}
    for what in (what for what in _NEEDS if not found[what]):
        flag = f"--psd-{what} {' or '.join(WORDS[what])}"
        raise InputError(f"the table needs {_NEEDS[what]}; or say what it has with {flag}")
    return str(found["size"]), str(found["basis"]), str(found["form"])
