"""The flags of ``cldfem invert``."""

import argparse
from pathlib import Path

from cldfem.cli.flags import background, follow, inputs, model, positive_float, positive_int
from cldfem.cli.flags.numbers import number
from cldfem.errors import InputError

HELP = "one shape: a PSD for each frame"


def _delta(text: str) -> float | None:
    return None if text == "auto" else positive_float(text)


def _number_or_file(text: str) -> float | Path:
    try:
        number(text)
    except ValueError:
        return Path(text)
    return positive_float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    model.add_shape(parser)
    model.add_probe(parser)
    background.add_arguments(parser)
    parser.add_argument(
        "--method",
        choices=["log", "smooth", "l2"],
        default="log",
        help="how the PSD is kept smooth: log (default), smooth, or the paper's l2 (needs --delta)",
    )
    parser.add_argument(
        "--delta",
        type=_delta,
        metavar="D",
        help="the smoothing's weight, as in summary.csv; in um^2 for l2 (default: from the data)",
    )
    parser.add_argument(
        "--ranks-per-solve",
        type=positive_int,
        default=1,
        metavar="K",
        help="ranks that share one solve; the groups share out the frames (default: 1)",
    )
    parser.add_argument("--paraview", action="store_true", help="also write the PSDs as psd.vtr")
    parser.add_argument(
        "--classes",
        type=number,
        nargs="*",
        metavar="EDGE",
        help="also write classes.csv, between these diameters in um: sieve apertures, say, with 0 "
        "for the pan and inf for the top sieve (default: 100 logarithmic classes)",
    )
    model.add_fit(parser)
    add = parser.add_argument_group("number of particles (give all three)").add_argument
    add(
        "--solid-concentration",
        type=_number_or_file,
        metavar="C",
        help="kg of solid per kg of solvent, or a table time_s,concentration",
    )
    add("--solid-density", type=positive_float, metavar="RHO", help="in kg/m^3, such as 1300")
    add("--solvent-mass", type=positive_float, metavar="M", help="in kg")
    inputs.add_arguments(parser)
    follow.add_arguments(parser)


def check(args: argparse.Namespace) -> None:
    """Refuse flags that do not go together."""
    model.check_fit(args)
    if args.method == "l2" and args.delta is None:
        raise InputError("--method l2 needs --delta, in um^2; the other methods choose their own")
    solids = (args.solid_concentration, args.solid_density, args.solvent_mass)
    if any(solids) and not all(solids):
        raise InputError(
            "the number of particles needs all of --solid-concentration, --solid-density and "
            "--solvent-mass"
        )
