"""The flags of every command that reads a CLD or a PSD from a file."""

import argparse
import math
from pathlib import Path
from typing import Any

from cldfem.cli.flags import positive_float, positive_int
from cldfem.cli.flags.numbers import number

# Each flag that says what a file does not, under the keyword of its reader.
_SHEET: dict[str, dict[str, Any]] = {
    "decimal": {"choices": ["point", "comma"], "help": "the decimal mark"},
    "encoding": {"metavar": "NAME", "help": "the text encoding, such as cp1251 or shift_jis"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "date_order": {"choices": ["dmy", "mdy", "ymd"], "help": "the order of day, month and year"},
    "length_unit": {"choices": ["nm", "um", "mm", "cm", "m"], "help": "of the file's lengths"},
    "time_unit": {
        "choices": ["ms", "s", "min", "h", "d"],
        "help": "of the file's times, or of the last field of 00:30",
    },
}
_CLD: dict[str, dict[str, Any]] = {
    "weighting": {
        "choices": ["none", "length", "square", "cube"],
        "help": "how the counts are weighted (default: as the file says, else none)",
    },
    "channels": {"choices": ["across", "down"], "help": "which way the channels of a table run"},
    "frame_interval": {
        "type": positive_float,
        "metavar": "S",
        "help": "seconds between frames, in place of the file's times",
    },
}
_PSD: dict[str, dict[str, Any]] = {
    "psd_size": {"choices": ["radius", "diameter"], "help": "what a PSD's sizes are"},
    "psd_basis": {"choices": ["number", "volume"], "help": "what its values measure"},
    "psd_form": {
        "choices": ["density", "log-density", "classes", "cumulative", "sieve"],
        "help": "per length, per ln(length), per class, summed up, or retained on each sieve",
    },
}


def _seconds(text: str) -> float:
    """Parse 90, 90s, 1.5min, 2h or 1:30:00."""
    try:
        if text.count(":") == 2:
            hours, minutes, seconds = map(float, text.split(":"))
            value = 3600 * hours + 60 * minutes + seconds
        else:
            amount = text.rstrip("smindh")
            value = number(amount) * {"": 1, "s": 1, "min": 60, "h": 3600}[text[len(amount) :]]
    except (ValueError, KeyError):
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90, 20min, 2h or 1:30:00")
    return value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, the choice of frames, and the flags that say what a file does not."""
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="the CLDs: CSV, tab-separated text or .xlsx"
    )
    add = parser.add_argument_group("choice of frames").add_argument
    add("--start", type=_seconds, metavar="T", help="first time_s to use; also as 20min or 2h")
    add("--stop", type=_seconds, metavar="T", help="last time_s to use")
    add("--average", type=positive_int, default=1, metavar="N", help="average each N frames")
    add_reading_arguments(parser)


def add_reading_arguments(
    parser: argparse.ArgumentParser, *, cld: bool = True, psd: bool = False
) -> None:
    """Add the flags that say what a file of CLDs, or of PSDs, does not."""
    add = parser.add_argument_group("what the file does not say").add_argument
    for name, settings in ((_CLD if cld else {}) | (_PSD if psd else {}) | _SHEET).items():
        add("--" + name.replace("_", "-"), **settings)


def cld_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of ``read_cld`` and ``Tail``."""
    negative = getattr(args, "noise", None) == "gaussian"
    return {name: getattr(args, name) for name in _CLD | _SHEET} | {"allow_negative": negative}


def psd_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of ``read_psd``."""
    return {name.removeprefix("psd_"): getattr(args, name) for name in _PSD | _SHEET}
