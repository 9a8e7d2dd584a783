"""95% intervals for the sizes, and bands for the PSD, from a fit's Gaussian posterior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cldfem._types import Floats
from cldfem.estimation.basis import Basis
from cldfem.estimation.dense import inverse_root
from cldfem.psd.statistics import SizeTable


@dataclass(frozen=True)
class Posterior:
    """A Gaussian approximation to the uncertainty of the nodal values.

    Their covariance is S H^-1 S^T, with S = diag(scale) basis and H = factor factor^T, scaled so
    that one standard deviation is the half-width of a 95% interval.

    Attributes:
        rougher: The coefficients' change at a tenth of the delta, which shows how far smoothing
            moved a size.
        logarithmic: Whether the error is Gaussian in the logarithm of the values. Then ``scale``
            holds the values, from which the PSD that is reported may differ.

    A node whose scale is 0 is one that the data do not see.
    """

    scale: Floats
    basis: Basis
    factor: Floats
    rougher: Floats | None
    logarithmic: bool

    @cached_property
    def whitened(self) -> Basis:
        """The basis whose coefficients are independent, with a variance of 1."""
        return self.basis.times(inverse_root(self.factor))


def sizes_with_bounds(
    table: SizeTable, density: Floats, posterior: Posterior
) -> tuple[Floats, Floats]:
    """Return the sizes as radii, and a row each of their lower and their upper bounds.

    The variance of a log size is the posterior's, plus the square of its shift at a tenth of the
    delta: a sharp edge in the PSD is smoothed by more than the posterior expects. The interval also
    reaches the posterior's own size, and its lower end allows for fines that no channel sees.
    """
    centre = posterior.scale if posterior.logarithmic else density
    fuller = _with_unseen_fines(table.radius, density, posterior)
    radii, own, lowest = table.radii(np.array([density, centre, fuller]))
    gradients = table.log_gradients(centre, own) * posterior.scale
    variance = _squares(posterior.whitened.project(gradients)) + np.log(own / radii) ** 2
    if posterior.rougher is not None:
        variance += (2 * gradients @ posterior.basis.expand(posterior.rougher)) ** 2
    spread = np.exp(np.minimum(np.sqrt(variance), 50))
    bounds = np.array([lowest / spread, radii * spread])
    return radii, np.minimum(np.maximum(bounds, table.radius[0]), table.radius[-1])


def _with_unseen_fines(radius: Floats, density: Floats, posterior: Posterior) -> Floats:
    """Continue the PSD below the radii that are seen, with a volume per decade that falls as r."""
    first = min(int((posterior.scale > 0).argmax()), len(radius) - 2)
    edge = density[first + 1] * radius[first + 1] ** 3  # the first node is only partly seen
    return np.concatenate([edge / radius[:first] ** 3, density[first:]])


def bands(table: SizeTable, density: Floats, posterior: Posterior) -> Floats:
    """Return the lower bounds at each node of density / m0 and density / m3, then the upper."""
    weights, centre = table.weights[::3], posterior.scale if posterior.logarithmic else density
    totals = (weights @ centre)[:, None]
    shifts = posterior.whitened.project(weights * posterior.scale / totals)[:, None]
    reach = np.empty((2, len(density)))
    for nodes, rows in posterior.whitened.blocks():
        if posterior.logarithmic:
            reach[:, nodes] = _squares(rows - shifts)
        else:
            scaled = posterior.scale[nodes, None] * rows - density[nodes, None] * shifts
            reach[:, nodes] = _squares(scaled / totals[:, None])
    reach, own = np.sqrt(reach), centre / totals
    if not posterior.logarithmic:
        return np.array([np.maximum(own - reach, 0), own + reach])
    # The counts bound the density from above far more tightly than a Gaussian in its logarithm
    # does, so beyond a factor of e the upper bound grows linearly.
    upper = own * np.exp(np.minimum(reach, 1)) * np.maximum(reach, 1)
    found = density / (weights @ density)[:, None]
    return np.array([np.minimum(own, found) * np.exp(-reach), np.maximum(upper, found)])


def _squares(rows: Floats) -> Floats:
    return np.asarray((rows * rows).sum(axis=-1))
