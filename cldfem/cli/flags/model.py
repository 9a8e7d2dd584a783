"""The flags of the chord model and the fit, which several commands share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cldfem.cli.flags import positive_float, positive_int
from cldfem.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

    from cldfem.kernels import Optics
    from cldfem.kernels.habit import Habit

MAX_CELLS = 200_000


def eta(text: str) -> float:
    """An argparse type for an aspect ratio."""
    value = positive_float(text)
    if not 0.02 <= value <= 50:
        raise argparse.ArgumentTypeError(f"must be between 0.02 and 50, not {text}")
    return value


def add_shape(parser: argparse.ArgumentParser, *, with_eta: bool = True) -> None:
    """Add --sampling and, for a command of one shape, --eta or --habit."""
    if with_eta:
        add = parser.add_mutually_exclusive_group(required=True).add_argument
        add(
            "--eta",
            type=eta,
            metavar="E",
            help="spheroids of this length over width: below 1 plates, 1 spheres, above 1 needles",
        )
        add(
            "--habit",
            nargs="+",
            metavar="WORD",
            help="spheroid ETA, box A B C, cylinder ETA, or hull FILE (STL, OBJ, or x,y,z)",
        )
    parser.add_argument(
        "--sampling",
        choices=["width", "uniform"],
        default="width",
        help="the beam meets a particle in proportion to its width (default), or all alike",
    )


def add_probe(parser: argparse.ArgumentParser, *, with_case: bool = False) -> None:
    """Add --probe, which overrides the case file's for a command that has one."""
    default = "the case file's, or " * with_case + "an ideal probe"
    parser.add_argument(
        "--probe",
        type=Path,
        metavar="FILE",
        help=f"the probe.toml that cldfem calibrate wrote (default: {default})",
    )


def kernel(args: argparse.Namespace, comm: "MPI.Comm") -> "Habit":
    """Return the kernel of ``add_shape``'s flags. Collective; only rank 0 reads a file.

    ``--habit spheroid E`` sets ``args.eta`` too, as it is the same as ``--eta E``.
    """
    from cldfem.io.habit import read_habit
    from cldfem.kernels import Spheroid
    from cldfem.parallel import on_root

    words = args.habit or ["spheroid", repr(args.eta)]
    habit = on_root(comm, lambda: read_habit(words, sampling=args.sampling))
    args.eta = habit.eta if isinstance(habit, Spheroid) else None
    return habit


def optics(args: argparse.Namespace, comm: "MPI.Comm") -> "Optics | None":
    """Return the optics of --probe, if it was given. Collective; only rank 0 reads the file."""
    from cldfem.io.probe import read_probe
    from cldfem.parallel import on_root

    return None if args.probe is None else on_root(comm, lambda: read_probe(args.probe))


def add_misfit(add: Callable[..., object]) -> None:
    """Add the noise model and the fit window, through a group's ``add_argument``."""
    add(
        "--noise",
        choices=["counts", "gaussian"],
        default="counts",
        help="variance in proportion to the mean (default), or the same in all channels",
    )
    add(
        "--chords",
        type=float,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="fit only the channels between these chords, in um (default: from the data)",
    )


def add_fit(parser: argparse.ArgumentParser) -> None:
    """Add the noise model, the fit window and the radius mesh."""
    add = parser.add_argument_group("fit").add_argument
    add_misfit(add)
    add(
        "--radius",
        type=positive_float,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="of the mesh, in um (default: particles as wide as the channels are long)",
    )
    add("--cells", type=positive_int, metavar="N", help="cells of the mesh (default: about 100)")
    add("--spacing", choices=["log", "linear"], default="log", help="of the mesh (default: log)")


def misfit_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return ``add_misfit``'s flags as the keywords of a run."""
    return {"noise": args.noise, "chords": tuple(args.chords) if args.chords else "auto"}


def fit_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return ``add_fit``'s flags as the keywords of a run."""
    mesh = {"radius": args.radius, "cells": args.cells, "spacing": args.spacing}
    return misfit_keywords(args) | mesh


def check_range(flag: str, values: list[float] | None) -> None:
    """Refuse MIN MAX unless 0 <= MIN < MAX."""
    if values is not None and not (0 <= values[0] < values[1] and math.isfinite(values[0])):
        raise InputError(f"{flag} needs 0 <= MIN < MAX, not {values[0]:g} {values[1]:g}")


def check_fit(args: argparse.Namespace) -> None:
    """Refuse values of ``add_fit``'s flags that cannot work."""
    check_range("--chords", args.chords)
    check_range("--radius", args.radius)
    if args.cells is not None and not 4 <= args.cells <= MAX_CELLS:
        raise InputError(f"--cells must be from 4 to the limit of {MAX_CELLS:,}, not {args.cells}")
