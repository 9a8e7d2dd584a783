"""95% intervals for the sizes, and bands for the PSD, from a fit's Gaussian posterior."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from cldfem._types import Floats
from cldfem.estimation.basis import Basis
from cldfem.psd.statistics import SizeTable


@dataclass(frozen=True)
class Posterior:
    """A Gaussian approximation to the uncertainty of the nodal values.

    Their covariance is S H^-1 S^T, with S = diag(scale) basis and H = factor factor^T, scaled so
    that one standard deviation is the half-width of a 95% interval.

    Attributes:
        rougher: The nodal values at a smaller delta, which show how far smoothing moved a size.
        logarithmic: Whether the error is Gaussian in the logarithm of the values.

    A node whose scale is 0 is one that the data do not see.
    """

    scale: Floats
    basis: Basis
    factor: Floats
    rougher: Floats | None
    logarithmic: bool


def _half_widths(posterior: Posterior, rows: Floats) -> Floats:
    """Return the 95% half-width of each linear function of the coefficients."""
    whitened = blas.dtrsm(1.0, posterior.factor, rows.T, lower=True)
    return np.sqrt(np.einsum("ij,ij->j", whitened, whitened))


def sizes_with_bounds(table: SizeTable, density: Floats, posterior: Posterior) -> Floats:
    """Return each size, its lower and its upper bound, as three rows of radii.

    The variance of a log size is the posterior's, plus the square of its shift at a tenth of the
    delta: a sharp edge in the PSD is smoothed by more than the posterior expects. The lower bound
    also allows for fines that no fitted channel sees.
    """
    rougher = density if posterior.rougher is None else posterior.rougher
    fuller = _with_unseen_fines(table.radius, density, posterior)
    radii, shifted, lowest = table.radii(np.array([density, rougher, fuller]))
    gradients = table.log_gradients(density, radii) * posterior.scale
    reach = _half_widths(posterior, posterior.basis.project(gradients))
    spread = np.exp(np.minimum(np.hypot(reach, 2 * np.log(shifted / radii)), 50))
    return np.clip([radii, lowest / spread, radii * spread], table.radius[0], table.radius[-1])


def _with_unseen_fines(radius: Floats, density: Floats, posterior: Posterior) -> Floats:
    """Continue the PSD below the radii that are seen, with a volume per decade that falls as r."""
    first = min(int(np.argmax(posterior.scale > 0)), len(radius) - 2)
    edge = density[first + 1] * radius[first + 1] ** 3  # the first node is only partly seen
    return np.append(edge / radius[:first] ** 3, density[first:])


def band(table: SizeTable, density: Floats, power: int, posterior: Posterior) -> Floats:
    """Return the lower and the upper bound of density / its moment ``power``, at each node."""
    total = table.weights[power] @ density
    shift = posterior.basis.project(table.weights[power] * posterior.scale / total)
    reach = np.empty_like(density)
    for nodes, rows in posterior.basis.blocks():
        if posterior.logarithmic:
            reach[nodes] = _half_widths(posterior, rows - shift)
        else:
            scaled = posterior.scale[nodes, None] * rows - np.outer(density[nodes], shift)
            reach[nodes] = _half_widths(posterior, scaled)
    if not posterior.logarithmic:
        return np.array([np.maximum(density - reach, 0), density + reach]) / total
    # The counts bound the density from above far more tightly than a Gaussian in its logarithm
    # does, so beyond a factor of e the upper bound grows linearly.
    upper = np.exp(np.minimum(reach, 1)) * np.maximum(reach, 1)
    return np.array([np.exp(-reach), upper]) * (density / total)
