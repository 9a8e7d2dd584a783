"""A well-mixed crystalliser: several shapes and their solute, in one TS."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

# isort: split
from dolfinx import fem

from cldfem._petsc import Owner, check_alive
from cldfem._types import Floats
from cldfem.balance import grid
from cldfem.balance.crystals import Crystals
from cldfem.balance.solution import CLEAR, REMOVED, SOLUTE, SUPPLIED, Solution
from cldfem.balance.state import Cells
from cldfem.balance.stepper import Stepper
from cldfem.errors import InputError, SolverError
from cldfem.kernels import Optics
from cldfem.parallel import collective
from cldfem.probe.operator import ChordOperator

_BROKEN = 1e-5  # an imbalance that no sound run has
_GONE = 1e-10  # of the most that there was: what is left is rounding, and has no sizes


class Crystalliser(Owner):
    """Crystals of several shapes in one solution, batch or continuous, with a virtual probe.

    The PSDs and the concentration advance together in one PETSc TS, with no splitting. Amounts are
    per unit mass of solvent, in any consistent units. Construction and all methods are collective.

    Args:
        V: A Lagrange or DG space on a 1D mesh of radii, which the shapes share.
        crystals: Each shape with its kinetics.
        temperature: A number, rows of (time, temperature) such as a process log, or a function of
            time. It may be set anew between steps.
        concentration: Of the solute at the start. Without it there is no solute balance.
        residence_time: Makes it a continuous tank of constant content.
        feed_concentration: Of that tank's feed: a number, rows, or a function of time.
        time: The time at the start.
        edges: The channels of the virtual probe.
        optics: Its optics.
        nonnegative: As for ``PopulationBalance``.
        steps: A list, which is filled with the sub-steps. A crystalliser that is given a filled one
            takes the same steps, unchecked, so that its results are smooth in the kinetics.
        petsc_options: Options for the TS, without its prefix ``cldfem_balance_``.

    Attributes:
        time: The present time.
        ts: The ``PETSc.TS``, to monitor or to configure.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        crystals: Crystals | Sequence[Crystals],
        *,
        temperature: Any = None,
        concentration: float | None = None,
        residence_time: float | None = None,
        feed_concentration: Any = None,
        time: float = 0.0,
        edges: ArrayLike | None = None,
        optics: Optics | None = None,
        nonnegative: bool = True,
        steps: list[tuple[float, bool]] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._cells = cells = Cells(V)
        self.V, self.time, self._nonnegative = V, float(time), nonnegative
        self.comm: MPI.Comm = cells.comm
        self.crystals = (crystals,) if isinstance(crystals, Crystals) else tuple(crystals)
        _check(self.crystals, concentration, residence_time, feed_concentration)
        self._index = {shape.name: i for i, shape in enumerate(self.crystals)}
        self._solute = concentration is not None
        self._system = system = Solution(
            cells, self.crystals, self._solute, residence_time, feed_concentration
        )
        if temperature is not None:
            self.temperature = temperature
        self._state: Floats = np.zeros(system.size)
        for i, psd in enumerate(system.psds):
            self._state[psd] = self._seeds(i)
        if concentration is not None:
            self._state[[SOLUTE, CLEAR]] = concentration
            self._content = concentration + sum(map(self.solid, self._index))
        self._psds = [fem.Function(V, name=shape.name) for shape in self.crystals]
        self._shown: set[int] = set()
        try:
            self._stepper = self._own(Stepper(system, petsc_options, steps))
            self._probes = [
                self._own(ChordOperator(V, shape.kernel, edges, optics=optics))
                for shape in self.crystals
                if edges is not None
            ]
        except Exception:
            self.destroy()
            raise
        self.ts = self._stepper.ts

    def step(self, dt: float) -> None:
        """Advance by ``dt``, however long."""
        self.advance(self.time + dt)

    def advance(self, time: float) -> None:
        """Advance to ``time``. After an error, nothing has changed.

        Warns:
            CldfemWarning: Once for a shape that outgrows the mesh, or for which it is too coarse.
        """
        check_alive(self)
        self.time, stop = self._stepper.agreed(self.time, time)
        if stop > self.time:
            state = self._stepper.advance(self._state, self.time, stop)
            # A user's term need not count what it takes.
            checked = self._solute and not any(shape.terms for shape in self.crystals)
            if checked and not abs(imbalance := self._imbalance(state)) < _BROKEN:
                raise SolverError(
                    f"solute plus solid is off by {imbalance:.2g} at time {stop:g}: "
                    "check the units of the rates"
                )
            self._state, self.time = state, stop
            self._shown.clear()
        for population, block in zip(self._system.populations, self._system.blocks, strict=True):
            population.account(self._state[block], stop)

    def run(
        self, times: ArrayLike, controller: Callable[["Crystalliser"], float | None] | None = None
    ) -> dict[str, Any]:
        """Advance through ``times``, and return the ``readings`` at them, as arrays.

        With a probe there are also its expected ``counts``, by time and channel.

        Args:
            times: Ascending, from the present on.
            controller: Is called with the crystalliser at each time but the last. It returns the
                temperature to reach, on a straight line, by the next time; or None to go on.
        """
        frames, times = [], np.asarray(times, dtype=float).ravel().tolist()
        for now, then in zip(times, [*times[1:], None], strict=False):
            self.advance(now)
            frames.append(self.readings() | ({"counts": self.counts()} if self._probes else {}))
            if controller and then is not None and (target := controller(self)) is not None:
                start = frames[-1]["temperature"]
                self.temperature = target if math.isnan(start) else [[now, start], [then, target]]
        return _stacked(frames) if frames else {}

    @property
    def temperature(self) -> float:
        """The present temperature, or NaN. Set it to a number or a programme."""
        return self._system.temperature(self.time)

    @temperature.setter
    def temperature(self, law: Any) -> None:
        self._system.set_temperature(law)

    @property
    def concentration(self) -> float:
        """The present concentration, or NaN."""
        return float(self._state[SOLUTE]) if self._solute else math.nan

    def psd(self, name: str) -> fem.Function:
        """Return a shape's number density: always the same function, which this call updates."""
        i = self._find(name)
        if i not in self._shown:
            psi, mass = self._state[self._system.psds[i]], not self._system.simple
            population = self._system.populations[i]
            if self._nonnegative and (population.amounts(psi) < _GONE * population.most).all():
                psi = np.zeros_like(psi)
            self._cells.write(psi, self._psds[i], nonnegative=self._nonnegative, mass=mass)
            self._shown.add(i)
        return self._psds[i]

    def moment(self, name: str, k: int) -> float:
        """Return the integral of r^k psi dr for a shape."""
        psi = self._state[self._system.psds[self._find(name)]]
        return float(self._cells.grid.moment_weights(k) @ psi)

    def solid(self, name: str) -> float:
        """Return the mass of a shape's crystals, or NaN if it has no density."""
        return self.crystals[self._find(name)].unit_mass * self.moment(name, 3)

    def counts(self, name: str | None = None) -> Floats:
        """Return the counts that the probe expects in each channel, from one shape or from all."""
        check_alive(self)
        if not self._probes:
            raise InputError("this crystalliser has no probe; give it edges")
        names = self._index if name is None else [name]
        return np.sum([self._probes[self._find(n)].apply(self.psd(n)) for n in names], axis=0)

    def readings(self) -> dict[str, Any]:
        """Return the present state in numbers; what the crystalliser lacks is NaN.

        ``time``, ``temperature`` and ``concentration``; ``yield``, the share by which the
        concentration is below what it would be if nothing crystallised; and ``imbalance``, the
        solute and solid that are unaccounted for, as a share of all that there has been.

        By the shape's name: ``supersaturation``, ``solid``, ``number``, the rate of ``nucleation``,
        the numbers so far ``born``, ``dissolved``, ``escaped``, ``fed`` and ``withdrawn``, and as
        ``lost`` the share of the volume that has escaped through r_max.
        """
        system, y = self._system, self._state
        for rate in system.rates:
            rate.refresh()
        with collective(self.comm):
            system.look(self.time, y)
            births = [law(self.time) if law else 0.0 for law in system.nucleations]
        counters = np.array([population.counters for population in system.populations])
        by_shape = {
            "supersaturation": [vars(x).get("s", math.nan) for x in system.conditions.values()],
            "solid": [self.solid(name) for name in self._index],
            "number": [self.moment(name, 0) for name in self._index],
            "nucleation": births,
            "lost": [p.lost(y[s]) for p, s in zip(system.populations, system.psds, strict=True)],
        } | dict(zip(grid.COUNTED, counters.T.tolist(), strict=False))
        gained = imbalance = math.nan
        if self._solute:
            imbalance = self._imbalance(y)
            gained = 1 - y[SOLUTE] / y[CLEAR] if y[CLEAR] else math.nan
        return {
            "time": self.time,
            "temperature": self.temperature,
            "concentration": self.concentration,
            "yield": float(gained),
            "imbalance": float(imbalance),
        } | {key: dict(zip(self._index, row, strict=True)) for key, row in by_shape.items()}

    def doubts(self, name: str) -> dict[str, str]:
        """Return why a shape's PSD is doubtful, if this is its last time.

        The keys are ``loss`` and ``coarse``, for the warnings so far. Here the first nuclei are
        judged too, which fill less than a cell on any mesh and so get no warning on the way.
        """
        i = self._find(name)
        population = self._system.populations[i]
        population.judge(self._state[self._system.psds[i]], self.time)
        return dict(population.doubts)

    def snapshot(self) -> dict[str, Floats]:
        """Return arrays from which ``restore`` goes on, on any number of ranks."""
        populations = self._system.populations
        return {
            "time": np.array(self.time),
            "state": self._state.copy(),
            "counters": np.array([np.append(p.counters, p.most) for p in populations]),
            "steps": self._stepper.memory,
            "doubts": np.array([json.dumps(p.doubts) for p in populations]),
        }

    def restore(self, snapshot: Mapping[str, Floats]) -> None:
        """Go to the ``snapshot`` of a crystalliser that was made with the same arguments."""
        if snapshot["state"].shape != self._state.shape:
            raise InputError("the snapshot is of a crystalliser with other shapes or cells")
        self.time, self._state = float(snapshot["time"]), snapshot["state"].copy()
        self._stepper.memory = snapshot["steps"]
        for i, population in enumerate(self._system.populations):
            totals = snapshot["counters"][i].copy()
            population.counters, population.most = np.split(totals, [grid.COUNTERS])
            population.doubts = json.loads(snapshot["doubts"][i])
        self._shown.clear()

    def _imbalance(self, y: Floats) -> float:
        system, cubes = self._system, self._cells.grid.moment_weights(3)
        parts = zip(system.populations, system.psds, strict=True)
        totals = [
            [*(p.counters + y[s.stop : s.stop + grid.COUNTERS]), y[s] @ cubes] for p, s in parts
        ]
        masses = system.unit_mass @ totals
        supplied = self._content + y[SUPPLIED] + masses[grid.FED_R3]
        left = y[REMOVED] + masses[grid.ESCAPED_R3] + masses[grid.WITHDRAWN_R3]
        return float((y[SOLUTE] + masses[-1] + left - supplied) / (supplied or 1.0))

    def _find(self, name: str) -> int:
        if name not in self._index:
            raise InputError(f"there is no shape {name!r}; the shapes are {', '.join(self._index)}")
        return self._index[name]

    def _seeds(self, i: int) -> Floats:
        shape, population = self.crystals[i], self._system.populations[i]
        psi = population.seed(shape.seeds, mass=not self._system.simple)
        wanted = shape.seed_number or shape.seed_mass
        if wanted is None:
            return psi
        number, cubes = population.amounts(psi)
        if not number:
            raise InputError(f"shape {shape.name!r}: no seeds lie within the radius mesh")
        return psi * wanted / (number if shape.seed_number else shape.unit_mass * cubes)


def _check(crystals: Sequence[Crystals], concentration: Any, tau: Any, feed: Any) -> None:
    if not crystals or not all(isinstance(shape, Crystals) for shape in crystals):
        raise InputError("a crystalliser needs one or more Crystals")
    if len({shape.name for shape in crystals}) < len(crystals):
        raise InputError("give each of the crystals a name of its own")
    if concentration is not None and not 0 <= concentration < math.inf:
        raise InputError(f"concentration must be a number from 0 up, not {concentration}")
    if (feed is not None) != (concentration is not None and tau is not None):
        raise InputError(
            "feed_concentration goes with both concentration and residence_time, and they with it"
        )
    for shape in crystals:
        if concentration is not None and shape.density is None:
            raise InputError(f"shape {shape.name!r} needs a density, for the solute balance")
        if concentration is None and shape.solubility is not None:
            raise InputError(f"shape {shape.name!r} has a solubility, so give a concentration")


def _stacked(frames: Sequence[Any]) -> Any:
    if isinstance(frames[0], dict):
        return {key: _stacked([frame[key] for frame in frames]) for key in frames[0]}
    return np.array(frames)
