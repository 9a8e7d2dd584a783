"""``cldfem forward``: a PSD to the CLD that a probe would report."""

import argparse
import hashlib
import math

import numpy as np

from cldfem._types import Floats
from cldfem.cli.job import Job
from cldfem.cli.setting import check_size
from cldfem.errors import InputError
from cldfem.io import write_cld
from cldfem.io.columns import PsdTable, read_psd
from cldfem.io.results import check_writable, staged_results
from cldfem.kernels import Spheroid
from cldfem.parallel import on_root
from cldfem.probe.operator import ChordOperator
from cldfem.psd import spaces
from cldfem.psd.statistics import SIZE_NAMES, table_moment, table_sizes

# isort: split
from dolfinx import fem

_NODES = 2001


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    psd = on_root(job.comm, lambda: read_psd(args.file) if args.file else _named(args))
    check_size(len(psd.radius), args.channels)
    on_root(job.comm, lambda: check_writable(args.out))
    spaced = np.geomspace if args.spacing == "log" else np.linspace
    edges = spaced(args.chords[0], args.chords[1], args.channels + 1)
    kernel = Spheroid(args.eta, sampling=args.sampling)
    shares = _channel_shares(psd, kernel, edges, job)
    if (outside := 1 - shares.sum(axis=1).min()) > 0.01:
        job.warn(f"{outside:.0%} of the chords fall outside the channels (see --chords)")
    counts = args.counts * shares
    if args.noise == "counts":
        counts = np.random.default_rng(args.seed).poisson(counts).astype(float)
    on_root(job.comm, lambda: _publish(psd, kernel, edges, counts, args, job))


def _named(args: argparse.Namespace) -> PsdTable:
    """Tabulate a named distribution over all the radii that matter by number or by volume."""
    by_volume = args.basis == "volume"
    if args.lognormal:
        median, sigma = args.lognormal
        if sigma > 2:
            raise InputError("--lognormal: SIGMA is the standard deviation of ln r, at most 2")
        shift = 3 * sigma**2
        x = np.linspace(-7 * sigma - shift * by_volume, 7 * sigma + shift * (not by_volume), _NODES)
        radius, density = median * np.exp(x), np.exp(-(x**2) / (2 * sigma**2) - x)
    elif args.normal:
        mean, sd = args.normal
        if by_volume and mean < 7 * sd:
            raise InputError("--normal by volume needs MEAN >= 7 SD, or the number has no bound")
        radius = np.linspace(max(mean - 7 * sd, 0), mean + 8 * sd, _NODES)
        radius = radius[radius > 0] if by_volume else radius
        density = np.exp(-(((radius - mean) / sd) ** 2) / 2)
    elif args.weibull:
        scale, shape = args.weibull
        if shape < 0.5:
            raise InputError("--weibull: SHAPE must be 0.5 or more")
        # By volume, the fines have no lower end; these hold a millionth of the volume.
        x = np.geomspace(1e-6, 40, _NODES)
        radius = scale * x ** (1 / shape)
        density = x / radius * np.exp(-x)
    else:
        radius, density = np.geomspace(args.uniform[0], args.uniform[1], _NODES), np.ones(_NODES)
    density = density / radius**3 if by_volume else density
    if not (np.isfinite(density).all() and (np.diff(radius) > 0).all() and radius[-1] < math.inf):
        raise InputError("the distribution is too narrow or too wide to tabulate")
    return PsdTable(radius, density[None], None)


def _channel_shares(psd: PsdTable, kernel: Spheroid, edges: Floats, job: Job) -> Floats:
    """Return the share of each frame's chords that falls in each channel. Collective."""
    V = spaces.space_on(job.comm, psd.radius)
    index = np.arange(len(psd.radius))
    nodes = np.rint(np.interp(spaces.dof_radii(V), psd.radius, index)).astype(int)
    function, shares = fem.Function(V), []
    # Two more channels catch every shorter and longer chord.
    longest = 2 * max(edges[-1], psd.radius[-1] * max(kernel.breaks))
    all_edges = np.unique([0.0, *edges, longest])
    with ChordOperator(V, kernel, all_edges) as K:
        for density in psd.density:
            function.x.array[: len(nodes)] = density[nodes]
            counts = np.maximum(K.apply(function), 0)
            shares.append(counts[-len(edges) : -1] / counts.sum())
    return np.array(shares)


def _publish(
    psd: PsdTable,
    kernel: Spheroid,
    edges: Floats,
    counts: Floats,
    args: argparse.Namespace,
    job: Job,
) -> None:
    sizes = table_sizes(psd.radius, psd.density, kernel.volume_factor)
    frames = np.arange(len(counts))
    with staged_results(args.out) as folder:
        write_cld(folder.path("cld.csv"), edges, counts, psd.times)
        folder.write_table(
            "true_psd.csv",
            {
                "frame": frames[:, None],
                "radius_um": psd.radius,
                "number_density": psd.density / table_moment(psd.radius, psd.density, 0)[:, None],
            },
        )
        folder.write_table(
            "true_summary.csv", {"frame": frames} | {f"{name}_um": sizes[name] for name in sizes}
        )
        if not args.no_plot:
            from cldfem.report import forward

            forward.draw(folder.path("report.png"), psd.radius, psd.density[0], edges, counts[0])
        checksum = hashlib.sha256(args.file.read_bytes()).hexdigest() if args.file else None
        folder.write_run(job.record(args, checksum=checksum))
    job.table([f"{name}_um" for name in SIZE_NAMES], [[sizes[name][0] for name in SIZE_NAMES]])
    job.say(f"Wrote {args.out / 'cld.csv'}: {len(counts)} x {args.channels} channels.")
