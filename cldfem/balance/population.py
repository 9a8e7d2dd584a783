"""The population balance of one shape."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
from dolfinx import fem

from cldfem._petsc import Owner, check_alive
from cldfem._types import Floats
from cldfem.balance.breakage import Daughters
from cldfem.balance.grid import COUNTED, COUNTERS, SizeGrid
from cldfem.balance.state import Cells, Seeds
from cldfem.balance.stepper import Stepper
from cldfem.balance.system import Population, System, rate_of
from cldfem.balance.terms import Term
from cldfem.psd import spaces

_JUDGE_STEPS = 16
_SIGNED = 0.01  # a density whose negative part is a larger share is meant to have one
_UNCOUNTED = np.zeros(COUNTERS)


class PopulationBalance(Owner):
    """d(psi)/dt + d(G psi)/dr = the other terms, with the inflow G psi = R at r_min.

    DG of the degree of ``V``, advanced by one PETSc TS in as many sub-steps as it needs. For
    several shapes in one solution, see ``Crystalliser``. Construction and all methods are
    collective on the mesh's ranks.

    A rate is a number; rows of (time, rate), linear in between and level beyond; a function ``(t)``
    or ``(t, r)``, with r an array; or a ``fem.Constant``, ``fem.Function`` or UFL expression, which
    is read anew at each call of ``step`` or ``advance`` and held during it. Apart from growth and
    nucleation, a rate may also be a function ``(r)``.

    Args:
        V: A Lagrange or DG space on a 1D mesh of radii.
        growth: G = dr/dt. Where it is negative, crystals dissolve, and they vanish at r_min.
        nucleation: R >= 0, the crystals that are born at r_min in unit time.
        seeds: The density at the start: a function on the mesh, or a function of an array of radii.
        time: The time at the start.
        residence_time: tau, of a continuous tank. It adds (feed - psi) / tau.
        feed: The density in its feed, given as a rate is. By default the feed is clear.
        withdrawal: k, which adds -k psi: fines removal, say, or classified product.
        dispersion: D, which adds d/dr (D d(psi)/dr).
        agglomeration: The kernel beta, with ``r1, r2`` for ``r``, and r1 >= r2. Volumes add.
        breakage: The share of the crystals that break in unit time.
        daughters: A function ``(r, parent)``, one crystal's fragments per unit of their radius;
            or their shares of its volume, as ``[0.5, 0.5]``. By default two, uniform in volume.
        terms: Your own: each is called with the ``SizeGrid``, and returns a ``Term``.
        nonnegative: Whether ``psd`` is kept from rippling below zero, with its number and mass
            unchanged. It is not if you give a density that is plainly negative somewhere.
        petsc_options: Options for the TS, without its prefix ``cldfem_balance_``. A time step
            caps the sub-step, and for an implicit ``ts_type`` takes the place of the stable one.

    Attributes:
        psd: The number density, always the same ``fem.Function`` in ``V``. It may be changed
            between steps. For a continuous ``V`` it is the L2 projection of the DG solution.
        time: The time of ``psd``.
        born: The number of crystals that have nucleated so far.
        dissolved: The number that have left through r_min.
        escaped: The number that have left through r_max.
        fed: The number that the feed has brought.
        withdrawn: The number that have left with the product, or by ``withdrawal``.
        stepper: What takes the sub-steps.
        ts: The ``PETSc.TS``, to monitor or to configure. On each rank, its vector has the DG
            values and then three counters; more with terms beyond growth and nucleation.
    """

    _psi: Floats  # the DG solution, of which ``psd`` is the view

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        growth: Any = 0.0,
        nucleation: Any = 0.0,
        seeds: Seeds | None = None,
        time: float = 0.0,
        petsc_options: Mapping[str, Any] | None = None,
        residence_time: float | None = None,
        feed: Any = None,
        withdrawal: Any = None,
        dispersion: Any = None,
        agglomeration: Any = None,
        breakage: Any = None,
        daughters: Daughters = None,
        terms: Sequence[Callable[[SizeGrid], Term]] = (),
        nonnegative: bool = True,
    ) -> None:
        self._cells = cells = Cells(V)
        self.V, self.time, self._nonnegative = V, float(time), nonnegative
        self.comm: MPI.Comm = V.mesh.comm
        self.born = self.dissolved = self.escaped = self.fed = self.withdrawn = 0.0
        given = {"growth": growth, "nucleation": nucleation}
        given = {k: law for k, law in given.items() if not isinstance(law, int | float) or law}
        more = {"feed": feed, "withdrawal": withdrawal, "dispersion": dispersion}
        more |= {"agglomeration": agglomeration, "breakage": breakage}
        given |= {kind: law for kind, law in more.items() if law is not None}
        rates = {k: rate_of(k, law, cells, signed=k == "growth") for k, law in given.items()}
        self._population = Population(cells, rates, residence_time, daughters, terms)
        self._psd = fem.Function(V, name="psd")
        self._judged, self._values = 0, self._psd.x.array[: spaces.owned_size(V)]
        self._take(self._population.seed(seeds, mass=not self._population.simple))
        self._publish()
        system = System([self._population], list(rates.values()))
        self.stepper = self._own(Stepper(system, petsc_options))
        self.ts = self.stepper.ts

    @property
    def psd(self) -> fem.Function:
        """The number density at ``time``."""
        return self._psd

    def moment(self, k: int) -> float:
        """Return the integral of r^k psi dr; times ``kernel.volume_factor``, k = 3 gives volume."""
        self._accept_edits()
        return float(self._cells.grid.moment_weights(k) @ self._psi)

    def step(self, dt: float) -> fem.Function:
        """Advance by ``dt``, however long, and return ``psd``."""
        return self.advance(self.time + dt)

    def advance(self, time: float) -> fem.Function:
        """Advance to ``time`` and return ``psd``. After an error, nothing has changed.

        Warns:
            CldfemWarning: Once, when over 0.1% of the crystals' volume has left through r_max; and
                once, when the cells are too wide for the PSD.
        """
        check_alive(self)
        self.time, stop = self.stepper.agreed(self.time, time)
        if stop == self.time:
            return self.psd
        self._accept_edits()
        state = self.stepper.advance(np.concatenate((self._psi, _UNCOUNTED)), self.time, stop)
        self._psi, self.time = state[:-COUNTERS], stop
        for name, count in zip(COUNTED, state[-COUNTERS:].tolist(), strict=False):
            setattr(self, name, getattr(self, name) + count)
        self._publish()
        # A few sub-steps change little, and a user's loop may call for each of them.
        taken = self.ts.getStepNumber()
        if due := taken <= _JUDGE_STEPS or taken >= self._judged + _JUDGE_STEPS:
            self._judged = taken
        self._population.account(state, stop, judge=due)
        return self.psd

    def _take(self, psi: Floats) -> None:
        grid, self._psi = self._cells.grid, psi
        means = psi.reshape(grid.cells, -1).dot(grid.node_weights)
        whole = np.abs(means).dot(grid.width)
        self._population.signed = bool(whole - means.dot(grid.width) > 2 * _SIGNED * whole)

    def _publish(self) -> None:
        population = self._population
        nonnegative = self._nonnegative and not population.signed
        self._cells.write(self._psi, self._psd, nonnegative=nonnegative, mass=not population.simple)
        self._shown = self._values.tobytes()

    def _accept_edits(self) -> None:
        """Take over what the user has written into ``psd``."""
        now = self._values.tobytes()
        edited = now != self._shown
        if self.comm.allreduce(edited, MPI.LOR) if self.comm.size > 1 else edited:
            self._psd.x.scatter_forward()
            self._take(self._cells.nodal(self._psd))
            self._shown = now
