"""The counts that a probe records in clear liquid, on the channels of a measurement."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from cldfem._types import Floats
from cldfem.errors import CldfemWarning, InputError
from cldfem.io import Measurement

Background = Measurement | ArrayLike | None


def background_counts(background: Background, data: Measurement) -> Floats | None:
    """Return the mean background of one frame of ``data``, in each of its channels.

    Args:
        background: A measurement on any channels, whose usable frames are averaged; or one or more
            frames of unweighted counts on the channels of ``data``.
        data: The measurement that it belongs to.
    """
    if background is None:
        return None
    if data.percent or (isinstance(background, Measurement) and background.percent):
        raise InputError(
            f"the {'frames are' if data.percent else 'background is'} in percentages, which hide "
            "how many of the chords are background; export both as counts"
        )
    if isinstance(background, Measurement):
        frames, edges = background.counts[background.usable], background.edges
    else:
        frames, edges = np.atleast_2d(np.asarray(background, dtype=float)), data.edges
    if frames.shape[1:] != (len(edges) - 1,) or not frames.size or not np.isfinite(frames).all():
        raise InputError(
            f"the background needs a finite count in each of {len(edges) - 1} channels"
        )
    counts = _rebinned(edges, np.maximum(frames.mean(axis=0), 0), data.edges)
    fullest = np.nansum(data.counts, axis=1).max()
    if counts.sum() > 0.5 * fullest:
        _warn(
            f"the background has {counts.sum():,.0f} chords and the fullest frame {fullest:,.0f}; "
            "check that it is of clear liquid, with the same measuring time and weighting"
        )
    return counts


def _rebinned(edges: Floats, counts: Floats, wanted: Floats) -> Floats:
    """Share out each channel's counts by length."""
    if edges.shape == wanted.shape and np.allclose(edges, wanted, rtol=1e-3):
        return counts
    if wanted[0] >= edges[-1] or wanted[-1] <= edges[0]:
        raise InputError(
            f"the background's channels, {edges[0]:g} to {edges[-1]:g}, lie outside those of the "
            f"frames, {wanted[0]:g} to {wanted[-1]:g}; check their units"
        )
    # An end channel that is empty shows that nothing lies beyond it.
    if (counts[0] and edges[0] > 1.01 * wanted[0]) or (
        counts[-1] and edges[-1] < wanted[-1] / 1.01
    ):
        _warn(f"the background is taken as 0 outside its channels, {edges[0]:g} to {edges[-1]:g}")
    return np.maximum(np.diff(np.interp(wanted, edges, np.r_[0, np.cumsum(counts)])), 0)


def _warn(text: str) -> None:
    warnings.warn(text, CldfemWarning, stacklevel=4)
