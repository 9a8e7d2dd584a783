"""The flags of ``cldfem fit``."""

import argparse
from pathlib import Path

from cldfem.cli.flags import background, inputs, model, positive_int

HELP = "fit the parameters of a crystalliser's rate laws to the counts of one or several runs"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument(
        "cases",
        type=Path,
        nargs="+",
        metavar="CASE",
        help="a case file with [parameters] and [data] for each run; one name is one parameter",
    )
    model.add_probe(parser, with_case=True)
    background.add_arguments(parser)
    add = parser.add_argument_group("fit").add_argument
    model.add_misfit(add)
    add(
        "--count-scale",
        choices=["auto", "run", "frame"],
        default="auto",
        help="fit one scale for each run or each frame (default: run, unless totals are level)",
    )
    add(
        "--starts",
        type=positive_int,
        metavar="N",
        help="descend from N starts (default: 2, and up to 6 if they end apart)",
    )
    add(
        "--ranks-per-solve",
        type=positive_int,
        default=1,
        metavar="N",
        help="ranks that share one simulation (default: 1)",
    )
    inputs.add_reading_arguments(parser, psd=True)


def check(args: argparse.Namespace) -> None:
    """Refuse a window that cannot work."""
    model.check_range("--chords", args.chords)
