"""The penalty on the state, chosen from the data, and what is left of the noise after it."""

from dataclasses import replace

import numpy as np

from cldfem._types import Flags, Floats
from cldfem.estimation.evidence import LinearFit, Normal
from cldfem.estimation.penalty import Penalty
from cldfem.observer.state import Meshes

# Fixed numbers of passes make the outcome a smooth function of the data, which no rounding error
# can tip, and so the same on any number of ranks.
FIRST_PASSES, _EVEN_PASSES, _SHAPED_PASSES = 3, 2, 5
RIDGE = 1e-11
_ENVELOPE_SLACK = 4.0
_BORROWED = 8.0  # degrees of freedom with which the single delta counts in that of a piece
_STIFFEST = 100.0  # the weight where a density vanishes, over the weight at its peak
_STRAY = 3.0
_BURST = 0.3, 0.03  # the most that its width is of the growth so far, and of the radius range


def _likelier(fit: LinearFit, normal: Normal) -> Penalty:
    delta = np.full(len(fit.z), fit.likelier_delta(slice(None)))
    return Penalty(fit.penalty.rows, delta, RIDGE * normal.matrix.diagonal())


def fit_even(normal: Normal, penalty: Penalty, passes: int) -> LinearFit:
    """Start from an even penalty, and move its weight towards the likeliest."""
    fit = LinearFit(normal, penalty)
    for _ in range(passes - 1):
        fit = LinearFit(normal, _likelier(fit, normal))
    return fit


def fit_shaped(
    normal: Normal,
    even: LinearFit,
    meshes: Meshes,
    young: Flags | None = None,
    passes: int = _SHAPED_PASSES,
) -> tuple[LinearFit, LinearFit]:
    """Return the fit whose penalty follows the density's envelope, and a better even one.

    An even penalty leaves ripples where there are no crystals, and r^3 turns those into volume. So
    the weight rises as the envelope falls, and a node may not stray from zero by more than a few
    times the envelope. The envelope is the blurred positive part of the state, and never less
    than its own uncertainty, so that crystals which are hard to see survive.
    """
    even = fit_even(normal, _likelier(even, normal), _EVEN_PASSES - 1)
    fit = even = LinearFit(normal, _likelier(even, normal), average=meshes.blur)
    usual = float(even.penalty.delta[0])
    for left in reversed(range(passes)):
        peak, leeway = np.abs(fit.z).max(), even.leeway * np.sqrt(fit.variance / even.variance)
        envelope = np.hypot(meshes.blur(np.maximum(fit.z, 0)), leeway) + 1e-7 * peak
        delta = np.empty(len(envelope))
        hold = even.penalty.hold + fit.level / (_ENVELOPE_SLACK * envelope) ** 2
        for piece in meshes.pieces:
            room = envelope[piece] / max(envelope[piece].max(), 1e-3 * peak) + 1 / _STIFFEST
            own = fit.likelier_delta(piece, 1 / room, usual, _BORROWED)
            delta[piece] = own / room
            if young is not None:
                delta[piece][young[piece]] = min(own, usual)
        if young is not None:
            hold[young] = even.penalty.hold[young]
            if not left:
                delta[young] = np.minimum(delta, _for_a_burst(fit, meshes, young))[young]
        fit = LinearFit(normal, replace(even.penalty, delta=delta, hold=hold))
    return fit, even


def _for_a_burst(fit: LinearFit, meshes: Meshes, young: Flags) -> Floats:
    """Return for the nuclei the delta of a burst as high as the inflow has lately changed.

    The youngest give too few chords to show how the inflow bends, or whose nuclei they are. So the
    largest change of any shape counts for all.
    """
    delta, height = np.full(len(young), np.inf), 1e-7 * np.abs(fit.z).max()
    nuclei = list(zip(meshes.pieces[::2], meshes.depths, strict=True))
    for piece, depth in nuclei:
        since = depth[::-1][young[piece]].min(initial=depth[-1]) - meshes.young
        height = max(height, np.ptp(np.maximum(fit.z[piece], 0)[depth[::-1] >= since]))
    for piece, depth in nuclei:
        width = min(_BURST[0] * depth[-1], _BURST[1] * np.ptp(meshes.seeds))
        delta[piece] = 2 * fit.level * width**3 / height**2
    return delta


def without_strays(z: Floats, precision: Floats, meshes: Meshes) -> Floats:
    """Return a non-negative state without the bumps of noise beyond each shape's largest crystals.

    The bound at zero keeps noise's positive ripples, and r^3 can make them most of the volume. From
    the largest radius down, a bump goes unless the fit would lose three standard deviations by it.
    A shape with nothing but noise stays as it is.
    """
    z = z.copy()
    for part in meshes.parts:
        own, block, stop = z[part], precision[part, part], part.stop - part.start
        dips = np.flatnonzero((own[1:-1] <= own[:-2]) & (own[1:-1] < own[2:])) + 1
        for start in (*dips[::-1], 0):
            bump = slice(start, stop)
            if own[bump] @ block[bump, bump] @ own[bump] > _STRAY**2:
                own[stop:] = 0.0
                break
            stop = start
    return z
