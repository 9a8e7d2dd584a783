"""``cldfem invert``: a PSD for each frame, for one shape."""

import argparse
from pathlib import Path

import numpy as np

from cldfem._petsc import event
from cldfem._types import Floats
from cldfem.cli import inputs, invert_output, setting
from cldfem.cli.invert_batch import Inverter
from cldfem.cli.invert_rounds import Store, solve
from cldfem.cli.job import Job
from cldfem.errors import CldfemError
from cldfem.inversion.tikhonov import TikhonovProblem
from cldfem.io import Measurement
from cldfem.io.checkpoint import Checkpoint
from cldfem.io.columns import read_concentration
from cldfem.io.results import check_writable, staged_results
from cldfem.kernels import Spheroid
from cldfem.parallel import RankGroups, gather_rows, on_root
from cldfem.probe.operator import ChordOperator
from cldfem.psd import spaces

_NOT_IN_THE_ROWS = ("file", "out", "no_plot", "paraview", "ranks_per_solve")


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    with event("CLDRead"):
        data = inputs.load(args, job)
    chosen = setting.choose(args, data.edges, job)
    solid_volume = on_root(job.comm, lambda: _solid_volume(args, data))
    on_root(job.comm, lambda: check_writable(args.out))
    key = {name: value for name, value in vars(args).items() if name not in _NOT_IN_THE_ROWS}
    key |= {"input": data.checksum, "petsc": job.petsc_options, "solids": solid_volume}
    store = Store(Checkpoint(args.out, key))
    kernel = Spheroid(args.eta, sampling=args.sampling)
    method = {"method": args.method, "delta": args.delta or "auto"}
    with (
        RankGroups(job.comm, args.ranks_per_solve) as groups,
        ChordOperator(chosen.space(groups.comm), kernel, data.edges) as K,
        TikhonovProblem(K, **method, **chosen.problem) as problem,
    ):
        radius = np.sort(gather_rows(K.comm, spaces.dof_radii(K.V)))
        solve(Inverter(problem, data, radius, solid_volume), groups, store, job)
    with event("CLDWrite"):
        on_root(job.comm, lambda: _publish(store, data, radius, chosen, args, job))


def _solid_volume(args: argparse.Namespace, data: Measurement) -> Floats | None:
    """Return the volume of solid at each frame, in um^3."""
    if args.solid_concentration is None:
        return None
    if isinstance(args.solid_concentration, Path):
        concentration = read_concentration(args.solid_concentration, data.times)
        if np.isnan(concentration).all():
            raise CldfemError(f"{args.solid_concentration}: its times cover none of the frames")
    else:
        concentration = np.full(len(data.times), args.solid_concentration)
    return concentration * args.solvent_mass / args.solid_density * 1e18


def _publish(
    store: Store,
    data: Measurement,
    radius: Floats,
    chosen: setting.Setting,
    args: argparse.Namespace,
    job: Job,
) -> None:
    with staged_results(args.out) as folder:
        brief, drawn = invert_output.write_tables(folder, store, data, radius, args.paraview)
        if (brief["why"] != "").all():
            store.checkpoint.clear()
            first = np.argmax(brief["status"] != "bad_frame")
            raise CldfemError(
                f"{args.file}: no frame was solved; frame {first}: {brief['why'][first]}"
            )
        if not args.no_plot:
            invert_output.draw(folder, drawn, data, radius, args)
        folder.write_run(job.record(args, **inputs.record(data), mesh=chosen.record()))
    store.checkpoint.clear()
    invert_output.tell(brief, data, args, job)
