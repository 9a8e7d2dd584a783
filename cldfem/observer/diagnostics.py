"""The reasons to doubt an estimate of a batch: a status name each, and a sentence for the user."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cldfem._types import Flags, Floats
from cldfem.estimation.residuals import Residuals
from cldfem.inversion.diagnostics import ADVICE
from cldfem.observer.estimate import Estimate
from cldfem.observer.frames import Frames, in_runs
from cldfem.observer.observability import lookalikes
from cldfem.observer.shapes import Model
from cldfem.psd.statistics import nodal_weights, table_sizes

_MOST_ERROR, _MOST_FACTOR_ERROR, _MOST_RATE_ERROR = 0.1, 0.03, 0.15
# An even penalty expects errors that are about this many times too large, but favours no split.
_EVEN_EXCESS, _MOST_EVEN_ERROR = 3.0, 0.4
_TRACE = 5e-3  # of the chords
_EDGE = 0.1  # the volume density at r_max, relative to its peak
_NOISY = 0.1  # the share of the volume that lies where the density is below its own noise
_NOISY_SIZE = 0.05  # the share by which that part moves a size by volume
_UNSEEN = 0.02  # of the volume


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """One entry of ``status``.

    Attributes:
        status: Its name.
        message: What is wrong and what to try; empty if the status says enough.
        where: The shapes and frames that it applies to, broadcast to shapes by frames.
    """

    status: str
    message: str
    where: Flags | bool = True


def compare(
    model: Model, frames: Frames, estimate: Estimate, z: Floats
) -> tuple[Floats, Floats, Residuals]:
    """Return each shape's chords by frame, the fitted counts, and their residuals. Collective."""
    chords, fitted = estimate.counts(model, z, frames.times, frames.channels)
    used, weight = np.ix_(frames.usable, frames.channels), np.ones((len(fitted), 1))
    if model.percent:
        totals = frames.counts[used].sum(axis=1)
        scale = np.interp(frames.times, frames.times[frames.usable], totals)
        scale[frames.usable] = totals
        scale = (scale / np.maximum(chords.sum(axis=0), 1e-9 * chords.max()))[:, None]
        fitted, weight = fitted * scale, 1 / scale if model.noise == "counts" else weight
    fitted += model.background
    return (
        chords,
        fitted,
        Residuals.of((frames.counts * weight)[used], (fitted * weight)[used], model.noise),
    )


def expected_error(
    estimate: Estimate, z: Floats, variance: Floats, time: float
) -> tuple[bool, float]:
    """Return whether the split between the shapes is open, and the PSDs' relative error at a time.

    Where the split is open, the envelopes of the shaped penalty have merely settled on one of
    many, and its own ``variance`` is too small.
    """
    now, meshes, even = np.array([time]), estimate.problem.meshes, estimate.calibration.even
    weights = np.concatenate([path.at(now).weights()[0] for path in estimate.paths])
    sizes = [weights @ np.maximum(state, 0) ** 2 for state in (z, even.z)]
    if not min(sizes) > 0:
        return False, math.inf
    shaped, unshaped = weights @ variance / sizes[0], weights @ even.variance / sizes[1]
    added = estimate.shift_error(z, time)
    if len(meshes.parts) > 1 and unshaped > _MOST_EVEN_ERROR**2:
        return True, math.sqrt(unshaped + added)
    return False, math.sqrt(max(shaped, unshaped / _EVEN_EXCESS**2) + added)


def about_frames(frames: Frames, clear: Flags, percent: bool) -> Iterator[Diagnosis]:
    """Name the frames and the channels that were left out, and what percentages cannot fix.

    ``clear`` are the frames in which the fit has next to no crystals.
    """
    problems, times = frames.problems, frames.times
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
            # A batch without seeds starts empty, which needs no warning, and all may dissolve.
            expected = status == "empty" and (where[: where.sum()].all() or clear[where].all())
            yield Diagnosis(status, "" if expected else message, where)
    if frames.speck:
        yield Diagnosis("speck", f"{ADVICE['speck']}.")
    if percent:
        yield Diagnosis("relative", "")


def about_split(
    twins: tuple[tuple[str, str], ...], ambiguous: bool, error: float
) -> Iterator[Diagnosis]:
    """Say when the data do not determine the PSDs."""
    for first, second in twins:
        yield Diagnosis(
            "ambiguous",
            f"the shapes {first!r} and {second!r} have the same form and the same growth, so no "
            "data can tell them apart: the split between them is arbitrary. Make them one shape.",
        )
    if ambiguous and not twins:
        yield Diagnosis(
            "ambiguous",
            "these frames cannot tell the shapes apart, so do not trust the split between them. "
            "Use a longer stretch of the batch, or fewer shapes.",
        )
    if error > _MOST_ERROR and not (twins or ambiguous):
        size = f"is {error:.0%}" if error < 10 else "exceeds what is left of them"
        yield Diagnosis(
            "uncertain",
            f"the expected error of the last PSDs {size}. Use more frames or chords, or a smallest "
            "radius that the probe sees well.",
        )


def about_fit(
    model: Model, residuals: Residuals, times: Floats, converged: bool
) -> Iterator[Diagnosis]:
    """Say when the model does not follow the frames at these times, and name the likely causes."""
    if not converged:
        advice = "Allow more (--sweeps), and drop any looser tolerance that you set."
        yield Diagnosis("not_converged", f"the sweeps stopped short of their limit. {advice}")
        return
    if residuals.jump is not None and not model.percent:
        frame, share = residuals.jump
        yield Diagnosis(
            "poor_fit",
            f"the counts jump by about {share:+.0%} at time {times[frame]:g}, which growth cannot "
            "explain, so the PSDs may be far off. If the probe, the stirring or the volume "
            "changed, fit only the form of each CLD (--percent). If crystals were added, fit each "
            "side alone (--start, --stop).",
        )
    if residuals.poor:
        given = not all(model.loose)
        causes = [
            *["the growth rates (--fit-growth)"] * (given and not model.fit_growth),
            *["how the given rates change in time (leave them out to have them found)"] * given,
            "each eta or habit, and whether a shape is missing",
            *['growth that depends on size (growth_gamma_per_um = "fit")']
            * any(shape.gamma != "fit" for shape in model.shapes),
            "outflow (residence_time_s)",
            "the sampling, the radius range, the channels (--chords) and the probe (--probe)",
        ]
        yield Diagnosis(
            "poor_fit",
            f"the misfit is {residuals.excess:.1f} times what the noise explains, so the PSDs may "
            f"be far off. Check {'; '.join(causes)}. Look for agglomeration and breakage too, "
            "which are not in the model.",
        )


def about_growth(
    model: Model, estimate: Estimate, times: Floats, present: Flags
) -> Iterator[Diagnosis]:
    """Say when the data leave the growth open, given by shape and frame where crystals are."""
    names = [shape.name for shape in model.shapes]
    if not estimate.settled:
        advice = "Check the habits, give the rates that you know, or drop any -snes options."
        yield Diagnosis("growth_uncertain", f"the search for the growth did not settle. {advice}")
    vague = np.zeros(len(names), dtype=bool)
    for shape, name in enumerate(names):
        error, most = estimate.factor_error(shape), _MOST_FACTOR_ERROR
        where = _only(shape, len(names))
        if model.loose[shape]:
            rate, errors = estimate.rate(shape, times), estimate.rate_error(shape, times)
            seen, most = present[shape] | ~present[shape].any(), _MOST_RATE_ERROR
            # Crystals that hardly grow have a rate that is known well enough.
            least = 0.02 * np.ptp(model.bounds) / np.ptp(estimate.paths[0].growth.clock)
            size = max(math.sqrt(np.mean(rate[seen] ** 2)), float(least))
            error = float(np.median(errors[seen]) / size)
            yield Diagnosis("growth_uncertain", "", where & seen & (errors > 3 * most * size))
            if (
                estimate.rival
                and (apart := _apart(estimate, shape, times, errors, size) & seen).any()
            ):
                message = (
                    f"two growth histories of {name!r} fit alike; they part at time "
                    f"{times[apart][0]:g}. Give a rate that you know, or use fewer shapes."
                )
                yield Diagnosis("ambiguous", message)
        if error > most:
            vague[shape] = True
            message = (
                f"the data fix the growth rate of {name!r} only to {error:.0%}. "
                "Use a longer stretch of the batch, or check that the shape is present."
            )
            yield Diagnosis("growth_uncertain", message, where)
    # Only growth tells lookalikes apart, so with a rate left open one may absorb the other.
    for i, j in lookalikes(model, 0.05):
        if (model.loose[i] and model.loose[j]) or vague[[i, j]].any():
            message = (
                f"only their growth tells the shapes {names[i]!r} and {names[j]!r} apart, and "
                "other growth histories fit alike. Make them one shape, or give their rates."
            )
            yield Diagnosis("ambiguous", message)


def _apart(estimate: Estimate, shape: int, times: Floats, errors: Floats, size: float) -> Flags:
    """Say where the rival's rate lies well outside the band."""
    assert estimate.rival is not None
    other, theta = estimate.rival
    difference = other.rate(shape, theta, times) - estimate.rate(shape, times)
    return np.asarray(np.abs(difference) > 4 * errors + 0.1 * size)


def traces(chords: Floats) -> Flags:
    """Say which sizes rest on next to none of the fitted chords, given by shape and frame."""
    total = chords.sum(axis=0)
    return np.asarray(chords <= _TRACE * np.maximum(total, 0.2 * total.max()))


def shape_flags(
    model: Model, frames: Frames, estimate: Estimate, shape: int, z: Floats, noise: Floats
) -> dict[str, Flags]:
    """Say by status in which frames a shape reaches r_max, or is too sparse or too small to see.

    ``noise`` is the standard deviation of the state ``z``.
    """
    radius, shortest = model.radius[::2], model.edges[np.argmax(frames.channels)]
    number, cubes = nodal_weights(radius, 0), nodal_weights(radius, 3)
    hidden = model.shapes[shape].kernel.cdf(shortest, np.maximum(radius, 1e-9 * radius[-1])) > 0.25
    unseen, rows = ~model.seen(frames.channels)[shape][::2], []
    for run in in_runs(len(frames.times)):
        moved = estimate.paths[shape].at(frames.times[run])
        part = estimate.problem.meshes.parts[shape]
        density, error = (moved.density(x[part], radius) for x in (np.maximum(z, 0), noise))
        volume, high = density @ cubes, density[:, -1] * radius[-1] ** 3
        rows.append(
            [
                _rests_on_noise(radius, density, error),
                (high > _EDGE * (density * radius**3).max(axis=1))
                & (density[:, -1] > 3 * error[:, -1]),
                density @ (number * hidden) > 0.05 * (density @ number),
                density @ (cubes * unseen) > _UNSEEN * volume,
            ]
        )
    return dict(
        zip(("noisy", "at_r_max", "unseen_fines", "unseen_volume"), np.hstack(rows), strict=True)
    )


def _rests_on_noise(radius: Floats, density: Floats, error: Floats) -> Flags:
    """Say by frame whether what lies below its own noise matters to the volume or to its sizes."""
    clear, cubes = density * (density >= error), nodal_weights(radius, 3)
    whole, rest = (table_sizes(radius, table, 1.0) for table in (density, clear))
    names = "dv10", "dv50", "dv90", "d43"
    moved = [abs(whole[name] - rest[name]) > _NOISY_SIZE * rest[name] for name in names]
    return np.any([*moved, (density - clear) @ cubes > _NOISY * (density @ cubes)], axis=0)


def about_shape(
    model: Model, shape: int, flags: dict[str, Flags], trace: Flags
) -> Iterator[Diagnosis]:
    """Put one shape's flags in words, for the frames in which it is more than a ``trace``."""
    name, own = model.shapes[shape].name, _only(shape, len(model.shapes))
    advice = ADVICE | {
        "unseen_fines": "the sizes by number (dn10, dn50, dn90) hang on particles that are too "
        "small for the probe to see. Use the sizes by volume, or measure the fines another way",
        "noisy": "the sizes by volume hang on radii at which the noise could make or hide "
        "crystals. Narrow the radius range to the crystals that can be there, or count more chords",
    }
    yield Diagnosis("trace", "", own & trace)
    for status, found in flags.items():
        count = np.sum(found & ~trace)
        message = f"for {name!r} in {count} frames, {advice[status]}." if status in advice else ""
        if status == "at_r_max":
            message = (
                f"the PSD of {name!r} reaches the largest radius, {model.bounds[1]:g}, in {count} "
                "frames. The model takes larger crystals to give no chords. Widen the radius range."
            )
        if status == "noisy" and not (found & ~trace)[-1]:
            message = ""  # every shape passes through this as it is born
        if count:
            yield Diagnosis(status, message, own & found & ~trace)


def _only(index: int, count: int) -> Flags:
    """Return the ``where`` of one shape among ``count``."""
    return np.arange(count)[:, None] == index
