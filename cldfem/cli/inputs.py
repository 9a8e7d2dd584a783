"""Read the CLD file that a command was given."""

import argparse
import re
from dataclasses import replace
from typing import Any

import numpy as np

from cldfem.cli.job import Job
from cldfem.errors import InputError
from cldfem.io import Measurement, read_cld
from cldfem.parallel import on_root

_MOST_PROBLEMS = 5
_RESULT_TABLE = re.compile(r"(summary|psd|fit|criterion|scan|nucleation|convergence)\.csv")


def _read(args: argparse.Namespace) -> Measurement:
    source = args.file.resolve()
    if _RESULT_TABLE.fullmatch(source.name) and source.parent == args.out.resolve():
        raise InputError(f"{args.file} would be replaced by the results; choose another --out")
    measurement = read_cld(
        args.file,
        weighting=args.weighting,
        decimal=args.decimal,
        date_order=args.date_order,
        encoding=args.encoding,
        sheet=args.sheet,
        channels=args.channels,
        frame_interval=args.frame_interval,
        allow_negative=getattr(args, "noise", None) == "gaussian",
    )
    if not measurement.timed and (args.start is not None or args.stop is not None):
        raise InputError(f"{args.file} gives no times to select by; set --frame-interval")
    chosen = measurement.select(args.start, args.stop)
    if args.average > 1 and (skipped := np.count_nonzero(~chosen.usable)):
        chosen = replace(
            chosen, notes=(*chosen.notes, f"Bad frames left out of the averages: {skipped}.")
        )
    return chosen.average(args.average)


def _broadcast(args: argparse.Namespace, job: Job) -> Measurement:
    """Read on rank 0. The counts travel as a buffer, since a pickle cannot exceed 2 GB."""
    counts = []

    def read() -> Measurement:
        measurement = _read(args)
        counts.append(np.ascontiguousarray(measurement.counts))
        return replace(measurement, counts=np.empty(0))

    rest = on_root(job.comm, read)
    buffer = counts[0] if counts else np.empty((len(rest.times), len(rest.edges) - 1))
    job.comm.Bcast(buffer, root=0)
    return replace(rest, counts=buffer)


def record(data: Measurement) -> dict[str, str]:
    """Return what run.json says of the input."""
    return {"checksum": data.checksum, "layout": data.layout, "weighting": data.weighting}


def load(args: argparse.Namespace, job: Job) -> Measurement:
    """Return the chosen frames on every rank, and say how the file was read. Collective."""
    measurement = _broadcast(args, job)
    for note in measurement.notes:
        job.say(note)
    bad = np.flatnonzero(~measurement.usable)
    for frame in bad[:_MOST_PROBLEMS]:
        job.warn(f"frame {frame} is left out: {measurement.problems[frame]}")
    if len(bad) > _MOST_PROBLEMS:
        job.warn(f"{len(bad)} frames are left out in all; the status in summary.csv marks them")
    return measurement


def background(args: argparse.Namespace, job: Job) -> Measurement | None:
    """Return the mean frame of ``--background`` on every rank, if it was given. Collective."""
    if args.background is None:
        return None
    # A background comes from the same instrument, but seldom from the same sheet or times.
    names = ("weighting", "decimal", "date_order", "encoding")
    habits: dict[str, Any] = {name: getattr(args, name, None) for name in names}

    def read() -> Measurement:
        whole = read_cld(args.background, frame_interval=1.0, **habits)
        return whole.average(len(whole.times))

    return on_root(job.comm, read)
