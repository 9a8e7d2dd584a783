"""``cldfem observe``: each shape's PSD through a batch."""

import argparse
from typing import Any

from cldfem.cli import inputs
from cldfem.cli.flags import model
from cldfem.cli.job import Job
from cldfem.io import Measurement
from cldfem.io.case import Case, read_case
from cldfem.parallel import on_root
from cldfem.runs.observe import observe
from cldfem.runs.setting import BLIND_BELOW_UM

# The flags by which version 0.1.0 knew its checkpoints.
_RELEASED = (
    "command fit_growth noise chords cells method sweeps plain gain start stop average weighting "
    "decimal date_order encoding sheet channels frame_interval"
)


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    case = on_root(job.comm, lambda: read_case(args.case))
    optics, data = model.optics(args, job.comm), inputs.load_or_follow(args, job)
    result = observe(
        data,
        case,
        optics=optics,
        method="plain" if args.plain else args.method,
        fit_growth=args.fit_growth,
        percent=args.percent,
        sweeps=args.sweeps,
        gain=args.gain,
        blind_below=BLIND_BELOW_UM,
        background=inputs.background(args, job),
        cells=args.cells,
        update=job.refresher(args),
        **model.misfit_keywords(args),
        **job.keywords(args, _released_key(args, data, case, job)),
    )
    job.publish(result, args)


def _released_key(args: argparse.Namespace, data: Any, case: Case, job: Job) -> Any:
    if not isinstance(data, Measurement) or args.background or args.probe or args.percent:
        return None
    key = {name: getattr(args, name) for name in _RELEASED.split()}
    return key | {"sums": [data.checksum, case.checksum], "petsc": job.petsc_options}
