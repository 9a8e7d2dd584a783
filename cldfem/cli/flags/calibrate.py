"""The flags of ``cldfem calibrate``."""

import argparse
from pathlib import Path

from cldfem.cli.flags import background, inputs, model

HELP = "fit the probe's optics to samples of known PSD, for --probe"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument(
        "--sample",
        type=Path,
        nargs=2,
        action="append",
        required=True,
        metavar=("CLD", "PSD"),
        help="a file of CLDs, whose frames are added up, and the same powder's PSD from sieving, "
        "laser diffraction or imaging; give three or more, of different sizes",
    )
    model.add_shape(parser)
    background.add_arguments(parser)
    model.add_fit(parser)
    inputs.add_reading_arguments(parser, psd=True)


check = model.check_fit
