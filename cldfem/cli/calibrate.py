"""``cldfem calibrate``: a probe's optics, from samples of known PSD."""

import argparse
from collections import Counter

from cldfem.cli import inputs
from cldfem.cli.flags import model
from cldfem.cli.flags.inputs import cld_options, psd_options
from cldfem.cli.job import Job
from cldfem.errors import InputError
from cldfem.io import read_cld
from cldfem.io.psd import read_psd
from cldfem.parallel import on_root
from cldfem.runs.calibrate import Pair, calibrate


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    kernel = model.kernel(args, job.comm)
    result = calibrate(
        on_root(job.comm, lambda: _read(args, kernel.volume_factor, job)),
        kernel,
        background=inputs.background(args, job),
        **model.fit_keywords(args),
        **job.keywords(args),
    )
    job.publish(result, args)


def _read(args: argparse.Namespace, volume_factor: float, job: Job) -> dict[str, Pair]:
    """Name each sample after its CLD file, with the folder if the name alone is not enough."""
    names = Counter(cld.name for cld, _ in args.sample)
    samples: dict[str, Pair] = {}
    for cld, psd in args.sample:
        if (name := cld.name if names[cld.name] == 1 else str(cld)) in samples:
            raise InputError(f"{cld} is given as two samples")
        data = read_cld(cld, **cld_options(args))
        table = read_psd(psd, volume_factor, **psd_options(args))
        job.say("\n".join([f"Read {cld}: {data.describe()}.", *data.notes]))
        job.say("\n".join([f"Read {psd}: {table.describe()}.", *table.notes]))
        samples[name] = data, table
    return samples
