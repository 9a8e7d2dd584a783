"""Reasons to doubt a fit, and what to try for each."""

import math

import numpy as np

from cldfem._types import Flags, Floats
from cldfem.estimation.likelihood import Counts, Likelihood, robust_variance, rough_noise_level
from cldfem.kernels import Kernel
from cldfem.probe import trust
from cldfem.psd.statistics import SizeTable

ADVICE = {
    "few_counts": "there are too few counts for reliable sizes. Measure for longer, or average "
    "neighbouring frames (--average N)",
    "poor_fit": "the fit is worse than the noise allows. Try another shape (cldfem scan), or leave "
    "out the channels that fit.csv shows to be faulty (--chords); a mix of shapes needs "
    "cldfem observe",
    "at_r_min": "the PSD presses on the lower end of the radius range. Lower it (--radius)",
    "at_r_max": "the PSD presses on the upper end of the radius range, so the largest sizes may be "
    "too small. Raise it (--radius), and check that the channels hold the longest chords",
    "unseen_fines": "the sizes by number (dn10, dn50, dn90) leave out particles that are too small "
    "for the fitted channels. Use the sizes by volume, or measure the fines another way",
    "unseen_volume": "the PSD reaches sizes whose chords fall outside the fitted channels, so some "
    "volume may be missing from every size. Fit more channels (--chords), or export a wider range",
    "speck": "a narrow bump of short chords was left out of the fit. Clean the probe's window, or "
    "record it in clear liquid (--background); the sizes by volume hold",
    "coarse_mesh": "the PSD is too narrow for the radius mesh. Use more cells (--cells) or a "
    "narrower range (--radius)",
    "unsettled": "the solver stopped short of the best fit. Allow more iterations (-snes_max_it), "
    "drop any looser tolerance that you set, or try --method smooth",
    "uncertain": "the data leave the sizes by volume open by more than a factor of 2. Average "
    "neighbouring frames (--average N), or fit more channels (--chords)",
    **trust.ADVICE,
}
_FEW_COUNTS = 500
_NOTABLE = 0.03  # of the counts; a real probe's channels differ from the model's by less


def relative_misfit(likelihood: Likelihood, mean: Floats) -> float:
    """Return the sum of absolute residuals over the sum of counts."""
    return float(np.abs(mean - likelihood.net).sum() / np.abs(likelihood.data).sum())


def residual_warnings(likelihood: Likelihood, mean: Floats) -> list[str]:
    """Judge the residuals in the window.

    The fit's noise level is estimated from the same residuals, so it grows with a poor fit. That
    shows as a trend, which neighbours share and noise does not, as a lone spike, or against a
    noise level that does not rest on the fit.
    """
    data, counted = likelihood.data, isinstance(likelihood, Counts)
    # Half a count in an empty channel keeps one stray chord from being a spike.
    unit = min(rough_noise_level(data), float(data.max()) / 4) if counted else 0.0
    error, variance = likelihood.net - mean, likelihood.variance(np.maximum(mean, 0) + unit / 2)
    if counted:
        filled = np.maximum(mean + likelihood.background, data) >= unit
        error, variance = error[filled], variance[filled]
    residual = error / np.sqrt(variance)
    steps = residual[1:] - residual[:-1]
    scatter = _mean_square(steps) / 2 if len(steps) else math.inf
    trend = _mean_square(residual) > scatter * max(2.0, math.exp(5 / math.sqrt(len(residual))))
    size = np.sort(np.abs(residual))
    spike = len(size) > 20 and size[-1] > 12 * size[3 * len(size) // 4]
    # Below 0.5% the residuals of noise-free data are the mesh's own error.
    poor = (trend or spike) and relative_misfit(likelihood, mean) > 0.005
    chord = _one_chord(data) if counted else math.inf
    notable = _NOTABLE * np.abs(data).sum()
    poor = poor or _above_noise(error, variance, chord, notable)
    poor = poor or (counted and np.abs(error).sum() > notable and _grows(residual, variance))
    # The scatter gives the number of chords behind averaged counts and percentages.
    variance_of_sum = scatter * (data.sum() if counted else len(data))
    noisy = not poor and likelihood.net.sum() ** 2 < _FEW_COUNTS * variance_of_sum
    few = noisy or (chord == 1 and likelihood.net.sum() < _FEW_COUNTS)
    return [name for name, applies in (("few_counts", few), ("poor_fit", poor)) if applies]


def _mean_square(values: Floats) -> float:
    return float(values @ values / len(values))


def _one_chord(counts: Floats) -> float:
    """Return what one chord adds to counts that are all multiples of it; else infinity."""
    if (counts == np.rint(counts)).all() and counts.max() < 2**53:
        return float(np.gcd.reduce(counts.astype(np.int64)))
    multiples = counts / counts[counts > 0].min()
    whole = multiples.max() < 1e7 and np.abs(multiples - np.rint(multiples)).max() < 0.05
    return float(counts.max() / multiples.max()) if whole else math.inf


def _above_noise(error: Floats, variance: Floats, chord: float, notable: float) -> bool:
    """Say whether the errors of single channels, or of runs of them, are more than noise.

    The noise level is that of counting, if ``chord`` is known. Else the median of the residuals'
    differences gives it, which a misfit in a few channels or a slow one does not raise.
    """
    if len(error) < 12 or np.abs(error).sum() <= notable:
        return False
    residual = error / np.sqrt(variance)
    typical = robust_variance(residual[1:] - residual[:-1]) / 2
    ceiling = min(chord, typical * math.exp(9 / math.sqrt(len(error))))
    for power in range(int(math.log2(len(error) / 3))):
        starts = np.arange(0, len(error), 2**power)
        sums = np.add.reduceat(error, starts)
        ratio = sums @ (sums / np.add.reduceat(variance, starts)) / len(sums)
        chance = 1 + 5 * math.sqrt(2 / len(starts))
        if ratio > ceiling * max(2.0, chance) and np.abs(sums).sum() > notable:
            return True
    return False


def _grows(residual: Floats, variance: Floats) -> bool:
    """Say whether full channels scatter more than sparse ones allow, as errors in per cent do."""
    if len(residual) < 20:
        return False
    ordered, half = residual[variance.argsort()], (len(residual) + 1) // 2
    sparse, full = _mean_square(ordered[:half]), _mean_square(ordered[half:])
    return bool(full > sparse * max(3.0, math.exp(4.5 * math.sqrt(8 / len(residual)))))


def size_warnings(nodes: Floats, radii: Floats, bounds: Floats) -> list[str]:
    """Judge the quantiles by volume and their bounds, given as radii."""
    warnings = []
    low, _, high = np.interp(radii[3:6], nodes, np.arange(len(nodes)))
    if high - low < 3:
        warnings.append("coarse_mesh")
    if (bounds[1, 3:6] > 2 * bounds[0, 3:6]).any():
        warnings.append("uncertain")
    return warnings


def outside(radius: Floats, kernel: Kernel, chords: tuple[float, float]) -> tuple[Floats, Floats]:
    """Return the share of each radius' chords that fall short of a window, and beyond it."""
    return kernel.cdf(chords[0], radius), 1 - kernel.cdf(chords[1], radius)


def range_warnings(table: SizeTable, density: Floats, short: Floats, long: Floats) -> list[str]:
    """Judge where the PSD lies in its range, given what is ``outside`` the fitted channels."""
    radius, density = table.radius, np.maximum(density, 0)
    number, volume = density * radius, density * radius**4  # per unit of log r

    def share(power: int, where: Flags) -> float:
        return float(table.weights[power] @ (density * where) / (table.weights[power] @ density))

    fines = share(0, short > 0.25) > 0.05
    at_edge = (volume[short > 0.5] > 0.1 * volume.max()).any() or share(3, long > 0.5) > 0.005
    low = volume[0] > 0.1 * volume.max() or (not fines and number[0] > 0.25 * number.max())
    found = {
        "unseen_fines": fines,
        "unseen_volume": at_edge,
        "at_r_min": low and short[0] <= 0.5,  # a lower range helps only if the channels see it
        "at_r_max": volume[-1] > 0.1 * volume.max(),
    }
    return [name for name, applies in found.items() if applies]
