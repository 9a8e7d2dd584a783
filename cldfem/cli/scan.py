"""``cldfem scan``: misfit and Dv50 against habit and aspect ratio."""

import argparse

from cldfem.cli import inputs
from cldfem.cli.flags import model
from cldfem.cli.flags.scan import NO_ETAS
from cldfem.cli.job import Job
from cldfem.io.habit import read_habit
from cldfem.parallel import on_root
from cldfem.runs.scan import scan
from cldfem.runs.setting import BLIND_BELOW_UM


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    etas = [] if args.etas is NO_ETAS else sorted(set(args.etas))
    words = [*(["spheroid", repr(eta)] for eta in etas), *(args.habit or [])]
    kernels = on_root(job.comm, lambda: [read_habit(w, sampling=args.sampling) for w in words])
    data = inputs.load(args, job)
    if (frames := data.usable.sum()) > 1:
        job.say(f"Scanning the mean of {frames} frames; --start and --stop choose others.")
    result = scan(
        data,
        kernels or None,
        sampling=args.sampling,
        optics=model.optics(args, job.comm),
        blind_below=BLIND_BELOW_UM,
        background=inputs.background(args, job),
        **model.fit_keywords(args),
        **job.keywords(args),
    )
    job.publish(result, args)
