"""The flag of every command that fits counts; ``cli.inputs.background`` reads its file."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --background."""
    parser.add_argument(
        "--background",
        type=Path,
        metavar="FILE",
        help="CLDs of clear liquid, with the same measuring time; their mean is added to the model",
    )
