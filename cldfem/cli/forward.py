"""``cldfem forward``: a PSD to the CLD that a probe would report."""

import argparse

import numpy as np

from cldfem.cli.flags import model
from cldfem.cli.flags.forward import NAMED
from cldfem.cli.flags.inputs import psd_options
from cldfem.cli.job import Job
from cldfem.io import limits
from cldfem.io.psd import PsdTable, read_psd
from cldfem.io.text import checksum, open_input
from cldfem.parallel import on_root
from cldfem.runs.forward import forward, named_psd


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    kernel, optics = model.kernel(args, job.comm), model.optics(args, job.comm)
    psd, digest = on_root(job.comm, lambda: _read(args, kernel.volume_factor, job))
    spaced = np.geomspace if args.spacing == "log" else np.linspace
    edges = spaced(args.chords[0], args.chords[1], args.channels + 1)
    probe = {"optics": optics, "counts": args.counts, "noise": args.noise, "seed": args.seed}
    result = forward(psd, kernel, edges, **probe, **job.keywords(args))
    result.run["checksum"] = digest
    job.publish(result, args)


def _read(args: argparse.Namespace, volume_factor: float, job: Job) -> tuple[PsdTable, str | None]:
    for name in NAMED:
        if values := getattr(args, name):
            job.say(f"Took a {name} distribution of the radius in um, by {args.basis}.")
            return named_psd(name, values, args.basis == "volume"), None
    psd = read_psd(args.file, volume_factor, **psd_options(args))
    job.say("\n".join([f"Read {args.file}: {psd.describe()}.", *psd.notes]))
    with open_input(args.file, limits.FILE_BYTES) as stream:
        return psd, checksum(stream)
