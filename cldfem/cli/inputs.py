"""Read the CLD files that a command was given, and say what was understood."""

import argparse
import re
from dataclasses import replace

import numpy as np

from cldfem._petsc import event
from cldfem.cli.flags.inputs import cld_options
from cldfem.cli.job import Job
from cldfem.errors import InputError
from cldfem.io import Measurement, read_cld
from cldfem.parallel import collective, on_root
from cldfem.runs.follow import Follow, broadcast

_MOST_PROBLEMS = 5
_RESULT_TABLE = re.compile(
    r"(summary|psd|fit|criterion|classes|scan|nucleation|growth|convergence)\.csv"
)


def _check_place(args: argparse.Namespace) -> None:
    source = args.file.resolve()
    if _RESULT_TABLE.fullmatch(source.name) and source.parent == args.out.resolve():
        raise InputError(f"{args.file} would be replaced by the results; choose another --out")


def _read(args: argparse.Namespace, job: Job) -> Measurement:
    _check_place(args)
    whole = read_cld(args.file, **cld_options(args))
    job.say("\n".join([f"Read {args.file}: {whole.describe()}.", *whole.notes]))
    if not whole.timed and (args.start is not None or args.stop is not None):
        raise InputError(f"{args.file} gives no times to select by; set --frame-interval")
    chosen = whole.select(args.start, args.stop)
    if args.average > 1 and (skipped := np.count_nonzero(~chosen.usable)):
        job.say(f"Bad frames left out of the averages: {skipped}.")
    chosen = chosen.average(args.average)
    if len(chosen.times) < len(whole.times):
        job.say(f"Using {chosen.describe()}.")
    return chosen


def load(args: argparse.Namespace, job: Job) -> Measurement:
    """Return the chosen frames on every rank. Collective; only rank 0 reads the file."""
    with event("CLDRead"):
        with collective(job.comm):
            chosen = _read(args, job) if job.comm.rank == 0 else None
        measurement = broadcast(job.comm, chosen)
    bad = np.flatnonzero(~measurement.usable)
    for frame in bad[:_MOST_PROBLEMS]:
        job.warn(f"frame {frame} is left out: {measurement.problems[frame]}")
    if len(bad) > _MOST_PROBLEMS:
        job.warn(f"{len(bad)} frames are left out in all; the status in summary.csv marks them")
    return measurement


def load_or_follow(args: argparse.Namespace, job: Job) -> Measurement | Follow:
    """Do as ``load``, unless the flags of ``flags.follow`` ask to follow the file. Collective."""
    if not args.follow and args.idle is None:
        return load(args, job)
    on_root(job.comm, lambda: _check_place(args))
    choice = {name: getattr(args, name) for name in ("start", "stop", "average", "idle")}
    follow = Follow(args.file, **choice, **cld_options(args))
    job.until_end.enter_context(follow.ended_by_signals())  # also while the results are written
    return follow


def background(args: argparse.Namespace, job: Job) -> Measurement | None:
    """Return the mean frame of ``--background`` on every rank, if it was given. Collective."""
    if args.background is None:
        return None
    # It comes from the same instrument, but seldom from the same sheet. Its times are not used.
    options = cld_options(args)
    options.update(sheet=None, channels=None, frame_interval=1.0)

    def read() -> Measurement:
        whole = read_cld(args.background, **options)
        words = replace(whole, timed=False).describe().removesuffix(", without times")
        job.say(f"Background {args.background}: {words}.")
        return whole.average(len(whole.times))

    return on_root(job.comm, read)
