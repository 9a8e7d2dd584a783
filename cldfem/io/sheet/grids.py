"""Channel edges from what a file gives: both ends of each channel, one end, or midpoints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io import limits

FEWEST = 4
_MOST_PIECES = 40
_SLACK = 0.01  # of a channel's width: midpoints may have been worked out from rounded edges

Place = Callable[[int], str]


class Channels(NamedTuple):
    """Ascending edges, the order that sorts the file's channels, and its midpoints if given."""

    edges: Floats
    order: NDArray[np.intp]
    midpoints: Floats | None = None
    note: str = ""


class _Piece(NamedTuple):
    """A run of equal channels, in length or in its logarithm."""

    edges: Floats
    log: bool


def _rounding(values: Floats) -> Floats:
    """Return how far each value may have been rounded, to fixed decimals or to fixed digits."""
    magnitude = 10.0 ** np.floor(np.log10(np.where(values > 0, values, 1.0)))

    def last_place(scaled: Floats) -> float:
        for decimals in range(10):
            if np.allclose(scaled, np.round(scaled, decimals), rtol=1e-13, atol=0):
                return 10.0**-decimals
        return 1e-10

    return np.maximum(last_place(values), last_place(values / magnitude) * magnitude) / 2


def _roundest(value: float, error: float) -> tuple[int, float]:
    """Return the number within the error that has the fewest digits, after that count."""
    if abs(value) <= error:
        return 0, 0.0
    options = ((digits, float(f"{value:.{digits}g}")) for digits in range(1, 18))
    return next(option for option in options if abs(option[1] - value) <= error)


def _fit(midpoints: Floats, rounding: Floats, log: bool) -> _Piece | None:
    """Return the evenly spaced channels that have these midpoints, if there are any."""
    gaps = np.gradient(midpoints)
    # Whole-number midpoints with one left out must not pass as the rounding of a wider grid.
    allowed = 1.5 * rounding if log else np.minimum(1.5 * rounding, 0.35 * np.median(gaps))
    allowed = allowed + _SLACK * gaps
    y, scale = (np.log(midpoints), midpoints) if log else (midpoints, np.ones(len(midpoints)))
    index = np.arange(len(y)) + 0.5
    step, start = np.polyfit(index, y, 1, w=scale / allowed)
    residual = np.abs(start + step * index - y) * scale
    if not np.all(residual <= allowed):
        return None
    ends = np.array([start, start + step * len(y)])
    errors = np.max(residual / allowed) * allowed[[0, -1]] + 1e-12 * midpoints[-1]
    # On a logarithmic grid, arithmetic midpoints are the geometric ones times a constant.
    readings = [np.exp(ends), np.exp(ends) / np.cosh(step / 2)] if log else [ends]
    rounded = [[_roundest(*pair) for pair in zip(r, errors, strict=True)] for r in readings]
    digits = [first[0] + last[0] for first, last in rounded]
    (_, first), (_, last) = rounded[-1] if digits[-1] < digits[0] - 1 else rounded[0]
    if log and first <= 0:
        return None
    return _Piece((np.geomspace if log else np.linspace)(first, last, len(y) + 1), log)


def _longest_piece(midpoints: Floats, rounding: Floats) -> _Piece:
    """Return the longest evenly spaced run that two or more midpoints begin with."""
    best = _Piece(midpoints[0] + np.array([-0.5, 0.5, 1.5]) * (midpoints[1] - midpoints[0]), False)
    for log in (False, True):
        low, high, size = len(best.edges), len(midpoints), len(midpoints)
        while low <= high:
            piece = _fit(midpoints[:size], rounding[:size], log)
            best, low, high = (piece, size + 1, high) if piece else (best, low, size - 1)
            size = (low + high) // 2
    return best


def _piecewise_edges(midpoints: Floats) -> tuple[Floats, int]:
    """Join evenly spaced runs while they meet. Return their edges and the number of runs."""
    rounding = _rounding(midpoints)
    edges, pieces = np.empty(0), 0
    while (done := max(len(edges) - 1, 0)) < len(midpoints) - 1 and pieces < _MOST_PIECES:
        piece = _longest_piece(midpoints[done:], rounding[done:])
        if pieces:
            widths = edges[-1] - edges[-2], piece.edges[1] - piece.edges[0]
            allowed = min(4 * rounding[done], 0.3 * min(widths)) + 3 * _SLACK * min(widths)
            if abs(piece.edges[0] - edges[-1]) > allowed:
                break
        edges, pieces = np.append(edges, piece.edges[bool(pieces) :]), pieces + 1
    return edges, pieces


def _regular_edges(midpoints: Floats) -> tuple[Floats, int]:
    """As ``_piecewise_edges``, but the first channel may also reach down to zero."""
    edges, pieces = _piecewise_edges(midpoints)
    if len(edges) <= len(midpoints) or pieces > 1:
        rest, fewer = _piecewise_edges(midpoints[1:])
        fits = len(rest) == len(midpoints) and abs(rest[0] / midpoints[0] - 2) < 0.02
        if fits and (len(edges) <= len(midpoints) or fewer < pieces):
            return np.append(0.0, rest), fewer + 1
    return edges, pieces


def _changes_slowly(midpoints: Floats) -> bool:
    change = np.diff(np.log(np.diff(midpoints)))
    return bool(np.all(np.abs(change) < 0.3) and np.all(np.abs(np.diff(change)) < 0.15))


def _sorted(values: Floats, place: Place) -> NDArray[np.intp]:
    """Return the order of the channels, refusing too few, too many and repeated ones."""
    limits.check_size(1, len(values))
    if len(values) < FEWEST:
        raise InputError(f"there are only {len(values)} channels")
    if (wrong := np.flatnonzero(~((values >= 0) & (values < 1e12)))).size:
        raise InputError(f"{place(wrong[0])}: {values[wrong[0]]:g} is not a chord length")
    order = np.argsort(values, kind="stable")
    if (twice := np.flatnonzero(np.diff(values[order]) <= 1e-9 * values[order][1:])).size:
        first, second = order[twice[0]], order[twice[0] + 1]
        raise InputError(
            f"{place(second)}: the channel at {values[second]:g} um is also at {place(first)}. "
            "Several frames need a time_s column"
        )
    return order


def from_midpoints(values: Floats, place: Place) -> Channels:
    """Return the linear, logarithmic or piecewise channels that have these rounded midpoints."""
    order = _sorted(values, place)
    midpoints = values[order]
    if midpoints[0] < 1e-12:
        raise InputError(
            f"{place(order[0])}: 0 cannot be a channel's midpoint; if these are the channels' "
            "lower ends, label them lower_um"
        )
    edges, pieces = _regular_edges(midpoints)
    note = ""
    if len(edges) <= len(midpoints) or (len(edges) < 4 * pieces and _changes_slowly(midpoints)):
        if not _changes_slowly(midpoints):
            gaps = np.diff(midpoints)
            k = len(edges) - 1 if len(edges) > 3 else 1 + int(np.argmax(gaps[:-1] / gaps[1:]))
            raise InputError(
                f"{place(order[k])}: the step from midpoint {midpoints[k - 1]:g} to "
                f"{midpoints[k]:g} um fits no linear, logarithmic or piecewise grid. Is a channel "
                "missing? Otherwise give both ends of each channel, as lower_um and upper_um"
            )
        padded = _extended(_extended(_extended(_extended(midpoints))[::-1]))[::-1]
        edges = np.convolve(padded, np.array([-1, 9, 9, -1]) / 16, mode="valid")
        note = "The midpoints are on no even grid, so the channel edges were interpolated."
    if edges[1] <= 0 or np.any(np.diff(edges) <= 0):
        raise InputError(f"{place(order[0])}: no channels have these midpoints")
    return Channels(np.maximum(edges, 0.0), order, midpoints, note)


def _extended(values: Floats) -> Floats:
    """Append the value that keeps the ratio of the last two steps, if that is a steady one."""
    steps = np.diff(values[-4:])
    ratios = steps[1:] / steps[:-1]
    ratio = ratios[-1] if abs(ratios[-1] / ratios[0] - 1) < 0.2 else 1.0
    return np.append(values, values[-1] + ratio * steps[-1])


def _check_no_gap(edges: Floats, place: Place) -> None:
    """Refuse a step of an even grid that is so long that a channel must have been deleted."""
    widths = np.diff(edges)
    if len(widths) < 10:
        return
    # The outermost channels may be meant to catch all the rest, so only two or three in one count.
    first, last = (w[1] ** 2 / w[2] for w in (widths, widths[::-1]))
    before, after = np.append(first, widths[:-1]), np.append(widths[1:], last)
    beside = np.maximum(before, after)
    linear = np.mean(np.isclose(widths, before)) > 0.8
    long = widths > 1.4 * beside + (0 if linear else 2 * _rounding(edges)[1:])
    long &= (beside < 2 * np.minimum(before, after)) & (edges[:-1] > 0)
    long[[0, -1]] &= (widths < 3.5 * beside)[[0, -1]]
    if 0 < long.sum() <= len(widths) / 8:
        k = int(np.argmax(long))
        raise InputError(
            f"{place(k)}: the step from {edges[k]:g} to {edges[k + 1]:g} um leaves a gap in the "
            "grid. Is a channel missing? Otherwise give both ends of each, as lower_um and upper_um"
        )


def from_ends(lower: Floats | None, upper: Floats | None, place: Place) -> Channels:
    """Return the channels with these ends. With one end only, the outermost is extrapolated."""
    if lower is None or upper is None:
        values = upper if lower is None else lower
        assert values is not None
        order = _sorted(values, place)
        _check_no_gap(values[order], lambda k: place(order[k]))
        if upper is None:
            return Channels(_extended(values[order]), order)
        if values.min() == 0:
            raise InputError(f"{place(order[0])}: 0 cannot be a channel's upper end")
        return Channels(np.maximum(_extended(values[order][::-1])[::-1], 0.0), order)
    if (wrong := np.flatnonzero(~((lower < upper) & (upper < 1e12)))).size:
        k = wrong[0]
        raise InputError(f"{place(k)}: a channel cannot run from {lower[k]:g} to {upper[k]:g} um")
    order = _sorted(lower, place)
    lower, upper = lower[order], upper[order]
    widths = np.minimum((upper - lower)[1:], (upper - lower)[:-1])
    if (apart := np.flatnonzero(np.abs(lower[1:] - upper[:-1]) > _SLACK * widths)).size:
        k = apart[0] + 1
        fault = "leaves a gap after" if lower[k] > upper[k - 1] else "overlaps"
        raise InputError(
            f"{place(order[k])}: the channel from {lower[k]:g} um {fault} the one that ends at "
            f"{upper[k - 1]:g} um; every channel must be listed once, also an empty one"
        )
    return Channels(np.append(lower, upper[-1]), order)


def from_boundaries(boundaries: Floats, midpoints: Floats | None, place: Place) -> Channels:
    """Return the m channels between m + 1 boundaries, checked against any midpoints."""
    ends = np.sort([boundaries[:-1], boundaries[1:]], axis=0)
    channels = from_ends(ends[0], ends[1], place)
    _check_no_gap(channels.edges, lambda k: place(channels.order[k]))
    if midpoints is None:
        return channels
    if len(midpoints) != len(boundaries) - 1:
        raise InputError(
            f"{place(0)}: {len(boundaries)} boundaries do not fit {len(midpoints)} midpoints"
        )
    if (outside := np.flatnonzero(~((ends[0] <= midpoints) & (midpoints <= ends[1])))).size:
        k = outside[0]
        raise InputError(
            f"{place(k)}: the midpoint {midpoints[k]:g} is not between its boundaries, "
            f"{ends[0, k]:g} and {ends[1, k]:g} um"
        )
    return channels._replace(midpoints=midpoints[channels.order])


def likeness(values: Floats) -> int:
    """Rate numbers as midpoints.

    Returns:
        3 for a grid that no clock has (logarithmic or piecewise), 2 for a linear one that starts at
        zero length, 1 for other positive and distinct numbers, 0 for what cannot be midpoints.
    """
    midpoints = np.unique(values)[: limits.CHANNELS]
    if len(midpoints) < max(FEWEST, 0.9 * min(len(values), limits.CHANNELS)):
        return 0
    if not (midpoints[0] > 1e-12 and midpoints[-1] < 1e9):
        return 0
    edges, pieces = _regular_edges(midpoints)
    widths = np.diff(edges)
    if len(edges) <= len(midpoints) or len(midpoints) < 6 * pieces:
        return 1
    if widths.max() > 1.3 * widths.min():
        return 3
    return 2 if edges[0] == 0 else 1
