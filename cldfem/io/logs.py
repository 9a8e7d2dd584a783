"""Logs of one quantity over time."""

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io.columns import read_columns
from cldfem.io.text import StrPath


def read_log(path: StrPath, quantity: str) -> tuple[Floats, Floats]:
    """Return ascending times in s, and the values of "concentration" or "temperature" at them."""
    columns = read_columns(path, "time_s", [quantity, f"{quantity}_c"])
    times = columns.pop("time_s")
    if not columns:
        raise InputError(f"{path}: beside time_s it needs a column {quantity}")
    if (np.diff(times) <= 0).any():
        raise InputError(f"{path}: time_s must ascend")
    return times, next(iter(columns.values()))


def read_concentration(path: StrPath, times: Floats) -> Floats:
    """Interpolate a log of the concentration at ``times``; NaN outside its span."""
    clock, values = read_log(path, "concentration")
    if (values < 0).any():
        raise InputError(f"{path}: concentration cannot be negative")
    return np.interp(times, clock, values, np.nan, np.nan)
