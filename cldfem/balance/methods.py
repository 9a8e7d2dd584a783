"""A TS's method, its solvers and its tolerance: the defaults, and what the user made of them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from cldfem._petsc import Options
from cldfem.errors import InputError, SolverError

UNLIMITED = 1e300
_TOLERANCE = 1e-6
_CONTROLLED = {
    "ts_adapt_wnormtype": "infinity",  # which does not depend on the ranks
    "ts_arkimex_fully_implicit": True,
    # PETSc's other orderings permute rows and columns differently here, and its LU does not pivot.
    "pc_factor_mat_ordering_type": "natural",
    "redundant_pc_factor_mat_ordering_type": "natural",
}
_EXPLICIT = ("rk", "ssp", "euler")
_WITH_ESTIMATE = ("2a", "3bs", "5f", "5dp", "5bs", "6vr", "7vr", "8vr", "rosw", "bdf", "arkimex")
# With these methods, DG is unstable at any step from this degree on.
_UNSTABLE_FROM = {"euler": 1, "1fe": 1, "2a": 2, "2b": 2}


class Method:
    """Sets a TS up for equations that are ``simple``, or else need their errors controlled.

    Attributes:
        options: The user's options.
        longest: The user's cap on the step.
        tolerance: The error allowed in a step, relative to the number and volume of the crystals.
        automatic: Whether the user has left the choice of the method to us.
        adaptive: Whether the TS estimates its errors, and proposes its steps.
    """

    def __init__(self, ts: PETSc.TS, simple: bool, user: Mapping[str, Any] | None) -> None:
        self._ts, self._simple = ts, simple
        self.options = Options("cldfem_balance_", {} if simple else _CONTROLLED, user)
        self._given = {**PETSc.Options(self.options.prefix).getAll(), **self.options.user}
        if not simple and "ts_atol" in self._given:
            raise InputError(
                "-ts_atol has no meaning here: errors are measured against the number and the "
                "volume of the crystals. Use -ts_rtol"
            )
        ts.setOptionsPrefix(self.options.prefix)
        self.use(implicit=False)
        # A residual would be lost crystals.
        snes = ts.getSNES()
        snes.setType("ksponly")
        snes.setTolerances(rtol=1e-10, atol=1e-300, stol=1e-12)
        snes.getKSP().setTolerances(rtol=1e-13, atol=1e-300)
        if not simple:
            snes.getKSP().getPC().setType("lu" if ts.getComm().size == 1 else "redundant")
            ts.setTolerances(rtol=_TOLERANCE)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        ts.setMaxSteps(np.iinfo(PETSc.IntType).max)
        ts.setTimeStep(UNLIMITED)
        try:
            with self.options:
                ts.setFromOptions()
        except SolverError as error:
            raise InputError(f"PETSc refuses the population balance's options. {error}") from None
        self.longest = self.last_step = ts.getTimeStep()
        self.tolerance, self.adaptive = _TOLERANCE, False
        self.automatic = not simple and not self._given.keys() & {"ts_type", "ts_rk_type"}

    @property
    def name(self) -> str:
        """PETSc's name for the method."""
        kind = self._ts.getType()
        return str(self._ts.getRKType() if kind == "rk" else kind)

    def use(self, *, implicit: bool) -> None:
        """Take our own explicit or implicit method."""
        self._ts.setType("rosw" if implicit else "rk")
        if not implicit:
            self._ts.setRKType("4" if self._simple else "5dp")
        self._ours = self.name

    def review(self, degree: int) -> None:
        """Take note of what the user has done to the TS since the last solve."""
        ts, name = self._ts, self.name
        if ts.getTimeStep() != self.last_step:
            self.longest = ts.getTimeStep()
        if not self.longest > 0:
            raise InputError(f"the time step must be positive, not {self.longest:g}")
        if degree >= _UNSTABLE_FROM.get(name, math.inf):
            raise InputError(f"the TS method {name} is unstable for degree {degree}")
        if self._simple:
            return
        self.adaptive = name in _WITH_ESTIMATE and self._given.get("ts_adapt_type") != "none"
        self.automatic &= name == self._ours and self.adaptive
        if "snes_type" not in self._given:
            ts.getSNES().setType("ksponly" if name == "rosw" or self.automatic else "newtonls")
        if "ksp_type" not in self._given:
            ksp = ts.getSNES().getKSP()
            ksp.setType("preonly" if ksp.getPC().getType() in ("lu", "redundant") else "gmres")
        ts.setMaxSNESFailures(np.iinfo(PETSc.IntType).max if self.adaptive else 1)
        # The tolerance goes into a vector of absolute ones.
        self.tolerance = ts.getTolerances()[0] or self.tolerance
        ts.setTolerances(rtol=0.0)

    def courant(self) -> float:
        """Return the longest step, times the spectral radius of the Jacobian.

        The classical Runge-Kutta method is stable up to 2.78, and Dormand and Prince's to 3.3.
        """
        explicit = self._ts.getType() in _EXPLICIT
        if not explicit and (self.adaptive or self.longest != UNLIMITED):
            return math.inf
        if self._simple or self.adaptive or self.longest != UNLIMITED:
            return 2.8 if self.adaptive and self.name == "5dp" else 2.0
        return 0.25  # nothing else keeps the error down
