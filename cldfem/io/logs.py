"""Logs of a quantity over time, such as the concentration or the temperature."""

import re
import warnings
from functools import partial
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.errors import CldfemWarning, InputError
from cldfem.io.columns import numbers_in, open_columns
from cldfem.io.sheet import labels
from cldfem.io.sheet.clock import Clock, Tag
from cldfem.io.text import StrPath

_WORDS = {
    "concentration": r"[ck]on[cz]entra\w+|conc|^c\b|^solids?\b|^solute\b",
    "temperature": r"temp[eé]ratur\w*|\btemp\b|\btr?\b(?! (s|min|h)$)",
}
_NOT_MEASURED = r"jacket|mantel|\bset|soll|target|ambient|room|rate|satura|error|\b(tj|sp|std)\b"
# By unit, the factor and the offset that give kg per kg, and degrees Celsius.
_UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "concentration": {
        r"(k?g) ?(/|per )? ?\1\b.*|-": (1, 0),
        r"(g/kg|mg/g)\b.*": (1e-3, 0),
        r"g/100 ?g\b.*": (1e-2, 0),
    },
    "temperature": {
        r"([^a-z]*|deg\w* ?)c(elsius)?": (1, 0),
        r"k(elvin)?": (1, -273.15),
        r"([^a-z]*|deg\w* ?)f": (5 / 9, -160 / 9),
    },
}


def _choose(names: list[str], quantity: str) -> list[int]:
    """Return the columns of dates and times, and last that of the quantity."""
    plain, words = labels.words(quantity), list(map(labels.words, names))
    clocks = [j for j, name in enumerate(names) if labels.role(name) == "time"]
    named = re.compile(
        rf"^(?!.*({_NOT_MEASURED})).*({_WORDS[quantity]})"
        if quantity in _WORDS
        else rf"\b{plain}\b"
    )
    found = [j for j, text in enumerate(words) if named.search(text) and j not in clocks]
    found = [j for j in found if re.fullmatch(rf"{plain}( \w)?", words[j])] or found
    if clocks and len(found) > 1:
        first, second = (labels.quoted(names[j]) for j in found[:2])
        raise InputError(f"{first} and {second} could each be the {quantity}; label only one so")
    return clocks + found if clocks and found else []


def _conversion(label: str, quantity: str) -> tuple[float, float]:
    unit = re.search(
        r"[(\[](.+)[)\]]|\s/\s?(\S+)$|(\S+/\S+|%|°\w|(?<=[ _])[ckf])$|_(\w+_per_\w+)",
        label.casefold(),
    )
    if not unit or quantity not in _UNITS:
        return 1, 0
    text = next(filter(None, unit.groups())).replace("_per_", "/").strip()
    for pattern, conversion in _UNITS[quantity].items():
        if re.fullmatch(pattern, re.sub(r" \w+ ?/", "/", text)):
            return conversion
    wanted = "Celsius" if quantity == "temperature" else "kg per kg of solvent"
    raise InputError(f"the unit of {labels.quoted(label)} cannot be converted; give it in {wanted}")


def _read(path: StrPath, quantity: str, options: dict[str, Any]) -> tuple[Floats, Floats, bool]:
    wanted = f"a column of times, such as time_s, and a column {quantity}"
    with open_columns(path, partial(_choose, quantity=quantity), wanted, options) as found:
        table, rows, names = found
        *clocks, column = names
        texts = table.read(rows, list(names), text=True)
        tags = [Tag(names[j], texts[:, k].tolist()) for k, j in enumerate(clocks)]
        clock = Clock(
            tags, table.dialect.number, lambda k: table.place(rows[k]), options.get("time_unit")
        )
        times = clock.times(options.get("date_order"))
        times = np.full(len(rows), np.nan) if times is None else times
        start = np.fmin.reduce(times)
        # Loggers leave a cell empty when only another column has changed.
        filled = [k for k, cell in enumerate(texts[:, -1]) if cell.strip()] or [0]
        rows, times = [rows[k] for k in filled], times[filled]
        values, order = numbers_in(table, rows, column), np.argsort(times, kind="stable")
        for k in np.flatnonzero(~np.isfinite(times))[:1]:
            raise InputError(f"{table.place(rows[k])} has no time that can be read")
        for k in order[1:][(np.diff(times[order]) == 0) & (np.diff(values[order]) != 0)][:1]:
            raise InputError(f"{table.place(rows[k])}: the times must ascend, but this one repeats")
        times, first = np.unique(times, return_index=True)
        factor, offset = _conversion(names[column], quantity)
        shifted = clock.relative and not any(
            re.match("rel|elapsed", labels.words(t.label)) for t in tags
        )
        return times - start * shifted, factor * values[first] + offset, shifted


def read_log(path: StrPath, quantity: str, **options: Any) -> tuple[Floats, Floats]:
    """Return ascending times in s, and a quantity's values. Clock times count from the first.

    Args:
        path: The file, in any form that ``read_cld`` takes.
        quantity: "concentration", for kg per kg; "temperature", for Celsius; or a column's label.
        options: ``decimal``, ``date_order``, ``encoding``, ``sheet`` and ``time_unit``.
    """
    try:
        times, values, shifted = _read(path, quantity, options)
    except InputError as error:
        advice = ". No flag applies to a log, so save it alone, with time_s and decimal points"
        raise InputError(f"{error}{advice * (' --' in str(error))}") from None
    if shifted:
        warnings.warn(
            f"{path} has clock times; its first row is taken as time 0", CldfemWarning, stacklevel=2
        )
    return times, values
