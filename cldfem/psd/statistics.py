"""Moments, quantiles and mean diameters of a PSD, and the number of particles.

A size is the diameter of the sphere of equal volume. The ``table_`` functions take a density that
is linear between ascending radii, along its last axis, and are exact for it.
"""

import math

import numpy as np
from numpy.polynomial.legendre import leggauss

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.kernels import Kernel
from cldfem.parallel import sum_over
from cldfem.psd import spaces

# isort: split
from dolfinx import fem

SIZE_NAMES = ("dn10", "dn50", "dn90", "dv10", "dv50", "dv90", "d32", "d43")
_BASIS = np.array([0, 0, 0, 1, 1, 1])  # of each quantile: by number, or by volume
_POWERS = 3 * _BASIS
_LEVELS = np.array([0.1, 0.5, 0.9, 0.1, 0.5, 0.9])
_X, _W = leggauss(3)  # exact for a linear density times r^4
_X, _W = (_X + 1) / 2, _W / 2
_POINTS = np.append(_X, 1.0)[:, None, None]  # for an integral and its slope at once
_SETTLED = 1e-6  # of a cell: a Newton step that leaves an error of its square


def moment(psd: fem.Function, k: int) -> float:
    """Return the integral of r^k psd(r) dr. Collective."""
    V = psd.function_space
    x, weights = leggauss((abs(k) + spaces.degree_of(V)) // 2 + 2)
    radius, values = spaces.sample(psd, (1 + x) / 2)
    half = np.abs(radius[:, -1] - radius[:, 0]) / (x[-1] - x[0])
    return float(sum_over(V.mesh.comm, half @ (radius**k * values) @ weights))


def sizes(psd: fem.Function, kernel: Kernel) -> dict[str, float]:
    """Return the sizes of a number density, in the mesh's unit. Collective.

    Returns:
        The quantiles by number (``dn10``, ``dn50``, ``dn90``) and by volume (``dv10``, ``dv50``,
        ``dv90``), and the means ``d32`` and ``d43``. They are NaN if the PSD is empty.
    """
    pieces = 1 if spaces.degree_of(psd.function_space) <= 1 else 128
    table = table_sizes(*spaces.tabulate(psd, pieces=pieces), kernel.volume_factor)
    return {name: float(value) for name, value in table.items()}


def particle_count(
    psd: fem.Function,
    kernel: Kernel,
    *,
    concentration: float,
    solid_density: float,
    solvent_mass: float,
) -> float:
    """Return the number of particles that make up a known mass of solid. Collective.

    N = concentration * solvent_mass / (solid_density * mean particle volume). The absolute PSD is
    N times ``psd`` normalised to integral 1.

    Args:
        psd: A number density, at any scale.
        kernel: The particles' shape.
        concentration: Mass of solid per mass of solvent.
        solid_density: Mass per volume of the solid, with the volume in the mesh's unit cubed.
        solvent_mass: Mass of solvent, in the mass unit of ``solid_density``.
    """
    if not (0 <= concentration < math.inf and 0 < min(solid_density, solvent_mass) < math.inf):
        raise InputError(
            "solid_density and solvent_mass must be positive, and concentration not negative"
        )
    number, cubes = moment(psd, 0), moment(psd, 3)
    if not (number > 0 and cubes > 0):
        raise InputError("the PSD holds no particles")
    return concentration * solvent_mass / solid_density * number / (kernel.volume_factor * cubes)


def diameter_factor(volume_factor: float) -> float:
    """Return d / r for the sphere of equal volume."""
    return (6 * volume_factor / math.pi) ** (1 / 3)


def table_moment(radius: Floats, density: Floats, k: int) -> Floats:
    """Return the integral of r^k density(r) dr, for k from 0 to 4."""
    return density @ nodal_weights(radius, k)


def nodal_weights(radius: Floats, k: int) -> Floats:
    """Return the integral of r^k times the hat function of each radius."""
    left, right = _hat_integrals(radius[:-1], np.diff(radius), 1.0, k)
    return np.append(left, 0.0) + np.append(0.0, right)


def table_undersize(radius: Floats, density: Floats, k: int, cuts: Floats) -> Floats:
    """Return the share of the moment k that lies below each of the radii ``cuts``."""
    start, width = radius[:-1], np.diff(radius)
    left, right = _hat_integrals(start, width, 1.0, k)
    in_cell = density[..., :-1] * left + density[..., 1:] * right
    total = np.cumsum(np.insert(in_cell, 0, 0.0, axis=-1), axis=-1)
    cell = np.clip(np.searchsorted(radius, cuts) - 1, 0, len(width) - 1)
    fraction = np.clip((cuts - start[cell]) / width[cell], 0, 1)
    left, right = _hat_integrals(start[cell], width[cell], fraction, k)
    part = density[..., cell] * left + density[..., cell + 1] * right
    return (total[..., cell] + part) / total[..., -1:]


def table_sizes(radius: Floats, density: Floats, volume_factor: float) -> dict[str, Floats]:
    """Return every size of ``SIZE_NAMES``, for each density along the leading axes."""
    table = SizeTable(radius)
    rows = np.asarray(density, dtype=float).reshape(-1, len(radius))
    with np.errstate(divide="ignore", invalid="ignore"):
        values = table.radii(rows) * diameter_factor(volume_factor)
    return {name: values[:, i].reshape(np.shape(density)[:-1]) for i, name in enumerate(SIZE_NAMES)}


def _hat_integrals(
    start: Floats, width: Floats, fraction: Floats | float, k: np.ndarray | int
) -> tuple[Floats, Floats]:
    """Integrate r^k times a cell's falling and rising hat over the first ``fraction`` of it."""
    x = np.multiply.outer(fraction, _X)
    values = (start[..., None] + width[..., None] * x) ** np.asarray(k)[..., None]
    whole, rising = values @ _W, (values * x) @ _W
    return (whole - rising) * width * fraction, rising * width * fraction


class SizeTable:
    """The sizes, as radii, of densities on one set of nodes, and their gradients."""

    def __init__(self, radius: Floats) -> None:
        self.radius, self._width = radius, np.diff(radius)
        self._left, self._right = _hat_integrals(
            radius[:-1], self._width, 1.0, np.array([[0], [3]])
        )
        self.weights = np.array([nodal_weights(radius, k) for k in range(5)])

    def radii(self, density: Floats) -> Floats:
        """Return one row of sizes for each row of ``density``; NaN where it is empty."""
        cell, fraction = self._locate(density)
        moments = density @ self.weights.T
        means = moments[:, 3:] / moments[:, 2:4]
        radii = np.concatenate([self.radius[cell] + self._width[cell] * fraction, means], axis=1)
        radii[~(moments > 0).all(axis=1)] = np.nan
        return radii

    def below(self, radii: Floats) -> Floats:
        """Return, for the six quantile radii, the nodal weights of the number or volume below."""
        cell = self.radius[1:-1].searchsorted(radii)
        start, width = self.radius[cell], self._width[cell]
        rows, whole = np.arange(len(cell)), np.arange(len(self._width)) < cell[:, None]
        weights = np.zeros((len(cell), len(self.radius)))
        weights[:, :-1] = self._left[_BASIS] * whole
        weights[:, 1:] += self._right[_BASIS] * whole
        left, right = _hat_integrals(start, width, (radii - start) / width, _POWERS)
        weights[rows, cell] += left
        weights[rows, cell + 1] += right
        return weights

    def log_gradients(self, density: Floats, radii: Floats) -> Floats:
        """Return the derivatives of the log of each size by the nodal values, one row a size."""
        quantiles = radii[:6]
        slope = np.interp(quantiles, self.radius, density) * quantiles ** (_POWERS + 1)
        excess = _LEVELS[:, None] * self.weights[_POWERS] - self.below(quantiles)
        relative = self.weights / (self.weights @ density)[:, None]
        return np.concatenate([excess / slope[:, None], relative[3:] - relative[2:4]])

    def _locate(self, density: Floats) -> tuple[np.ndarray, Floats]:
        """Return the cell of each quantile, and how far into the cell it lies."""
        in_cell = density[:, None, :-1] * self._left + density[:, None, 1:] * self._right
        total = in_cell.cumsum(axis=2)
        target = _LEVELS * total[:, _BASIS, -1]
        reached = total[:, :, None] >= target.reshape(len(density), 2, 3, 1)
        cell, row = reached.argmax(axis=3).reshape(target.shape), np.arange(len(density))[:, None]
        mass = in_cell[row, _BASIS, cell]
        wanted = target - total[row, _BASIS, cell] + mass
        start, width = self.radius[cell], self._width[cell]
        first, rise = density[row, cell], density[row, cell + 1] - density[row, cell]
        low, high, x = np.zeros(mass.shape), np.ones(mass.shape), wanted / mass
        # Newton's method on the cell's polynomial, kept inside a bracket.
        for _ in range(60):
            at = _POINTS * x
            values = (first + rise * at) * (start + width * at) ** _POWERS * width
            error = x * (values[:-1].T @ _W).T - wanted
            low, high = np.where(error < 0, x, low), np.where(error > 0, x, high)
            step = np.where(error == 0, 0.0, error / values[-1])
            inside = (x - step >= low) & (x - step <= high)
            x = np.where(inside, x - step, (low + high) / 2)
            if not (np.abs(step) > _SETTLED).any():
                break
        return cell, x
