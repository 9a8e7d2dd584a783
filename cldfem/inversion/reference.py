"""Samples whose PSD is known, as the fit of a probe's optics sees them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.estimation.likelihood import Likelihood
from cldfem.kernels import Kernel
from cldfem.parallel import collective, gather_rows, share
from cldfem.probe.optics import fine_bins
from cldfem.probe.quadrature import cell_moments
from cldfem.psd.statistics import diameter_factor

# The standard deviations of a sample's own unknowns, each the logarithm of a factor: on its counts,
# on its sizes, on their spread about the median, and on its finest 2% by volume, which neither
# sieves nor diffraction measure well.
OWN = np.array([3.0, 0.015, 0.15, 1.0])
_STEP = math.log(10) / 96
_STRAY = 1e-7  # the share of the counts that any channel may hold without a cause


@dataclass(frozen=True)
class Reference:
    """One sample: its counts, and its number density, which is linear between the radii.

    Attributes:
        frame: The counts of all channels, with their background.
        used: The channels to fit.
    """

    edges: Floats
    frame: Likelihood
    used: Flags
    radius: Floats
    density: Floats


class ChordTable:
    """The geometric chords of a unit volume of each size, in fine bins. Collective.

    Attributes:
        ends: Of the logarithmic cells of radius, which reach past those of all ``references``.
        size: Each cell's diameter of equal volume.
        bins: The edges of the bins of chord length.
        chords: A row for each cell, and a column for each bin.
    """

    def __init__(self, comm: MPI.Comm, kernel: Kernel, references: Sequence[Reference]) -> None:
        edges = np.unique(np.concatenate([item.edges for item in references]))
        reach, spans = 2 * max(kernel.breaks), np.array([_span(item) for item in references])
        high = 1.5 * float(spans.max())
        low = max(spans.min() / 1.5, high * 1e-5)
        self.ends = low * np.exp(_STEP * np.arange(math.log(high / low) / _STEP))
        self.size = diameter_factor(kernel.volume_factor) * np.sqrt(self.ends[1:] * self.ends[:-1])
        bins = fine_bins(edges, reach * high)
        self.bins = bins[: np.searchsorted(bins, reach * high) + 1]
        # In fixed blocks the rounding, and so each step of the fit, is the same on any ranks.
        blocks = np.array_split(np.arange(len(self.size)), 16)
        with collective(comm):
            mine = [
                cell_moments(kernel, self.ends[cells], self.ends[cells + 1], self.bins, 0)[:, 0]
                for cells in blocks[share(len(blocks), comm)]
            ]
        below = gather_rows(comm, np.vstack([np.empty((0, len(self.bins))), *mine]))
        if not np.isfinite(below).all():
            raise InputError("the kernel's cdf or weight is not finite on the samples' radii")
        self.chords = np.maximum(np.diff(below), 0) / np.diff((self.ends / high) ** 4)[:, None]


def _span(reference: Reference) -> Floats:
    """Return the radii between which nearly all of the volume and of the chords lies."""
    radius, density = reference.radius, reference.density
    cells = (density[1:] + density[:-1]) * np.diff((radius / radius[-1]) ** [[2], [4]])
    chords, volume = np.cumsum(cells, axis=1) / cells.sum(axis=1, keepdims=True)
    return radius[[np.argmax(chords > 1e-6), np.argmax(volume > 1 - 1e-6) + 1]]


class Powder:
    """The expected counts of one reference, as shares of all that are fitted.

    Attributes:
        likelihood: Of the channels used, in that unit.
        total: The unit, in counts.
    """

    def __init__(self, reference: Reference, table: ChordTable) -> None:
        self.edges, self.used, self._table = reference.edges, reference.used, table
        self.total = float(np.abs(reference.frame.data[self.used]).sum())
        self.likelihood = reference.frame.on(self.used, self.total)
        self._net = max(float(self.likelihood.net.sum()), 0.01)
        nodes = np.union1d(reference.radius, table.ends)
        middle = (nodes[1:] + nodes[:-1]) / 2
        number = np.interp(middle, reference.radius, reference.density, left=0, right=0)
        volume = np.histogram(middle, table.ends, weights=number * np.diff(nodes**4))[0]
        cells = np.flatnonzero(volume > 0)
        self._volume = volume[cells] / volume.sum()
        below = np.cumsum(self._volume) - self._volume / 2
        self._median = np.interp(0.5, below, cells)
        self._offset, self._fines = cells - self._median, 1 / (1 + (below / 0.02) ** 2)

    def chords(self, own: Floats, visibility: Floats) -> Floats:
        """Return the geometric chords in the table's bins, for ``own`` in units of ``OWN``."""
        _, shift, spread, fines = OWN * own
        count = len(visibility)
        place = np.clip(self._median + shift / _STEP + self._offset * np.exp(spread), 1, count - 3)
        # Cubic B-splines put the moved volume back into the cells, smoothly in the unknowns.
        cell, t = place.astype(int), place % 1
        shares = [(1 - t) ** 3, 4 - 3 * t * t * (2 - t), 1 + 3 * t * (1 + t * (1 - t)), t**3]
        moved = self._volume * np.exp(fines * self._fines)
        volume = sum(np.bincount(cell + k - 1, moved * s, count) for k, s in enumerate(shares))
        return (volume * visibility) @ self._table.chords

    def mean(self, own: Floats, counted: Floats) -> Floats:
        """Scale the counted chords of all channels to the measurement."""
        scale = self._net * math.exp(OWN[0] * own[0])
        return counted / max(float(counted[self.used].sum()), 1e-300) * scale + _STRAY
