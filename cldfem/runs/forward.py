"""The CLDs that a probe would report for given PSDs."""

import math
from typing import TYPE_CHECKING, Unpack

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io.psd import PsdTable
from cldfem.kernels import Kernel, Optics
from cldfem.kernels.habit import label
from cldfem.probe.operator import ChordOperator, check_edges
from cldfem.psd import spaces
from cldfem.psd.statistics import table_moment, table_sizes
from cldfem.runs.invert_frames import lengths_and_widths
from cldfem.runs.result import Result
from cldfem.runs.run import Keywords, Run
from cldfem.runs.setting import check_size
from cldfem.runs.terminal import format_table

# isort: split
from dolfinx import fem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NODES = 2001
MOST_COUNTS = 1e15
_FRAMES_AT_ONCE = 256


def forward(
    psd: PsdTable | tuple[ArrayLike, ArrayLike],
    kernel: Kernel,
    edges: ArrayLike | None = None,
    *,
    optics: Optics | None = None,
    counts: float = 20000.0,
    noise: str = "none",
    seed: int = 0,
    **keywords: Unpack[Keywords],
) -> Result:
    """Compute the counts of each PSD, as ``cldfem forward`` does. Collective.

    Args:
        psd: What ``read_psd`` gives; or ascending radii, and one or more number densities at them.
        kernel: The particles' shape.
        edges: Of the channels; by default 100 logarithmic ones from 1 to 1000.
        optics: The probe's; by default it is ideal.
        counts: The chords that the probe counts in a frame, inside the channels or not.
        noise: ``"none"``, or ``"counts"`` for Poisson counts, which are drawn with ``seed``.
        keywords: As for ``invert``.

    Returns:
        The tables ``cld``, ``true_psd`` and ``true_summary``.
    """
    run = Run("forward", {"counts": counts, "noise": noise, "seed": seed}, **keywords)
    table = psd if isinstance(psd, PsdTable) else psd_table(*psd)
    channels = check_edges(np.geomspace(1, 1000, 101) if edges is None else edges)
    if noise not in ("none", "counts") or not 0 < counts <= MOST_COUNTS:
        raise InputError(f"noise must be 'none' or 'counts', and counts from 0 to {MOST_COUNTS:g}")
    check_size(len(table.radius), len(channels) - 1)
    shares = _channel_shares(table, kernel, optics, channels, run.comm)
    if (outside := 1 - shares.sum(axis=1).min()) > 0.01:
        run.warn(f"{outside:.0%} of the chords fall outside the channels (see --chords)")
    measured = counts * shares
    if noise == "counts":
        measured = counted(np.random.default_rng(seed), measured)
    sizes = table_sizes(table.radius, table.density, kernel.volume_factor)
    summary = {f"{name}_um": sizes[name] for name in sizes}
    summary |= lengths_and_widths(kernel, sizes["dv50"])
    frames = np.arange(len(measured))
    run.append("true_summary", {"frame": frames} | summary)
    for part in np.split(frames, frames[_FRAMES_AT_ONCE::_FRAMES_AT_ONCE]):
        clock = {} if table.times is None else {"time_s": table.times[part, None]}
        columns = {"lower_um": channels[:-1], "upper_um": channels[1:], "counts": measured[part]}
        run.append("cld", clock | columns)
        density = table.density[part] / table_moment(table.radius, table.density[part], 0)[:, None]
        index = {"frame": part[:, None], "radius_um": table.radius}
        run.append("true_psd", {**index, "number_density": density})

    def draw() -> "Figure":
        from cldfem.report import forward

        return forward.draw(table.radius, table.density[0], channels, measured[0])

    text = format_table(list(summary), [[values[0] for values in summary.values()]])
    text += f"\ncld.csv has {len(frames)} x {len(channels) - 1} channels, for {label(kernel)}."
    return run.result({"habit": label(kernel), "optics": optics}, text=text, draw=draw)


def counted(rng: np.random.Generator, mean: Floats) -> Floats:
    """Draw Poisson counts, whose means are at most ``MOST_COUNTS``."""
    # A mean of exactly 0 would use no random number, and rounding decides which ones are 0.
    return rng.poisson(np.maximum(mean, 1e-300)).astype(float)


def psd_table(radius: ArrayLike, density: ArrayLike) -> PsdTable:
    """Check ascending radii, and one or more number densities at them."""
    nodes, rows = np.array(radius, dtype=float), np.array(density, dtype=float, ndmin=2)
    if nodes.ndim != 1 or nodes.size < 2 or rows.shape[1:] != nodes.shape or not rows.size:
        raise InputError(f"densities of shape {rows.shape} do not fit {nodes.size} radii")
    if not (nodes[0] >= 0 and (np.diff(nodes) > 0).all() and nodes[-1] < math.inf):
        raise InputError("the radii must be finite, not negative, and strictly ascending")
    if not (np.isfinite(rows).all() and (rows >= 0).all() and rows.any(axis=1).all()):
        raise InputError("densities must be finite and not negative, and no PSD all zero")
    return PsdTable(nodes, rows, np.arange(len(rows), dtype=float) if len(rows) > 1 else None)


def _channel_shares(
    psd: PsdTable, kernel: Kernel, optics: Optics | None, edges: Floats, comm: MPI.Comm
) -> Floats:
    """Return the share of each frame's counted chords that falls in each channel. Collective."""
    V = spaces.space_on(comm, psd.radius)
    function, nodes, shares = fem.Function(V), spaces.dof_nodes(V, psd.radius), []
    # Two more channels catch every shorter and longer chord, however the optics stretch it.
    longest = 100 * max(edges[-1], psd.radius[-1] * max(kernel.breaks))
    with ChordOperator(V, kernel, np.unique([0.0, *edges, longest]), optics=optics) as K:
        for density in psd.density:
            function.x.array[: len(nodes)] = density[nodes]
            counts = np.maximum(K.apply(function), 0)
            if not counts.any():
                raise InputError(
                    "the probe counts no chord of this PSD; check the unit of its sizes"
                )
            shares.append(counts[-len(edges) : -1] / counts.sum())
    return np.array(shares)


def named_psd(name: str, values: tuple[float, float], by_volume: bool = False) -> PsdTable:
    """Tabulate a named distribution over all the radii that matter by number or by volume."""
    if name == "lognormal":
        median, sigma = values
        if sigma > 2:
            raise InputError("--lognormal: SIGMA is the standard deviation of ln r, at most 2")
        shift = 3 * sigma**2
        x = np.linspace(-7 * sigma - shift * by_volume, 7 * sigma + shift * (not by_volume), _NODES)
        radius, density = median * np.exp(x), np.exp(-(x**2) / (2 * sigma**2) - x)
    elif name == "normal":
        mean, sd = values
        if by_volume and mean < 7 * sd:
            raise InputError("--normal by volume needs MEAN >= 7 SD, or the number has no bound")
        radius = np.linspace(max(mean - 7 * sd, 0), mean + 8 * sd, _NODES)
        radius = radius[radius > 0] if by_volume else radius
        density = np.exp(-(((radius - mean) / sd) ** 2) / 2)
    elif name == "weibull":
        scale, shape = values
        if shape < 0.5:
            raise InputError("--weibull: SHAPE must be 0.5 or more")
        # By volume, the fines have no lower end; these hold a millionth of the volume.
        x = np.geomspace(1e-6, 40, _NODES)
        radius = scale * x ** (1 / shape)
        density = x / radius * np.exp(-x)
    else:
        radius, density = np.geomspace(*values, _NODES), np.ones(_NODES)
    density = density / radius**3 if by_volume else density
    if not (np.isfinite(density).all() and (np.diff(radius) > 0).all() and radius[-1] < math.inf):
        raise InputError("the distribution is too narrow or too wide to tabulate")
    return PsdTable(radius, density[None], None)
