"""Each command's flags: ``HELP``, ``add_arguments(parser)`` and, optionally, ``check(args)``."""

import argparse
import math

from cldfem.cli.flags.numbers import number


def positive_float(text: str) -> float:
    """An argparse type for a finite number above zero."""
    try:
        value = number(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
    return value


def positive_int(text: str) -> int:
    """An argparse type for a whole number above zero."""
    try:
        value = int(text)
    except ValueError:
        value = 0
    if value < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return value
