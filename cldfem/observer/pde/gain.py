"""From a PSD to counts, and from a misfit of the counts to a correction of each shape's PSD.

A frame nudges by B K* (K B K* + rho)^-1 (y - K psi). With B = 1 and rho = 1 / (mu dt), this is an
implicit step of the paper's term -mu K*(K psi - y), which is stable at any gain. By default B
smooths over the radius and rho is the counts' noise. The only dense factor is channels by channels.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d
from scipy.sparse.linalg import splu

# isort: split
from dolfinx import fem

from cldfem._petsc import Owner
from cldfem._types import Floats
from cldfem.balance.state import Cells, shared_space
from cldfem.balance.terms import Dispersion
from cldfem.estimation.likelihood import robust_variance
from cldfem.kernels import Kernel, Optics
from cldfem.probe.operator import ChordOperator

_SMOOTH = 0.03  # B's length, as a share of the radius mesh
_PRIOR = 0.1  # the error that a frame expects of its prediction, as a share of the counts
_STRONGEST = 1e4  # the largest ratio of its variance to that of the noise, which clean data reach


class Sensor(Owner):
    """K and B K* for one shape, on PSDs at the nodes of its grid. Everything is collective."""

    def __init__(
        self, cells: Cells, kernel: Kernel, edges: Floats, optics: Optics | None, paper: bool
    ) -> None:
        grid = cells.grid
        space = shared_space(cells.V.mesh, ("DG", grid.degree))
        self._cells, self._psd = Cells(space), fem.Function(space)
        self.K = self._own(ChordOperator(space, kernel, edges, cumulative=paper, optics=optics))
        self._channels, self._dofs = (self._own(vector) for vector in self.K.adjoint.createVecs())
        self._smoother = None
        if not paper:
            squares = np.repeat(_SMOOTH * grid.cells * grid.width, grid.degree + 1) ** 2
            spread = Dispersion(grid, lambda t: squares).jacobian(0.0, squares)[: grid.size]
            self._smoother = splu(sparse.csc_matrix(sparse.identity(grid.size) - spread))

    def counts(self, psi: Floats) -> Floats:
        """Return K psi."""
        self._cells.write(psi, self._psd, nonnegative=False, mass=False)
        return self.K.apply(self._psd)

    def correction(self, weights: Floats) -> Floats:
        """Return B K* of a vector over the channels."""
        self._channels.setArray(weights[slice(*self._channels.getOwnershipRange())])
        self.K.adjoint.mult(self._channels, self._dofs)
        self._psd.x.array[: self._dofs.getLocalSize()] = self._dofs.array_r
        psi = self._cells.read(self._psd, self._cells.grid.nodes)
        return self._smoother.solve(self._smoother.solve(psi)) if self._smoother else psi


class Gain:
    """The weights of the data. All arrays are by frame, probe and channel; NaN is no datum.

    Args:
        loop: K B K*, summed over the shapes.
        weights: The channels' weights in K*.
        counts: The measured counts.
        times: Those of the frames.
        mu: The paper's gain, or None for the default.

    Attributes:
        data: y: the counts, or with the paper's gain their running sums.
        noise: Their variance as far as it is known, by which misfits are weighed.
        scatter: The relative misfit that the noise alone explains.
    """

    def __init__(
        self, loop: Floats, weights: Floats, counts: Floats, times: Floats, mu: float | None
    ) -> None:
        self._loop, self.data = loop, np.cumsum(counts, axis=-1) if mu else counts
        known = np.isfinite(counts)
        sums, share = (uniform_filter1d(v * 1.0, 9, axis=0) for v in (np.nan_to_num(counts), known))
        mean = np.maximum(sums, 0) / np.maximum(share, 0.1)
        shape = mean + 0.02 * mean.mean()
        level = _noise_level(counts, shape)
        if mu:
            self.noise = np.ones_like(counts) / weights
            middles = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
            self._rho = np.ones_like(counts) / (mu * np.diff(middles)[:, None, None])
            variance = np.cumsum(level * mean, axis=-1)
        else:
            # The prior's first mode is to be _PRIOR of the counts, in units of their noise.
            typical, variance = shape.mean(axis=(0, 1)), level * mean
            first = np.linalg.eigvalsh(loop / weights / np.sqrt(np.outer(typical, typical)))[-1]
            strength = 1 / max(level / (_PRIOR**2 * typical.sum()), 1 / _STRONGEST)
            self.noise, self._rho = shape, shape * weights * first / strength
        self._size = np.nansum(self.data**2 / self.noise)
        self.scatter = float(np.sqrt((variance / self.noise)[known].sum() / self._size))

    def weigh(self, frame: int, misfits: Floats) -> Floats:
        """Return (K B K* + rho)^-1 of each probe's misfit."""
        found = np.zeros_like(misfits)
        for misfit, rho, out in zip(misfits, self._rho[frame], found, strict=True):
            if (used := np.isfinite(misfit)).any():
                matrix = self._loop[np.ix_(used, used)] + np.diag(rho[used])
                out[used] = np.linalg.solve(matrix, misfit[used])
        return found

    def relative(self, misfits: Floats) -> float:
        """Return the size of all frames' misfits, as a share of the data's."""
        return float(np.sqrt(np.nansum(misfits**2 / self.noise) / self._size))


def loop_of(sensors: Sequence[Sensor]) -> Floats:
    """Return K B K*, summed over the shapes. Collective."""
    units = np.eye(len(sensors[0].K.channel_weights))
    return np.sum([[s.counts(s.correction(unit)) for unit in units] for s in sensors], axis=0).T


def _noise_level(counts: Floats, mean: Floats) -> float:
    """Variance / mean, from what is rough both in time and over the channels."""
    rough, variance = counts / np.sqrt(mean), 1.0
    filled = mean > 0.2 * mean.mean()
    for axis in (0, 2):
        if counts.shape[axis] > 2:
            rough, variance = np.diff(rough, 2, axis=axis), 6 * variance
            filled = filled.take(np.arange(1, counts.shape[axis] - 1), axis=axis)
    rough = rough[filled & np.isfinite(rough)]
    return robust_variance(rough) / variance if variance > 1 and rough.size else 1.0
