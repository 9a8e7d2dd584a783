"""Reasons to doubt a fit, and what to try for each."""

import math

import numpy as np

from cldfem._types import Floats
from cldfem.estimation.likelihood import Counts, Likelihood
from cldfem.estimation.window import rough_noise_level
from cldfem.kernels import Kernel
from cldfem.psd.statistics import SizeTable

ADVICE = {
    "few_counts": "there are too few counts for reliable sizes. Measure for longer, or average "
    "neighbouring frames (--average N)",
    "poor_fit": "the fit is worse than the noise allows. Try another eta (cldfem scan), a wider "
    "radius range (--radius), or leave out faulty channels (--chords); a mix of shapes needs "
    "cldfem observe",
    "at_r_min": "the PSD presses on the lower end of the radius range. Lower it (--radius)",
    "at_r_max": "the PSD presses on the upper end of the radius range, so the largest sizes may be "
    "too small. Raise it (--radius), and check that the channels hold the longest chords",
    "unseen_fines": "the sizes by number (dn10, dn50, dn90) hang on particles that are too small "
    "for the probe to see. Use the sizes by volume, or measure the fines another way",
    "coarse_mesh": "the PSD is too narrow for the radius mesh. Use more cells (--cells) or a "
    "narrower range (--radius)",
    "unsettled": "the solver failed at a nearby delta, so a better one may exist. Allow more "
    "iterations (-snes_max_it), or try --method smooth",
    "uncertain": "the data leave the sizes by volume open by more than a factor of 2. Average "
    "neighbouring frames (--average N), or narrow the radius range (--radius)",
}
_FEW_COUNTS = 500


def relative_misfit(counts: Floats, mean: Floats) -> float:
    """Return the sum of absolute residuals over the sum of counts."""
    return float(np.abs(mean - counts).sum() / np.abs(counts).sum())


def residual_warnings(likelihood: Likelihood, mean: Floats) -> list[str]:
    """Judge the residuals in the window.

    The noise level is estimated from the same residuals, so a poor fit cannot show in their size.
    It shows as a trend, which neighbours share and noise does not, or as a lone spike.
    """
    data, counted = likelihood.data, isinstance(likelihood, Counts)
    whole = counted and bool((data == np.rint(data)).all())
    # Half a count in an empty channel keeps one stray chord from being a spike.
    unit = min(rough_noise_level(data), float(data.max()) / 4) if counted else 0.0
    residual = (data - mean) / np.sqrt(likelihood.variance(np.maximum(mean, 0) + unit / 2))
    if counted:
        residual = residual[np.maximum(mean, data) > unit]
    scatter = np.mean(np.diff(residual) ** 2) / 2 if len(residual) > 1 else math.inf
    trend = np.mean(residual**2) > scatter * max(2.0, math.exp(5 / math.sqrt(len(residual))))
    size = np.sort(np.abs(residual))
    spike = len(size) > 20 and size[-1] > 12 * size[3 * len(size) // 4]
    # Below 0.5% the residuals of noise-free data are the mesh's own error.
    poor = (trend or spike) and relative_misfit(data, mean) > 0.005
    # The scatter gives the number of chords behind averaged counts and percentages.
    variance_of_sum = scatter * (data.sum() if counted else len(data))
    noisy = not poor and data.sum() ** 2 < _FEW_COUNTS * variance_of_sum
    few = noisy or (whole and data.sum() < _FEW_COUNTS)
    return [name for name, applies in (("few_counts", few), ("poor_fit", poor)) if applies]


def size_warnings(nodes: Floats, radii: Floats, bounds: Floats) -> list[str]:
    """Judge the quantiles by volume and their bounds, given as radii."""
    warnings = []
    low, _, high = np.interp(radii[3:6], nodes, np.arange(len(nodes)))
    if high - low < 3:
        warnings.append("coarse_mesh")
    if (bounds[1, 3:6] > 2 * bounds[0, 3:6]).any():
        warnings.append("uncertain")
    return warnings


def range_warnings(table: SizeTable, density: Floats, kernel: Kernel, shortest: float) -> list[str]:
    """Judge where the PSD lies in its range, given the shortest chord that is fitted."""
    radius, density, warnings = table.radius, np.maximum(density, 0), []
    number, volume = density * radius, density * radius**4  # per unit of log r
    hidden = kernel.cdf(shortest, radius) > 0.25  # a quarter of the chords fall short of the window
    if table.weights[0] @ (density * hidden) > 0.05 * table.weights[0] @ density:
        warnings.append("unseen_fines")
    elif number[0] > 0.25 * number.max():
        warnings.append("at_r_min")
    if volume[0] > 0.1 * volume.max() and "at_r_min" not in warnings:
        warnings.append("at_r_min")
    if volume[-1] > 0.1 * volume.max():
        warnings.append("at_r_max")
    return warnings
