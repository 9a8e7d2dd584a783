"""Numbers as people type them after a flag."""

import argparse
import re


def number(text: str) -> float:
    """An argparse type like ``float``, which also takes a decimal comma, as in 0,05."""
    if re.fullmatch(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*", text):
        plain, pointed = text.replace(",", ""), text.replace(",", ".")
        raise argparse.ArgumentTypeError(f"{text!r} may be {plain} or {pointed}; write one of them")
    return float(text.replace(",", "."))
