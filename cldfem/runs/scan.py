"""One CLD under many habits and aspect ratios: which it rules out, and Dv50 for the rest."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from mpi4py import MPI

from cldfem.errors import InputError
from cldfem.inversion.diagnostics import ADVICE
from cldfem.inversion.scan import ShapeScan, Verdict
from cldfem.io import Measurement
from cldfem.kernels import Box, Cylinder, Kernel, Optics, Spheroid
from cldfem.kernels.habit import Habit, label
from cldfem.runs import setting
from cldfem.runs.background import Background, background_counts
from cldfem.runs.result import Result
from cldfem.runs.run import Keywords, Run, input_record
from cldfem.runs.terminal import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_KERNELS = 500
_ROUND = (0.1, 0.15, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 4, 5, 7, 10, 15, 20)
_FACETED = (0.05, 0.1, 0.2, 0.5, 1, 2, 3, 5, 7, 10, 20)  # fewer: their kernels are slower to build
_FAMILIES: dict[str, tuple[Callable[..., Kernel], Sequence[float]]] = {
    "spheroid": (Spheroid, _ROUND),
    "cylinder": (Cylinder, _FACETED),
    "box": (lambda eta, sampling: Box(1, 1, eta, sampling=sampling), _FACETED),
}
_FINEST = 1.27  # the ratio to which the step from a shape that fits to one that does not is cut


def scan(
    data: Measurement,
    kernels: Sequence[Kernel] | None = None,
    *,
    sampling: str = "width",
    optics: Optics | None = None,
    noise: str = "counts",
    chords: tuple[float, float] | str | None = "auto",
    blind_below: float | None = None,
    background: Background = None,
    radius: tuple[float, float] | None = None,
    cells: int | None = None,
    spacing: str = "log",
    **keywords: Unpack[Keywords],
) -> Result:
    """Invert the mean of the usable frames under each habit, as ``cldfem scan`` does. Collective.

    Args:
        data: The frames, the same on every rank.
        kernels: The habits to try. By default they are spheroids, cylinders and square boxes from
            plates to needles, with more aspect ratios where a family ceases to fit.
        sampling: Of those default habits.
        optics: This and the other arguments are as for ``invert``.
    """
    fit: dict[str, Any] = {"noise": noise, "chords": chords}
    grid: dict[str, Any] = {"radius": radius, "cells": cells, "spacing": spacing}
    run = Run("scan", fit | grid | {"sampling": sampling, "blind_below": blind_below}, **keywords)
    if kernels is not None and not 1 <= len(kernels) <= _MOST_KERNELS:
        raise InputError(f"a scan takes from 1 to {_MOST_KERNELS} habits, not {len(kernels)}")
    if not data.usable.any():
        raise InputError(f"no frame can be used; frame 0: {data.problems[0]}")
    mesh, clear = setting.choose(data.edges, run.comm, **grid), background_counts(background, data)
    space = cache(lambda chosen: chosen.space(MPI.COMM_SELF))
    shapes = ShapeScan(
        run.comm,
        lambda kernel: space(setting.choose(data.edges, MPI.COMM_SELF, kernel=kernel, **grid)),
        data.edges,
        data.counts[data.usable].mean(axis=0),
        optics,
        blind_below=setting.blind_range(data.edges) if blind_below is None else blind_below,
        background=clear,
        petsc_options=run.petsc_options,
        **fit,
    )
    if kernels is None:
        order = _scan_families(shapes, sampling, run)
    else:
        shapes.add(kernels, run.progress)
        order = list(range(len(kernels)))
    columns = {name: np.asarray(values)[order] for name, values in _columns(shapes).items()}
    run.append("scan", columns)

    def draw() -> "Figure":
        from cldfem.report import scan as picture

        return picture.draw(columns, _families(columns))

    allowed = columns["verdict"] == "fits"
    bounds = [columns[f"dv50_um_{end}"][allowed] for end in ("lo", "hi")]
    span = [bounds[0].min(), bounds[1].max()] if allowed.any() else None
    record = {"mesh": mesh.record(), "optics": optics, "background": clear, "dv50_um": span}
    return run.result(
        input_record(data) | record,
        text=_text(columns, span),
        advice=_advice(columns),
        draw=draw,
    )


def _scan_families(shapes: ShapeScan, sampling: str, run: Run) -> list[int]:
    """Try each family's aspect ratios, and then those that ``_between`` asks for.

    Returns:
        The order of the trials by family and aspect ratio.
    """
    new = [(family, float(eta)) for family, (_, etas) in _FAMILIES.items() for eta in etas]
    tried: list[tuple[str, float]] = []
    while new:
        shapes.add([_member(family, eta, sampling) for family, eta in new], run.progress)
        tried += new
        verdicts, order, new = shapes.verdicts(), [], []
        for family in _FAMILIES:
            own = sorted((eta, i) for i, (name, eta) in enumerate(tried) if name == family)
            order += [i for _, i in own]
            new += [(family, eta) for eta in _between([(eta, verdicts[i]) for eta, i in own])]
    return order


def _between(tried: list[tuple[float, Verdict]]) -> Iterator[float]:
    """Yield aspect ratios to try between the ascending ones of one family.

    Dv50 is often at its extreme where the family ceases to fit, and a narrow range that fits may
    hide beside one that nearly does.
    """
    etas, verdicts = zip(*tried, strict=True)
    nearly = [
        0 < i < len(tried) - 1 and v.excess < min(verdicts[i - 1].excess, verdicts[i + 1].excess)
        for i, v in enumerate(verdicts)
    ]
    for i, (low, high) in enumerate(itertools.pairwise(etas)):
        out = verdicts[i].ruled_out + verdicts[i + 1].ruled_out
        if high > _FINEST * low and (out == 1 or (out == 2 and any(nearly[i : i + 2]))):
            yield float(f"{math.sqrt(low * high):.2g}")


@lru_cache(maxsize=128)
def _member(family: str, eta: float, sampling: str) -> Kernel:
    """Return a kernel, and keep it for the next scan, as its table takes longer than its fit."""
    return _FAMILIES[family][0](eta, sampling=sampling)


def _aspect_ratio(kernel: Kernel) -> float:
    """Return length over width for a needle, and thickness over width for a plate."""
    if not isinstance(kernel, Habit):
        return math.nan
    length, width, thickness = kernel.dimensions
    return length / width if length * thickness >= width**2 else thickness / width


def _columns(shapes: ShapeScan) -> dict[str, Any]:
    estimates, excess, ruled_out, cut_off = zip(*shapes.verdicts(), strict=True)
    numbers = [
        [e.misfit, e.sizes["dv50"], *e.intervals["dv50"]] if e else [np.nan] * 4 for e in estimates
    ]
    unsolved = np.array([estimate is None for estimate in estimates])
    names = ("misfit", "dv50_um", "dv50_um_lo", "dv50_um_hi")
    return {
        "eta": [_aspect_ratio(kernel) for kernel in shapes.kernels],
        "status": [e.status if e else "solver_failed" for e in estimates],
        "ruled_out": np.array(ruled_out, dtype=int),
        "excess_deviance": excess,
        **dict(zip(names, np.array(numbers).T, strict=True)),
        "habit": [label(kernel) for kernel in shapes.kernels],
        "verdict": np.select(
            np.array([unsolved, ruled_out, cut_off]), ["unsolved", "ruled out", "cut off"], "fits"
        ),
    }


def _families(columns: dict[str, Any]) -> list[str]:
    """Return each row's family; a habit that belongs to none is one by itself."""
    return [
        words[0] if words[0] in _FAMILIES and words[1:-1] in ([], ["1", "1"]) else " ".join(words)
        for words in (habit.split() for habit in columns["habit"])
    ]


def _text(columns: dict[str, Any], span: list[float] | None) -> str:
    columns = columns | {"misfit %": 100 * columns["misfit"]}
    shown = ["habit", "misfit %", "dv50_um", "dv50_um_lo", "dv50_um_hi", "verdict"]
    table = format_table(shown, zip(*(columns[name] for name in shown), strict=True))
    if span is None:
        return table
    rows = zip(_families(columns), columns["verdict"] == "fits", columns["eta"], strict=True)
    ranges: dict[str, list[str]] = {}
    for (family, fits), run in itertools.groupby(rows, lambda row: row[:2]):
        if fits:
            etas = [f"{eta:.3g}" for *_, eta in run]
            ranges.setdefault(family, []).append(" to ".join(dict.fromkeys([etas[0], etas[-1]])))
    allowed = (
        f"{family} with eta = {' and '.join(parts)}" if family in _FAMILIES else family
        for family, parts in ranges.items()
    )
    return (
        f"{table}\nOf those tried, the data allow: {'; '.join(allowed)}.\nThat leaves Dv50 from "
        f"{span[0]:.4g} to {span[1]:.4g} um. The data do not choose among these; an image of the "
        "particles can."
    )


def _advice(columns: dict[str, Any]) -> list[str]:
    verdicts = columns["verdict"]
    if (cut := verdicts == "cut off").any():
        found = {name for status in columns["status"][cut] for name in status.split(";")}
        causes = [name for name in ShapeScan.CUT_OFF if name in found]
        reason = f": {ADVICE[causes[0]]}" if causes else ""
        return [f"{cut.sum()} habits are not ruled out, but give no size (cut off){reason}"]
    if "fits" not in verdicts:
        return [
            "no habit that was tried fits within the noise. Try others, or none for the default "
            "ones; the slurry may hold several shapes (cldfem observe), or some channels may be "
            "faulty (--chords)"
        ]
    return []
