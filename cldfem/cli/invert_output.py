"""Join the batches of ``cldfem invert`` into its files, its picture and its terminal summary."""

import argparse
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack

import numpy as np

from cldfem._types import Floats
from cldfem.cli.invert_batch import TABLES, Batch
from cldfem.cli.job import Job
from cldfem.inversion.diagnostics import ADVICE
from cldfem.io import Measurement
from cldfem.io.results import StagedFolder
from cldfem.io.vtk import write_history
from cldfem.psd.statistics import SIZE_NAMES

_BRIEF = ("frame", "status", "why", "sizes", "misfit", "window")
_MOST_DRAWN = 5000
_MOST_PRINTED = 10


def write_tables(
    folder: StagedFolder, batches: Iterable[Batch], data: Measurement, radius: Floats, vtk: bool
) -> tuple[Batch, Batch]:
    """Write the tables batch by batch, so that a long series is never in memory whole.

    Returns:
        A few small arrays for all frames, and all arrays for a bounded, evenly spread choice.
    """
    stride = _stride(data)
    brief, drawn, densities = [], [], []
    with ExitStack() as stack:
        streams = {n: stack.enter_context(folder.path(f"{n}.csv").open("wb")) for n in TABLES}
        for batch in batches:
            for name, stream in streams.items():
                stream.write(batch[f"{name}.head"].tobytes() if stream.tell() == 0 else b"")
                stream.write(batch[f"{name}.rows"].tobytes())
            chosen = batch["frame"] % stride == 0
            brief.append({key: batch[key] for key in _BRIEF})
            drawn.append({key: batch[key][chosen] for key in batch if "." not in key})
            if vtk:
                densities.append({by: batch[by][:, 0].copy() for by in ("number", "volume")})
    if vtk:
        fields = {f"{by}_density": values for by, values in _joined(densities).items()}
        write_history(folder.path("psd.vtr"), data.times, radius, fields)
    return _joined(brief), _joined(drawn)


def _stride(data: Measurement) -> int:
    return -(-len(data.times) // _MOST_DRAWN)


def _joined(batches: list[Batch]) -> Batch:
    return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}


def draw(
    folder: StagedFolder, drawn: Batch, data: Measurement, radius: Floats, args: argparse.Namespace
) -> None:
    """Write report.png."""
    from cldfem.report import inversion

    sizes, low, high = (
        dict(zip(SIZE_NAMES, drawn["sizes"][:, i].T, strict=True)) for i in range(3)
    )
    picture = inversion.InversionPicture(
        title=args.file.name,
        method=args.method,
        eta=args.eta,
        edges=data.edges,
        times=data.times[drawn["frame"]],
        measured=data.counts[drawn["frame"]],
        fitted=drawn["fitted"],
        used=drawn["used"],
        radius=radius,
        diameter_factor=2 * args.eta ** (1 / 3),
        number=drawn["number"][:, 0],
        number_lo=drawn["number"][:, 1],
        number_hi=drawn["number"][:, 2],
        volume=drawn["volume"][:, 0],
        volume_lo=drawn["volume"][:, 1],
        volume_hi=drawn["volume"][:, 2],
        sizes=sizes,
        sizes_lo=low,
        sizes_hi=high,
        delta=drawn["delta"],
        criterion_deltas=drawn["curve"][:, :, 0],
        criterion_values=drawn["curve"][:, :, 1],
        status=drawn["status"].tolist(),
        stride=_stride(data),
        unit="%" if data.percent else "counts",
    )
    inversion.draw(folder.path("report.png"), picture)


def tell(brief: Batch, data: Measurement, args: argparse.Namespace, job: Job) -> None:
    """Print a short table, the window, and what to try for each warning."""
    total = len(brief["frame"])
    rows = []
    for frame in np.unique(np.linspace(0, total - 1, _MOST_PRINTED).round().astype(int)):
        size, low, high = (dict(zip(SIZE_NAMES, row, strict=True)) for row in brief["sizes"][frame])
        interval = f"{low['dv50']:.4g}..{high['dv50']:.4g}" if low["dv50"] > 0 else None
        sizes = [size["dn50"], size["dv10"], size["dv50"], interval, size["dv90"]]
        misfit = np.round(100 * brief["misfit"][frame], 1)
        rows.append([frame, f"{data.times[frame]:.8g}", *sizes, misfit, brief["status"][frame]])
    names = ["dn50_um", "dv10_um", "dv50_um", "dv50 95%", "dv90_um", "misfit %", "status"]
    job.table(["frame", "time_s", *names], rows)
    starts, stops = brief["window"][brief["why"] == ""].T
    first = " to ".join(dict.fromkeys(f"{edge:.3g}" for edge in (starts.min(), starts.max())))
    job.say(f"The fit window starts at {first} um and ends at {stops.max():.4g} um.")
    job.say(
        f"Sizes are diameters of equal volume for eta = {args.eta:g}. Intervals allow for noise "
        "and smoothing, not for the shape or the optics."
    )
    counts = Counter(name for status in brief["status"].tolist() for name in status.split(";"))
    for name, count in counts.items():
        if name not in ("ok", "bad_frame"):  # reading has warned of bad frames
            frame = next(k for k, status in enumerate(brief["status"]) if name in status)
            place = f"frame {frame}" if count == 1 else f"{count} frames, from frame {frame} on"
            job.warn(f"{name} ({place}): {ADVICE.get(name) or brief['why'][frame]}")
    shown = f"; {len(rows)} of {total} frames are shown above" if total > len(rows) else ""
    job.say(f"Results are in {args.out}{shown}.")
