"""The flags of ``cldfem observe``."""

import argparse
from pathlib import Path

from cldfem.cli.flags import background, follow, inputs, model, positive_float, positive_int
from cldfem.errors import InputError

HELP = "several shapes: each shape's PSD, nucleation and growth through a batch"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    inputs.add_arguments(parser)
    add = parser.add_argument_group("model").add_argument
    add(
        "--case",
        type=Path,
        required=True,
        metavar="CASE.toml",
        help="the radius range, and each shape's habit and what is known of its growth",
    )
    add("--fit-growth", action="store_true", help="fit one factor on each rate that is given")
    add(
        "--percent",
        action="store_true",
        help="fit only the form of each CLD, as when the probe's settings changed on the way",
    )
    model.add_misfit(add)
    add(
        "--cells",
        type=positive_int,
        default=100,
        metavar="N",
        help="cells on the radius range, for each shape (default: 100)",
    )
    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        choices=["bfn", "batch"],
        default="bfn",
        help="Back and Forth Nudging (default), or one non-negative fit to all frames",
    )
    add("--sweeps", type=positive_int, metavar="N", help="at most N forward-and-back sweeps")
    add("--plain", action="store_true", help="the paper's iteration, for data without noise")
    add("--gain", type=positive_float, metavar="MU", help="the gain of --plain")
    background.add_arguments(parser)
    model.add_probe(parser, with_case=True)
    follow.add_arguments(parser)
    parser.add_argument("--paraview", action="store_true", help="also write the PSDs to psd.vtr")


def check(args: argparse.Namespace) -> None:
    """Refuse flags that contradict each other."""
    if args.gain is not None and not args.plain:
        raise InputError("--gain needs --plain; the default method chooses its own gain")
    if args.plain and args.fit_growth:
        raise InputError("--plain takes the growth rates as exact; leave it out to --fit-growth")
    if args.method == "batch" and (args.plain or args.sweeps):
        flag = "--plain" if args.plain else "--sweeps"
        raise InputError(f"{flag} does not go with --method batch, which makes no sweeps")
    model.check_range("--chords", args.chords)
