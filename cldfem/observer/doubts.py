"""The reasons to doubt an estimate of a batch: a status name each, and a sentence for the user."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cldfem._types import Flags, Floats
from cldfem.inversion.diagnostics import ADVICE
from cldfem.observer.domain import Domain
from cldfem.observer.penalty import Pilot
from cldfem.observer.rates import Rates
from cldfem.observer.residuals import Residuals
from cldfem.observer.shapes import Shape
from cldfem.psd.statistics import nodal_weights

_MOST_ERROR = 0.1
# An even penalty expects errors that are about this many times too large, but favours no split.
_EVEN_EXCESS = 3.0
_MOST_EVEN_ERROR = 0.4
_TRACE = 5e-3  # of the chords
_EDGE = 0.1  # the volume density at r_max, relative to its peak
_NOISY = 0.1  # the share of the volume that lies where the density is below its own noise


@dataclass(frozen=True, eq=False)
class Doubt:
    """One entry of ``status``.

    Attributes:
        status: Its name.
        message: What is wrong and what to try; empty if the status says enough.
        where: The shapes and frames that it applies to, broadcast to shapes by frames.
    """

    status: str
    message: str
    where: Flags | bool = True


def judge_split(pilot: Pilot, even: Pilot, domain: Domain) -> tuple[bool, float]:
    """Return whether the split between shapes is open, and the last PSDs' expected error.

    Where the split is open, the envelopes of ``pilot`` have merely settled on one of many, and its
    own expected error is too small.
    """
    shaped, unshaped = (fit.relative_error(domain.last_weights()) for fit in (pilot, even))
    if len(domain.nodes) > 1 and unshaped > _MOST_EVEN_ERROR:
        return True, unshaped
    return False, max(shaped, unshaped / _EVEN_EXCESS)


def about_frames(problems: np.ndarray, times: Floats) -> Iterator[Doubt]:
    """Name the frames that were left out."""
    causes = {
        "bad_frame": "hold missing or negative counts",
        "empty": "hold no counts",
        "outlier": "differ too much from their neighbours (look for fouling or bubbles)",
    }
    for status, cause in causes.items():
        if (where := problems == status).any():
            message = (
                f"{where.sum()} of {len(times)} frames, the first at time {times[where][0]:g}, "
                f"{cause}. They were left out, and their PSDs come from the other frames."
            )
            # A batch without seeds starts empty, which needs no warning.
            leading = status == "empty" and where[: where.sum()].all()
            yield Doubt(status, "" if leading else message, where)


def about_split(
    twins: Sequence[tuple[str, str]], ambiguous: bool, expected_error: float
) -> Iterator[Doubt]:
    """Say when the data do not determine the PSDs."""
    for first, second in twins:
        yield Doubt(
            "ambiguous",
            f"the shapes {first!r} and {second!r} have the same form and the same growth, so no "
            "data can tell them apart: the split between them is arbitrary. Make them one shape.",
        )
    if ambiguous and not twins:
        yield Doubt(
            "ambiguous",
            "these frames cannot tell the shapes apart, so do not trust the split between them. "
            "Use a longer stretch of the batch, or fewer shapes.",
        )
    if expected_error > _MOST_ERROR and not (twins or ambiguous):
        yield Doubt(
            "uncertain",
            f"the expected error of the last PSDs is {expected_error:.0%}. Use more frames or "
            "chords, or a smallest radius that the probe sees well.",
        )


def about_fit(residuals: Residuals, converged: bool, rates: Rates | None) -> Iterator[Doubt]:
    """Say when the model does not follow the data, or a search stopped early."""
    if not converged:
        yield Doubt("not_converged", "the sweeps stopped at their limit. Allow more (--sweeps).")
    elif residuals.poor:
        growth = "how growth changes in time" if rates else "the growth rates (--fit-growth)"
        yield Doubt(
            "poor_fit",
            f"the misfit is {residuals.excess:.1f} times what the noise explains, so the PSDs may "
            f"be far off. Check {growth}, each eta, the sampling, the radius range and the "
            "channels (--chords). Breakage, agglomeration and dissolution are not in the model.",
        )


def about_rates(names: Sequence[str], rates: Rates) -> Iterator[Doubt]:
    """Say when the data do not determine a growth factor."""
    if not rates.converged:
        message = "the search for the growth factors did not settle. Start from better rates."
        yield Doubt("growth_uncertain", message)
    for index, name in enumerate(names):
        if rates.doubtful[index]:
            message = (
                f"the data fix the growth rate of {name!r} only to {rates.errors[index]:.0%}. "
                "Use a longer stretch of the batch, or check that the shape is present."
            )
            yield Doubt("growth_uncertain", message, only(index, len(names)))


def about_traces(chords: Floats) -> Doubt:
    """Mark the sizes that rest on next to none of the fitted chords, given by shape and frame."""
    total = chords.sum(axis=0)
    return Doubt("trace", "", chords <= _TRACE * np.maximum(total, 0.2 * total.max()))


def about_range(
    shape: Shape, radius: Floats, density: Floats, noise: Floats, shortest: float, where: Flags
) -> Iterator[Doubt]:
    """Say when a shape's crystals reach the largest radius, or are too few or too small to see.

    Args:
        shape: The shape.
        radius: The radii, from r_min to r_max.
        density: Its density there, one row a frame.
        noise: The density's standard deviation.
        shortest: The shortest chord that was fitted.
        where: The shapes and frames to consider.
    """
    volume, cubes = density * radius**3, nodal_weights(radius, 3)
    yield Doubt(
        "noisy", "", where & ((density * (density < noise)) @ cubes > _NOISY * density @ cubes)
    )
    high = volume[:, -1] > _EDGE * volume.max(axis=1)
    if (edge := where & high & (density[:, -1] > 3 * noise[:, -1])).any():
        message = (
            f"the PSD of {shape.name!r} reaches the largest radius, {radius[-1]:g}, in "
            f"{edge.sum()} frames. The model takes larger crystals to give no chords. "
            "Widen the radius range."
        )
        yield Doubt("at_r_max", message, edge)
    number = nodal_weights(radius, 0)
    hidden = number * (shape.kernel.cdf(shortest, np.maximum(radius, 1e-9 * radius[-1])) > 0.25)
    if (fines := where & (density @ hidden > 0.05 * (density @ number))).any():
        message = f"for {shape.name!r} in {fines.sum()} frames, {ADVICE['unseen_fines']}."
        yield Doubt("unseen_fines", message, fines)


def only(index: int, count: int) -> Flags:
    """Return the ``where`` of one shape among ``count``."""
    return np.arange(count)[:, None] == index
