"""From a fit to what users read: normalised densities, sizes, intervals and warnings."""

from functools import lru_cache, partial

import numpy as np

from cldfem._types import Flags, Floats
from cldfem.errors import SolverError
from cldfem.estimation import intervals
from cldfem.estimation.likelihood import Likelihood
from cldfem.inversion import diagnostics
from cldfem.inversion.fit import Fit
from cldfem.inversion.result import Estimate
from cldfem.probe.operator import ChordOperator
from cldfem.probe.trust import allow_for_calibration
from cldfem.psd.statistics import SIZE_NAMES, SizeTable, diameter_factor


class Summary:
    """Summarise fits whose densities are linear between the ascending ``radius``."""

    def __init__(self, radius: Floats, K: ChordOperator) -> None:
        radius.flags.writeable = False  # every estimate shares it
        self.radius, self._kernel, self._edges = radius, K.kernel, K.edges
        self._optics = K.optics
        self._table, self._nodes = SizeTable(radius), np.unique(radius)
        self._outside = lru_cache(maxsize=32)(partial(diagnostics.outside, radius, K.kernel))

    def of(
        self, frame: Likelihood, fit: Fit, density: Floats, used: Flags, speck: bool
    ) -> Estimate:
        """Summarise the fit of the channels ``used``; ``speck`` if others were left out for one."""
        radius, table, likelihood, mean = self.radius, self._table, frame.on(used), fit.mean[used]
        chords = self._edges[:-1][used][0], self._edges[1:][used][-1]
        number, volume = table.weights[::3] @ density
        if not (number > 0 and volume > 0):
            raise SolverError("the fitted PSD holds no particles; check the radius range and delta")
        if fit.posterior is None:
            radii = table.radii(density[None])[0]
            bounds, bands = np.full((2, len(radii)), np.nan), np.full((2, 2, len(radius)), np.nan)
        else:
            radii, bounds = intervals.sizes_with_bounds(table, density, fit.posterior)
            bands = intervals.bands(table, density, fit.posterior)
        warnings = (
            *diagnostics.residual_warnings(likelihood, mean),
            *diagnostics.range_warnings(table, density, *self._outside(chords)),
            *diagnostics.size_warnings(self._nodes, radii, bounds),
            *(() if fit.settled else ("unsettled",)),
            *(("speck",) if speck else ()),
        )
        # Straight lines between the nodes follow r^3 psi only nearly; they are to integrate to 1.
        cubes = radius**3 * volume / (table.weights[0] @ (density * radius**3))
        factor = diameter_factor(self._kernel.volume_factor)
        sizes = dict(zip(SIZE_NAMES, (factor * radii).tolist(), strict=True))
        limits = dict(zip(SIZE_NAMES, map(tuple, (factor * bounds.T).tolist()), strict=True))
        limits, doubts = allow_for_calibration(self._optics, self._kernel, sizes, limits)
        return Estimate(
            radius=radius,
            number_density=density / number,
            volume_density=density * cubes / volume,
            number_band=bands[:, 0],
            volume_band=bands[:, 1] * cubes,
            scale=float(number),
            sizes=sizes,
            intervals=limits,
            fitted=fit.mean + frame.background,
            used=used,
            misfit=diagnostics.relative_misfit(likelihood, mean),
            delta=fit.delta,
            criterion=fit.curve,
            noise_level=fit.level,
            warnings=warnings + doubts,
            iterations=fit.iterations,
            reason=fit.reason,
        )
