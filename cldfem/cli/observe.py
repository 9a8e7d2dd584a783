"""``cldfem observe``: each shape's PSD through a batch."""

import argparse
import contextlib
import math

import numpy as np

from cldfem.cli import inputs
from cldfem.cli.job import Job
from cldfem.cli.observe_files import publish
from cldfem.cli.setting import BLIND_BELOW_UM
from cldfem.errors import CldfemError, InputError
from cldfem.io import Measurement
from cldfem.io.case import Case, read_case
from cldfem.io.checkpoint import Checkpoint
from cldfem.io.results import check_writable
from cldfem.kernels import Spheroid
from cldfem.observer.history import History
from cldfem.observer.nudging import BackAndForthNudging
from cldfem.observer.observability import MOST_CONFUSION, Observability
from cldfem.observer.outcome import table_radii
from cldfem.observer.shapes import Shape
from cldfem.parallel import on_root
from cldfem.psd.spaces import space_on

_NOT_IN_KEY = ("file", "case", "out", "no_plot", "paraview")


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    case = on_root(job.comm, lambda: read_case(args.case))
    data = inputs.load(args, job)
    _check(data, args)
    shapes = _shapes(case, data, args)
    on_root(job.comm, lambda: check_writable(args.out))
    settings = {name: value for name, value in vars(args).items() if name not in _NOT_IN_KEY}
    key = settings | {"sums": [data.checksum, case.checksum], "petsc": job.petsc_options}
    checkpoint = Checkpoint(args.out, key)
    with BackAndForthNudging(
        space_on(job.comm, table_radii(case.radius, 100)),
        shapes,
        data.times,
        data.edges,
        method="plain" if args.plain else args.method,
        noise=args.noise,
        fit_growth=args.fit_growth,
        sweeps=args.sweeps,
        gain=args.gain,
        chords=args.chords or "auto",
        blind_below=BLIND_BELOW_UM,
        cells=args.cells,
        petsc_options=job.petsc_options,
    ) as problem:
        observability = problem.observability()
        _introduce(observability, len(shapes), job)
        history = _solve(problem, data, checkpoint, args, job)
    on_root(job.comm, lambda: publish(history, observability, data, case, args, job))
    on_root(job.comm, checkpoint.clear)
    _show(history, data, args, job)


def _check(data: Measurement, args: argparse.Namespace) -> None:
    if len(data.times) < 2:
        raise InputError(
            f"{args.file}: a single frame cannot show growth. observe needs a series of frames; "
            "for one frame of one shape, use cldfem invert"
        )
    if not data.timed:
        raise InputError(f"{args.file} gives no times for its frames: give --frame-interval S")
    if data.percent:
        raise InputError(
            f"{args.file} holds percentages, which hide how the number of chords changes from "
            "frame to frame. observe needs that: export counts"
        )


def _shapes(case: Case, data: Measurement, args: argparse.Namespace) -> list[Shape]:
    shapes = [Shape(s.name, Spheroid(s.eta, sampling=case.sampling), s.growth) for s in case.shapes]
    for shape in shapes:
        shape.growth.check_covers(data.times, f"{args.case}: shape {shape.name!r}: growth_um_per_s")
    return shapes


def _introduce(observability: Observability, shapes: int, job: Job) -> None:
    verb = "covers" if observability.covered else "does not cover"
    job.say(f"The paper's observability theorem {verb} this case: {observability.reason}.")
    if shapes > 1:
        confusion = observability.confusion
        verdict = (
            "well" if confusion < 0.3 else "fairly" if confusion < MOST_CONFUSION else "poorly"
        )
        job.say(
            f"The shapes are {verdict} separated: confusion {confusion:.2f}, "
            "on a scale from 0 (none) to 0.71 (the same)."
        )


def _solve(
    problem: BackAndForthNudging,
    data: Measurement,
    checkpoint: Checkpoint,
    args: argparse.Namespace,
    job: Job,
) -> History:
    saved, fresh = on_root(job.comm, lambda: (len(checkpoint.names()), not args.out.exists()))
    if saved:
        job.say(f"Resuming an interrupted run from its {saved} saved steps.")
    # The reader blanks an empty frame, but a batch without seeds rightly starts with some.
    empty = np.array([text.endswith("has no counts") for text in data.problems])
    counts = np.where(empty[:, None], 0.0, data.counts)
    try:
        return problem.solve(counts, checkpoint=checkpoint, progress=job.progress)
    except CldfemError:
        # The same steps would end the same way, so there is nothing to resume.
        if job.comm.rank == 0:
            checkpoint.clear()
            with contextlib.suppress(OSError):
                if fresh:
                    args.out.rmdir()
        raise


def _show(history: History, data: Measurement, args: argparse.Namespace, job: Job) -> None:
    channels = history.used.any(axis=0).nonzero()[0]
    steps = "Newton steps" if args.method == "batch" else "sweeps"
    job.say(
        f"Fitted {history.used.any(axis=1).sum()} of {len(data.times)} frames, and chords from "
        f"{data.edges[channels[0]]:.4g} to {data.edges[channels[-1] + 1]:.4g} um, in "
        f"{len(history.residuals)} {steps}. Misfit {100 * history.misfit:.2g}%."
    )
    job.say(f"\nAt the last frame, {data.times[-1]:g} s:")
    rows = []
    for name in (shape.name for shape in history.shapes):
        sizes = history.sizes(name)
        quantiles = [sizes[size][-1] for size in ("dn50", "dv10", "dv50", "dv90")]
        rows.append([name, *quantiles, history.volume_share(name)[-1], history.status(name)[-1]])
    job.table(["shape", "dn50_um", "dv10_um", "dv50_um", "dv90_um", "volume_share", "status"], rows)
    job.say("")
    if not math.isnan(history.expected_error):
        job.say(
            f"Expected error of the last PSDs, from noise: {100 * history.expected_error:.1f}%."
        )
    if args.fit_growth:
        for name, factor in history.growth_factors.items():
            error = factor * history.growth_errors[name]
            job.say(f"Growth factor of {name}: {factor:.4f} +- {error:.4f}")
    else:
        job.say(
            "The growth rates were taken as exact. A few percent off spoils the PSDs: "
            "--fit-growth estimates them."
        )
    job.say(f"Results are in {args.out}")
