"""TOML tables whose values are checked as they are taken, with errors that name the key."""

import difflib
import re
import tomllib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from cldfem.errors import InputError

# What word processors and web pages put in place of quotes, spaces and the minus sign.
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u2212", '"""\'\' -')
_HINTS = {
    r"\d,\d": "write decimals with a point, and separate values with ', '",
    r"=\s*[^\W\d]": "put text in double quotes",
    r"=.*\d\s*[^\W\deE]": "write the number without its unit",
    r"(?<!\d)\.\d|\d\.(?!\d)": "write a digit on both sides of a decimal point",
}


@dataclass(frozen=True)
class Section:
    """One TOML table, the words that tell a user where it is, and where its paths start."""

    values: dict[str, Any]
    place: str
    folder: Path = Path()

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str, problem: str) -> InputError:
        """Return the error that says ``problem`` about ``key``."""
        return InputError(f"{self.place}: {key} {problem}")

    def refuse(self, key: str, expected: str) -> InputError:
        """Return the error for a ``key`` that is missing or is not what is ``expected``."""
        if key not in self:
            return self.error(key, f"is missing: it must be {expected}")
        return self.error(key, f"must be {expected}, got {_short(repr(self.values[key]))}")

    @contextmanager
    def blamed(self, key: str) -> Iterator[None]:
        """Put the place of ``key`` before the message of an ``InputError`` in the block."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.place}: {key}: {error}") from None

    def allow(self, keys: Collection[str]) -> None:
        """Refuse any key that is not one of ``keys``."""
        for key in self.values:
            if key not in keys:
                close = [known for known in keys if known.startswith(key.lower() + "_")]
                close += difflib.get_close_matches(key.lower(), keys, n=1)
                advice = f"did you mean {close[0]}?" if close else f"use {', '.join(keys)}"
                raise InputError(f"{self.place}: unknown key {_short(repr(key))}; {advice}")

    def number(self, key: str, default: float | None = None, *, positive: bool = True) -> float:
        """Return a finite number, which must be above zero if ``positive``."""
        value = self.values.get(key, default)
        if not is_number(value) or (positive and value <= 0):
            raise self.refuse(key, "a positive number" if positive else "a number")
        return float(value)

    def integer(self, key: str, least: int, most: int, default: int | None = None) -> int:
        """Return a whole number from ``least`` to ``most``."""
        value = self.values.get(key, default)
        if not is_number(value) or value != int(value) or not least <= value <= most:
            raise self.refuse(key, f"a whole number from {least} to {most:,}")
        return int(value)

    def text(self, key: str, expected: str) -> str:
        """Return text that is not blank."""
        value = self.values.get(key)
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            raise self.refuse(key, expected)
        return value.strip()

    def choice(self, key: str, choices: Sequence[str]) -> str:
        """Return one of ``choices``, written in any letter case; the first is the default."""
        value = self.values.get(key, choices[0])
        if not isinstance(value, str) or value.strip().lower() not in choices:
            raise self.refuse(key, " or ".join(f'"{choice}"' for choice in choices))
        return value.strip().lower()

    def ascending(self, key: str, expected: str) -> NDArray[np.float64]:
        """Return a list of two or more finite numbers that increase."""
        value = self.values.get(key)
        if not _is_row(value) or len(value) < 2 or (np.diff(np.array(value, float)) <= 0).any():
            raise self.refuse(key, expected)
        return np.array(value, dtype=float)

    def rows(self, key: str, first: str, second: str) -> NDArray[np.float64]:
        """Return two or more rows of [``first``, ``second``], in which ``first`` increases."""
        value = self.values.get(key)
        if not isinstance(value, list) or len(value) < 2:
            raise self.refuse(key, f"a table of two or more rows of [{first}, {second}]")
        for i, row in enumerate(value):
            if not _is_row(row) or len(row) != 2:
                problem = f"must be two finite numbers, [{first}, {second}]"
            elif i > 0 and row[0] <= value[i - 1][0]:
                problem = f"must have a larger {first} than the row before"
            else:
                continue
            raise self.error(key, f"row {i + 1} {problem}, got {_short(repr(row))}")
        return np.array(value, dtype=float)

    def rate(self, key: str, *, signed: bool = False) -> float | NDArray[np.float64]:
        """Return a number or rows of [time_s, rate], not below zero unless ``signed``."""
        rate: float | NDArray[np.float64]
        if isinstance(self.values.get(key), list):
            rate = self.rows(key, "time_s", "rate")
            least = float(rate[:, 1].min())
        elif is_number(self.values.get(key)):
            rate = least = float(self.values[key])
        else:
            raise self.refuse(
                key, "a finite number, a table [[time_s, rate], ...] or a formula in quotes"
            )
        if least < 0 and not signed:
            raise self.error(key, f"must not be negative, got {least:g}")
        return rate

    def section(self, key: str) -> "Section":
        """Return the table under ``key``."""
        if not isinstance(self.values.get(key), dict):
            raise self.refuse(key, "a table of keys")
        return Section(self.values[key], f"{self.place}: {key}", self.folder)

    def optional(self, key: str) -> "Section":
        """Return the table under ``key``, or an empty one if it is left out."""
        return self.section(key) if key in self else Section({}, f"{self.place}: {key}")

    def sections(self, key: str, expected: str) -> "list[Section]":
        """Return the tables listed under ``key``; a lone table counts as a list of one."""
        value = self.values.get(key)
        tables = [value] if isinstance(value, dict) else value
        if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
            raise self.refuse(key, expected)
        return [Section(table, f"{self.place}: {key} {i + 1}") for i, table in enumerate(tables)]


def parse(text: str, place: str) -> Section:
    """Return the top table of a TOML document; a syntax error quotes its line."""
    text = text.rstrip("\x1a")
    try:
        return Section(tomllib.loads(text), place)
    except (ValueError, RecursionError):
        text = text.translate(_TYPOGRAPHY)
    try:
        return Section(tomllib.loads(text), place)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place} is not valid TOML: {error}{_advice(text, error)}") from None


def _advice(text: str, error: Exception) -> str:
    at = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(at[1]) - 1] if at else text.rstrip().rpartition("\n")[2]
    line = _short(line.partition("#")[0].strip())
    if "overwrite" in str(error) or "twice" in str(error):
        return f" in {line!r}; give each key once, and start each shape with [[shape]]"
    hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
    return f" in {line!r}" + (f"; {hints[0]}" if hints and "=" in line else "")


def is_number(value: Any) -> TypeGuard[float]:
    """Tell whether a TOML value is a finite number."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) < 1e300  # False for NaN too


def _is_row(value: Any) -> TypeGuard[list[float]]:
    return isinstance(value, list) and all(map(is_number, value))


def _short(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."
