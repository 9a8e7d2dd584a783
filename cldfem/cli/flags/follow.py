"""The flags of the commands that can follow a growing file; see ``cli.inputs.load_or_follow``."""

import argparse

from cldfem.cli.flags import positive_float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --follow and --idle."""
    add = parser.add_argument_group("a file that is still being written").add_argument
    add(
        "--follow",
        action="store_true",
        help="keep reading FILE, and the tables current, until Ctrl-C, SIGTERM or --stop",
    )
    add(
        "--idle",
        type=positive_float,
        metavar="S",
        help="follow FILE, and also end when no frame has come for S seconds",
    )
