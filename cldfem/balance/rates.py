"""The coefficients of a population balance's terms, in the forms that users give them."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type

from cldfem._types import Floats
from cldfem.balance.growth import GrowthLaw
from cldfem.balance.state import Cells, shared_space
from cldfem.balance.terms import Value
from cldfem.errors import InputError
from cldfem.parallel import collective

_REMEMBERED = 16  # more than the times at which one step looks at a rate
_SIZES = {"r", "r1", "radius"}


class Rate:
    """A coefficient as a function of time, whose values are floats or arrays at ``radii``.

    Construction and ``refresh`` are collective. Calls are not, and give the same on every rank.

    Args:
        law: What the user gave.
        name: What messages call it.
        cells: The mesh.
        radii: The arrays that a function takes after the time: none, r, or r1 and r2.
        reference: Where those lie in a cell, if the law may be a field on the mesh.
        signed: Whether it may be negative.
        state: Gives what a function takes first, in place of the time.
        timeless: Whether a function may take the radii alone.

    Attributes:
        knots: The times of a table's rows.
        opaque: Whether it is a Python function of time, which may do anything between two times.
        coupled: Whether it is a function of the state.
    """

    def __init__(
        self,
        law: Any,
        name: str,
        cells: Cells,
        radii: tuple[Floats, ...] = (),
        reference: Floats | None = None,
        *,
        signed: bool = False,
        state: Callable[[], Any] | None = None,
        timeless: bool = True,
    ) -> None:
        self.name, self._cells, self._radii, self._signed = name, cells, radii, signed
        self._known: dict[float, Value] = {}
        self.knots: Floats = np.empty(0)
        self.opaque = self.coupled = self._field = False
        self._evaluate: Callable[[float], Any]
        self._interpolate: Callable[[], None] = lambda: None
        if isinstance(law, ufl.core.expr.Expr):
            self._from_ufl(law, reference)
            return
        with collective(cells.comm):
            if callable(law):
                self._from_callable(law, state, timeless)
            else:
                self._from_table(law)

    def refresh(self) -> None:
        """Forget every value, since the user's state may have changed."""
        self._known.clear()
        self._interpolate()

    def __call__(self, t: float) -> Value:
        if self.coupled:
            return self._checked(t)
        key = t if self.opaque or len(self.knots) else 0.0
        if (value := self._known.get(key)) is None:
            if len(self._known) == _REMEMBERED:
                del self._known[next(iter(self._known))]
            value = self._known[key] = self._checked(t)
        return value

    def _checked(self, t: float) -> Value:
        result = self._evaluate(t)
        value: Any = float(result) if isinstance(result, float) else self._as_value(result)
        least, most = (value, value) if isinstance(value, float) else (value.min(), value.max())
        if not -math.inf < least <= most < math.inf:
            raise InputError(f"{self.name} is not a finite real number at time {t:g}")
        if least < 0 and not self._signed:
            raise InputError(f"{self.name} is negative at time {t:g}: {least:g}")
        return value  # type: ignore[no-any-return]

    def _as_value(self, result: Any) -> Value:
        if isinstance(result, ufl.core.expr.Expr):
            raise InputError(f"give a UFL expression as {self.name} itself, not by a function")
        value = np.asarray(result)
        if value.dtype.kind not in "fiub":
            return math.nan
        if value.size == 1:
            return float(value.item())
        if not self._field or value.shape != self._radii[0].shape:
            raise InputError(f"{self.name} must give one value, or one for each radius in r")
        return value.astype(float)

    def _from_table(self, law: Any) -> None:
        try:
            table = GrowthLaw(law)
        except InputError as error:
            raise InputError(str(error).replace("growth", self.name)) from None
        self._evaluate = lambda t: float(table.rate(t))
        self.opaque = len(table.knots) == 0
        if len(table.knots) > 1:
            self.knots = knots = table.knots.copy()
            values = table.rate(knots)
            self._evaluate = lambda t: np.interp(t, knots, values)

    def _from_callable(
        self, law: Callable, state: Callable[[], Any] | None, timeless: bool
    ) -> None:
        names, radii = _required_arguments(law), self._radii
        first = "state" if state else "t"
        # In a crystalliser the first argument is the state, unless it is named as a radius.
        sizes_only = bool(names) and (
            names[0] in _SIZES if state or not timeless else names[0] not in ("t", "time")
        )
        if timeless and sizes_only and len(names) == len(radii):
            self._field, self._evaluate = True, lambda t: law(*map(np.copy, radii))
            return
        if len(names) not in (1, 1 + len(radii)) or names[0] in _SIZES:
            sizes = ("", "r", "r1, r2")[len(radii)]
            forms = [
                first,
                *[f"{first}, {sizes}"] * bool(radii),
                *[sizes] * (timeless and bool(radii)),
            ]
            raise InputError(f"a function for {self.name} takes ({') or ('.join(forms)})")
        self._field = len(names) > 1
        radii = radii if self._field else ()
        if state:
            for radius in radii:
                radius.flags.writeable = False
            self.coupled, self._evaluate = True, lambda t: law(state(), *radii)
        else:
            self.opaque, self._evaluate = True, lambda t: law(t, *map(np.copy, radii))

    def _from_ufl(self, law: Any, reference: Floats | None) -> None:
        cells, mesh = self._cells, self._cells.V.mesh
        constants = extract_constants(law)
        places = [*extract_coefficients(law), *extract_type(law, ufl.classes.GeometricQuantity)]
        with collective(cells.comm):
            if law.ufl_shape != () or ufl.algorithms.extract_arguments(law):
                raise InputError(f"{self.name} must be a scalar, without test or trial functions")
            if any(place.ufl_domains() != (mesh.ufl_domain(),) for place in places):
                raise InputError(
                    f"{self.name} holds a function or coordinate of another mesh; "
                    "pass that part of the state through a fem.Constant"
                )
        if not places:
            self._evaluate = lambda t: of_constants(law, constants)
            return
        if reference is None:
            raise InputError(f"a UFL expression for {self.name} may hold only constants")
        # The user's constants may belong to the mesh of their vessel, and a form has one mesh.
        copies = {c: fem.Constant(mesh, np.array(c.value, dtype=float)) for c in constants}
        function = fem.Function(shared_space(mesh, ("DG", cells.grid.degree + 1)))
        points = np.array(function.function_space.element.basix_element.points)
        expression = fem.Expression(ufl.replace(law, copies), points)
        values = np.empty_like(self._radii[0])

        def interpolate() -> None:
            for constant, copy in copies.items():
                copy.value = constant.value
            function.interpolate(expression)
            values[:] = cells.read(function, reference)[: len(values)]

        self._interpolate, self._evaluate, self._field = interpolate, lambda t: values, True


def refresh_alike(rates: Sequence[Rate], t: float, comm: MPI.Comm) -> None:
    """Refresh rates, and refuse one that differs between the ranks at a time. Collective."""
    for rate in rates:
        rate.refresh()
    if comm.size > 1:
        with collective(comm):
            sums = {r.name: float(np.abs(r(t)).sum()) for r in rates if not r.coupled}
        first, *others = comm.allgather(sums)
        for name, value in first.items():
            if not all(math.isclose(other[name], value) for other in others):
                raise InputError(f"{name} differs between the ranks at time {t:g}")


def of_constants(law: Any, constants: list[Any]) -> Any:
    """Evaluate an expression of constants alone, which needs no compiler."""
    if isinstance(law, fem.Constant):
        return law.value.item()
    try:
        return law((), {constant: constant.value.tolist() for constant in constants})
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


def _required_arguments(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a function written in C
        return ["t"]
    positional = [p for p in parameters if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    return [p.name for p in positional if p.default is p.empty] or [p.name for p in positional[:1]]
