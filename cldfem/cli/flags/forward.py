"""The flags of ``cldfem forward``."""

import argparse
from pathlib import Path

from cldfem.cli.flags import inputs, model, positive_float, positive_int
from cldfem.cli.flags.numbers import number
from cldfem.errors import InputError

HELP = "a PSD, as a table or a named distribution, to a CLD file"
NAMED = {
    "lognormal": (("MEDIAN", "SIGMA"), "SIGMA is the standard deviation of ln r"),
    "normal": (("MEAN", "SD"), "cut off at radius 0"),
    "weibull": (("SCALE", "SHAPE"), "also called Rosin-Rammler"),
    "uniform": (("MIN", "MAX"), "level between two radii"),
}
_MAX_CHANNELS = 5000
_MAX_COUNTS = 1e15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument(
        "file",
        type=Path,
        nargs="?",
        metavar="TABLE",
        help="PSDs by radius or diameter: densities, classes, a cumulative curve or sieve masses",
    )
    model.add_shape(parser)
    model.add_probe(parser)
    add = parser.add_argument_group(
        "distributions of the radius in um, in place of TABLE"
    ).add_argument
    for name, (values, text) in NAMED.items():
        add(f"--{name}", type=positive_float, nargs=2, metavar=values, help=text)
    add("--basis", choices=["number", "volume"], default="number", help="(default: number)")
    add = parser.add_argument_group("probe").add_argument
    add(
        "--chords",
        type=number,
        nargs=2,
        default=[1.0, 1000.0],
        metavar=("MIN", "MAX"),
        help="the first and last channel edge, in um (default: 1 1000)",
    )
    add("--channels", type=positive_int, default=100, metavar="N", help="(default: 100)")
    add(
        "--spacing", choices=["log", "linear"], default="log", help="of the channels (default: log)"
    )
    add(
        "--counts",
        type=positive_float,
        default=20000.0,
        metavar="N",
        help="chords in a frame, inside the channels or not (default: 20000)",
    )
    add("--noise", choices=["none", "counts"], default="none", help="Poisson noise (default: none)")
    add("--seed", type=int, default=0, metavar="N", help="of the noise (default: 0)")
    inputs.add_reading_arguments(parser, cld=False, psd=True)


def check(args: argparse.Namespace) -> None:
    """Refuse flags that do not go together."""
    sources = [getattr(args, name) for name in ("file", *NAMED)]
    if sum(source is not None for source in sources) != 1:
        raise InputError("give one of TABLE, --lognormal, --normal, --weibull and --uniform")
    if args.file is not None and args.basis != "number":
        raise InputError("--basis is for a named distribution; a table names its own column")
    model.check_range("--uniform", args.uniform)
    model.check_range("--chords", args.chords)
    if args.chords[1] > 1e9:
        raise InputError("--chords must end below 1e9 um")
    if args.spacing == "log" and args.chords[0] == 0:
        raise InputError("log channels cannot start at 0; change --chords, or use --spacing linear")
    if args.channels > _MAX_CHANNELS or args.counts > _MAX_COUNTS or args.seed < 0:
        raise InputError(
            f"the limits are --channels {_MAX_CHANNELS}, --counts {_MAX_COUNTS:g} and --seed >= 0"
        )
