"""``cldfem invert``: a PSD for each frame, for one shape."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from cldfem.cli import inputs
from cldfem.cli.flags import model
from cldfem.cli.job import Job
from cldfem.errors import CldfemError
from cldfem.io import Measurement
from cldfem.io.logs import read_log
from cldfem.parallel import on_root
from cldfem.runs.invert import Solids, invert
from cldfem.runs.setting import BLIND_BELOW_UM

# The flags by which version 0.1.0 knew its checkpoints.
_RELEASED = (
    "command eta sampling method delta noise chords radius cells spacing solid_concentration "
    "solid_density solvent_mass start stop average weighting decimal date_order encoding sheet "
    "channels frame_interval"
)


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    kernel, optics = model.kernel(args, job.comm), model.optics(args, job.comm)
    data, concentration = inputs.load_or_follow(args, job), args.solid_concentration
    if isinstance(log := concentration, Path):
        concentration = np.column_stack(on_root(job.comm, lambda: read_log(log, "concentration")))
    result = invert(
        data,
        kernel,
        optics=optics,
        method=args.method,
        delta=args.delta or "auto",
        blind_below=BLIND_BELOW_UM,
        background=inputs.background(args, job),
        classes=args.classes is not None and (args.classes or True),
        solid_concentration=concentration,
        solid_density=args.solid_density,
        solvent_mass=args.solvent_mass,
        ranks_per_solve=args.ranks_per_solve,
        title=args.file.name,
        prepare_plot=not args.no_plot,
        update=job.refresher(args),
        **model.fit_keywords(args),
        **job.keywords(args, _released_key(args, data, concentration, job)),
    )
    if failure := job.comm.bcast(result.run.get("failure")):
        raise CldfemError(f"{args.file}: {failure}")
    if isinstance(data, Measurement):  # reading it has named the bad frames
        result.advice = tuple(text for text in result.advice if not text.startswith("bad_frame"))
    job.publish(result, args)


def _released_key(args: argparse.Namespace, data: Any, concentration: Any, job: Job) -> Any:
    if not isinstance(data, Measurement) or args.background or args.probe or args.eta is None:
        return None
    amounts = (concentration, args.solid_density, args.solvent_mass)
    solids = None if concentration is None else Solids(*amounts).volume(data.times)
    key = {name: getattr(args, name) for name in _RELEASED.split()}
    return key | {"input": data.checksum, "petsc": job.petsc_options, "solids": solids}
