"""``cldfem fit``: the parameters of case files, from the data that they name."""

import argparse

from cldfem.cli import inputs
from cldfem.cli.flags import model
from cldfem.cli.flags.inputs import cld_options, psd_options
from cldfem.cli.job import Job
from cldfem.errors import InputError
from cldfem.io.case_data import CaseData, read_case_data
from cldfem.parallel import on_root
from cldfem.runs.fit import fit


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    result = fit(
        on_root(job.comm, lambda: _read(args)),
        optics=model.optics(args, job.comm),
        background=inputs.background(args, job),
        count_scale=args.count_scale,
        starts=args.starts,
        ranks_per_solve=args.ranks_per_solve,
        **model.misfit_keywords(args),
        **job.keywords(args),
    )
    job.publish(result, args)


def _read(args: argparse.Namespace) -> list[CaseData]:
    files = [path.resolve() for path in args.cases]
    for path, file in zip(args.cases, files, strict=True):
        if files.count(file) > 1:
            raise InputError(f"{path} is given twice, which would count its data twice")
    options = {"cld_options": cld_options(args), "psd_options": psd_options(args)}
    return [read_case_data(path, **options) for path in args.cases]
