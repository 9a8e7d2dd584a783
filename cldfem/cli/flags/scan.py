"""The flags of ``cldfem scan``."""

import argparse

from cldfem.cli.flags import background, inputs, model

HELP = "one shape that is unknown: which habits the data rule out, and Dv50 for the rest"
# Stands for --etas left out. run.json shows it: the spheroids with which the default scan starts.
NO_ETAS = [0.1, 0.15, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.0, 5.0, 7.0, 10.0, 15.0, 20.0]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument_group(
        "habits to try (default: spheroids, cylinders and boxes, from plates to needles)"
    ).add_argument
    add(
        "--etas",
        type=model.eta,
        nargs="+",
        default=NO_ETAS,
        metavar="E",
        help="spheroids of these aspect ratios",
    )
    add(
        "--habit",
        nargs="+",
        action="append",
        metavar="WORD",
        help="spheroid ETA, box A B C, cylinder ETA or hull FILE; may be repeated",
    )
    model.add_shape(parser, with_eta=False)
    model.add_probe(parser)
    model.add_fit(parser)
    background.add_arguments(parser)
    inputs.add_arguments(parser)


check = model.check_fit
