"""The equations that a TS advances: each shape's sum of terms, on one whole state."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cldfem._types import Floats
from cldfem.balance import limiter
from cldfem.balance.agglomeration import Agglomeration
from cldfem.balance.breakage import Breakage, Daughters
from cldfem.balance.grid import BORN, COUNTERS, ESCAPED, ESCAPED_R3, WITHDRAWN_R3, SizeGrid
from cldfem.balance.layout import IGNORED
from cldfem.balance.rates import Rate
from cldfem.balance.state import Cells, Seeds
from cldfem.balance.terms import Dispersion, Feed, Growth, Law, Nucleation, Term, Withdrawal
from cldfem.errors import CldfemWarning, InputError
from cldfem.parallel import collective

_BY_SIZE: dict[str, Any] = {
    "growth": Growth,
    "dispersion": Dispersion,
    "withdrawal": Withdrawal,
    "breakage": Breakage,
    "feed": Feed,
}
_NOTABLE_LOSS = 1e-3  # of the crystals' volume
_NOTABLE_ERROR = 0.05  # of their number or volume
_REMAINS = 1e-2  # of the most that there was: less than this is judged as if it were this much
_INLET_CELLS = 4


def rate_of(kind: str, law: Any, cells: Cells, *, name: str = "", **how: Any) -> Rate:
    """Return a user's law as a ``Rate`` at the points of the term of this ``kind``. Collective."""
    grid = cells.grid
    how.setdefault("timeless", kind not in ("growth", "nucleation") or "state" in how)
    if kind == "agglomeration":
        return Rate(law, name or kind, cells, Agglomeration.pairs(grid), **how)
    reference = np.zeros(1) if kind == "nucleation" else _BY_SIZE[kind].points(grid)
    radius = grid.edges[:1].copy() if kind == "nucleation" else grid.at(reference).ravel()
    return Rate(law, name or kind, cells, (radius,), reference, **how)


class Population:
    """One shape's terms, and what is to be said of its PSD. Construction is collective.

    Args:
        cells: The mesh.
        laws: The coefficient of each term, by its name. ``feed`` is the feed's density.
        residence_time: Of a continuous tank.
        daughters: For ``Breakage``.
        terms: What makes the user's own terms from the grid.
        label: What messages begin with.

    Attributes:
        counters: The totals so far.
        most: The largest zeroth and third moments so far.
        doubts: The warnings that were given, under ``loss`` and ``coarse``.
        signed: Whether the PSD is meant to be negative in places.
    """

    def __init__(
        self,
        cells: Cells,
        laws: Mapping[str, Law],
        residence_time: float | None = None,
        daughters: Daughters = None,
        terms: Sequence[Callable[[SizeGrid], Term]] = (),
        label: str = "",
    ) -> None:
        self.cells, self.grid, self.label = cells, cells.grid, label
        self.counters, self.most = np.zeros(COUNTERS), np.zeros(2)
        self.doubts: dict[str, str] = {}
        self.signed = False
        self._measures = np.array([self.grid.weights, self.grid.moment_weights(3)])
        cubes, width = self.grid.edges[1:] ** 3, self.grid.width
        self._filling = np.repeat([1 / width, 1 / (width * cubes)], self.grid.degree + 1, axis=1)
        self._first_cube = float(cubes[0])
        self._per_crystal = np.array(
            [np.ones_like(cubes), self.grid.by_cell(self._measures[1]).sum(axis=1) / width]
        )
        with collective(cells.comm):
            self.terms = self._built_in(dict(laws), residence_time, daughters)
            self.dense = bool(laws.keys() & {"agglomeration", "breakage"})
            self.simple = not terms and all(isinstance(t, Growth | Nucleation) for t in self.terms)
            for make in terms:
                term = make(self.grid) if callable(make) else None
                if not all(hasattr(term, method) for method in ("rate", "jacobian", "frequency")):
                    raise InputError(
                        "each of terms must take the SizeGrid and return an object with the "
                        "methods rate, jacobian and frequency; give the class, not an instance"
                    )
                self.terms.append(_Checked(term, self.grid))

    def _built_in(self, laws: dict[str, Law], tau: Any, daughters: Daughters) -> list[Term]:
        grid = self.grid
        terms: list[Term] = []
        if daughters is not None and "breakage" not in laws:
            raise InputError(f"{self.label}daughters needs a rate of breakage")
        if tau is not None:
            if not isinstance(tau, int | float | np.number) or not 0 < tau < math.inf:
                raise InputError(f"residence_time must be a positive number, not {tau!r}")
            flow = 1 / float(tau)
            terms.append(Withdrawal(grid, lambda t: flow))
            if "feed" in laws:
                terms.append(Feed(grid, laws.pop("feed"), flow))
        elif "feed" in laws:
            raise InputError(
                f"{self.label}feed is the density in the feed, and needs residence_time"
            )
        if "breakage" in laws:
            try:
                terms.append(Breakage(grid, laws.pop("breakage"), daughters))
            except InputError as error:
                raise InputError(f"{self.label}{error}") from None
        kinds: dict[str, Any] = _BY_SIZE | {
            "nucleation": Nucleation,
            "agglomeration": Agglomeration,
        }
        return terms + [kinds[kind](grid, law) for kind, law in laws.items()]

    def seed(self, seeds: Seeds | None, *, mass: bool) -> Floats:
        """Return the seeds' projection, with their exact ``mass`` if asked. Collective."""
        if seeds is None:
            return np.zeros(self.grid.size)
        values = self.cells.sample(seeds, "seeds")
        return self.grid.project(values, self.cells.rule, mass=mass)

    def rate(self, t: float, psi: Floats) -> Floats:
        """Return the rates of psi and of the counters."""
        total = np.zeros(len(psi) + COUNTERS)
        for term in self.terms:
            if len(rate := term.rate(t, psi)) == len(total):
                total += rate
            else:
                total[:-COUNTERS] += rate
        return total

    def jacobian(self, t: float, psi: Floats) -> sparse.csr_matrix:
        """Return the derivative of those rates by psi and the counters."""
        size = self.grid.size + COUNTERS
        total = sparse.csr_matrix((size, size))
        for term in self.terms:
            part = sparse.csr_matrix(term.jacobian(t, psi), copy=True)
            part.resize(size, size)
            total += part
        return total

    def amounts(self, psi: Floats) -> Floats:
        """Return the sizes of the zeroth and third moments."""
        return np.abs(psi.dot(self._measures.T))

    def scale(self, amounts: Floats) -> Floats:
        """At each node, the density that puts all the number, or all the volume, in its cell."""
        number, volume = np.maximum(amounts, _REMAINS * self.most + 1e-30).tolist()
        by_number, by_volume = self._filling
        return np.minimum(number * by_number, max(volume, number * self._first_cube) * by_volume)

    def account(self, state: Floats, time: float, *, judge: bool = True) -> None:
        """Take over the counters that follow the PSD in ``state``, and warn of a doubtful PSD."""
        grid = self.grid
        psi, counted = state[: grid.size], state[grid.size : grid.size + COUNTERS]
        self.counters += counted
        counted[:] = 0
        amounts = self.amounts(psi)
        self.most = np.maximum(self.most, amounts)
        if self.counters[ESCAPED] > 0 and (lost := self._lost(amounts[1])) > _NOTABLE_LOSS:
            self._warn(
                "loss",
                f"crystals are leaving through r_max = {grid.edges[-1]:g} "
                f"({100 * lost:.2g}% of their volume by time {time:g}); "
                "extend the radius range",
            )
        # The first nuclei fill less than a cell on any mesh.
        filling = 0 < self.counters[BORN] < 2 * amounts[0]
        if judge:
            self.judge(psi, time, _INLET_CELLS if filling else 0)

    def lost(self, psi: Floats) -> float:
        """Return the share of the volume, with that of the product, that has left through r_max."""
        return self._lost(self.amounts(psi)[1])

    def _lost(self, volume: float) -> float:
        counters = self.counters.tolist()
        lost = max(counters[ESCAPED] * self.grid.edges[-1] ** 3, counters[ESCAPED_R3], 0.0)
        kept = max(volume, _REMAINS * self.most[1]) + counters[WITHDRAWN_R3]
        return float(lost and lost / (lost + kept))

    def judge(self, psi: Floats, time: float, skip: int = 0) -> None:
        """Warn if the cells, but for the first ``skip``, are too wide for the PSD."""
        grid = self.grid
        # A loss at r_max has been warned of, and leaves a cut that no mesh would resolve.
        if self.doubts or self.signed or skip >= grid.cells:
            return
        wholes = np.maximum(self._measures @ np.abs(psi), _REMAINS * self.most)
        if not wholes.all():
            return
        errors = limiter.unresolved(grid, psi) * self._per_crystal / wholes[:, None]
        errors = errors[errors[:, skip:].sum(axis=1).argmax(), skip:]
        # Degree 0 is chosen for its sign, not for its accuracy.
        if errors.sum() > _NOTABLE_ERROR * (1 if grid.degree else 5):
            cell = skip + errors.argmax()
            self._warn(
                "coarse",
                f"the radius mesh is too coarse for the PSD at time {time:g}: about "
                f"{min(errors.sum(), 1):.0%} of it is misplaced, most of that near r = "
                f"{grid.edges[cell : cell + 2].mean():.3g}; use more cells there",
            )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self.doubts:
            self.doubts[kind] = message
            warnings.warn(self.label + message, CldfemWarning, stacklevel=5)


class _Checked:
    """A user's term, whose mistakes are named."""

    def __init__(self, term: Any, grid: SizeGrid) -> None:
        self._term, self._size = term, grid.size
        self.jacobian, self.frequency = term.jacobian, term.frequency

    def rate(self, t: float, psi: Floats) -> Floats:
        rate = np.asarray(self._term.rate(t, psi.copy()), dtype=float)
        if rate.shape not in ((self._size,), (self._size + COUNTERS,)):
            raise InputError(f"{type(self._term).__name__}.rate must give a value for each of psi")
        if not np.isfinite(rate).all():
            raise InputError(f"{type(self._term).__name__}.rate is not finite at time {t:g}")
        return rate


class System:
    """Populations on one grid, followed by ``scalars`` more unknowns. No method communicates.

    Attributes:
        rates: The coefficients of the terms.
        blocks: Where each population's PSD and counters are in the whole state.
        simple: Whether there are only growth and nucleation, at known rates. A stable step is then
            an accurate one, and the equations are linear.
    """

    def __init__(self, populations: Sequence[Population], rates: Sequence[Rate], scalars: int = 0):
        self.populations, self.rates, self.scalars = populations, rates, scalars
        self.nodes = populations[0].grid.size
        stride = self.nodes + COUNTERS
        self.blocks = [slice(i * stride, (i + 1) * stride) for i in range(len(populations))]
        self.psds = [slice(block.start, block.start + self.nodes) for block in self.blocks]
        self.size = len(populations) * stride + scalars
        coupled = scalars or any(rate.coupled for rate in rates)
        self.simple = not coupled and all(population.simple for population in populations)

    def rate(self, t: float, y: Floats) -> Floats:
        """Return dy/dt."""
        if self.size == self.nodes + COUNTERS:
            return self.populations[0].rate(t, y[: self.nodes])
        out = np.zeros(self.size)
        for population, psd, block in zip(self.populations, self.psds, self.blocks, strict=True):
            out[block] = population.rate(t, y[psd])
        return out

    def jacobian(self, t: float, y: Floats) -> sparse.csr_matrix:
        """Return the derivative of ``rate``."""
        parts = [p.jacobian(t, y[psd]) for p, psd in zip(self.populations, self.psds, strict=True)]
        jacobian = parts[0] if len(parts) == 1 else sparse.block_diag(parts, format="csr")
        jacobian.resize(self.size, self.size)
        return jacobian

    def frequency(self, t: float, y: Floats) -> float:
        """Return about the spectral radius of the Jacobian."""
        highest = 0.0
        for population, psd in zip(self.populations, self.psds, strict=True):
            highest = max(sum([term.frequency(t, y[psd]) for term in population.terms]), highest)
        return highest

    def amounts(self, y: Floats) -> Floats:
        """Return each population's number and volume, against which errors are measured."""
        psds = y[: self.blocks[-1].stop].reshape(len(self.blocks), -1)[:, : self.nodes]
        return self.populations[0].amounts(psds)

    def scale(self, y: Floats, amounts: Floats) -> Floats:
        """Return the size of each unknown; the counters have no bearing on the steps."""
        scale = np.full(self.size, IGNORED)
        for population, psd, amount in zip(self.populations, self.psds, amounts, strict=True):
            scale[psd] = population.scale(amount)
        return scale
