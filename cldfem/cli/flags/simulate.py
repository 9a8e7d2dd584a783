"""The flags of ``cldfem simulate``."""

import argparse
from pathlib import Path

from cldfem.cli.flags import model
from cldfem.errors import InputError

HELP = "a crystalliser from its kinetics to a CLD file and the true PSDs"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument(
        "case",
        type=Path,
        metavar="CASE.toml",
        help="the shapes with their seeds and kinetics, the [solution], and a [simulate] table",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="seed of the random noise (default: 0)"
    )
    model.add_probe(parser, with_case=True)
    parser.add_argument(
        "--paraview", action="store_true", help="also write the true PSDs to true_psd.vtr"
    )


def check(args: argparse.Namespace) -> None:
    """Refuse what the parser lets through."""
    if args.seed < 0:
        raise InputError(f"--seed must not be negative, got {args.seed}")
