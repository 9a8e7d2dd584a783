"""The growth and nucleation rates of a population balance, in the forms that users give them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type

from cldfem._types import Floats
from cldfem.balance.growth import GrowthLaw
from cldfem.balance.state import shared_space
from cldfem.errors import InputError
from cldfem.parallel import collective, sum_over
from cldfem.psd import spaces

Value = float | Floats
_REMEMBERED = 16  # more than the times at which one step looks at a rate


class Nodes:
    """The points at which a rate that depends on r is taken: the nodes of a DG space.

    Attributes:
        space: That space.
        radius: The radius of each node that this rank owns.
        width: The width of the node's cell.
        side: Where the node lies in its cell, from -1 at the lower end to 1 at the upper.
        smallest: The width of the narrowest cell on any rank.
        range: r_min and r_max.
    """

    def __init__(self, mesh: Any, degree: int) -> None:
        self.comm: MPI.Comm = mesh.comm
        self.space = shared_space(mesh, ("DG", degree))
        self.points = np.array(self.space.element.basix_element.points)
        x = self.points[:, 0]
        ends, dofs = spaces.owned_cells(self.space)
        self.radius, self.width, self.side = np.empty((3, dofs.size))
        self.radius[dofs] = ends[:, :1] * (1 - x) + ends[:, 1:] * x
        self.width[dofs] = np.abs(np.diff(ends))
        self.side[dofs] = np.sign(np.diff(ends)) * (2 * x - 1)
        self.smallest = -self.largest(-self.width)
        self.range = (-self.largest(-self.radius), self.largest(self.radius))
        if not self.smallest > 0:
            raise InputError("the radius mesh has a cell of no width")

    def largest(self, value: Value) -> float:
        """Return a number itself, and of nodal values the largest on any rank. Collective."""
        if isinstance(value, float):
            return value
        return float(self.comm.allreduce(value.max(initial=-np.inf), MPI.MAX))

    def at_inlet(self, value: Value) -> float:
        """Return the value at r_min. Collective."""
        if isinstance(value, float):
            return value
        return float(sum_over(self.comm, value[self.radius == self.range[0]].sum()))


class Rate:
    """A rate as a function of time, whose values are floats or arrays over the nodes.

    Construction and calls are collective.

    Attributes:
        knots: The times of a table's rows.
        opaque: Whether it is a Python function, which may do anything between two times.
    """

    def __init__(self, law: Any, nodes: Nodes, name: str) -> None:
        self._nodes, self._name = nodes, name
        self._known: dict[float, Value] = {}
        self.knots: Floats = np.empty(0)
        self.opaque = False
        self._evaluate: Callable[[float], Any]
        self._field = False
        if isinstance(law, ufl.core.expr.Expr):
            self._from_ufl(law)
            return
        with collective(nodes.comm):
            if callable(law):
                self._from_callable(law)
            else:
                self._from_table(law)

    def refresh(self) -> None:
        """Forget every value, since the user's state may have changed."""
        self._known.clear()

    def __call__(self, t: float) -> Value:
        if len(self.knots):
            return float(self._evaluate(t))
        key = t if self.opaque else 0.0
        if key not in self._known:
            if len(self._known) == _REMEMBERED:
                del self._known[next(iter(self._known))]
            self._known[key] = self._checked(t)
        return self._known[key]

    def _checked(self, t: float) -> Value:
        comm, shape = self._nodes.comm, self._nodes.radius.shape if self._field else ()
        with collective(comm):
            result = self._evaluate(t)
            if isinstance(result, ufl.core.expr.Expr):
                raise InputError(f"give a UFL expression as {self._name} itself, not by a function")
            value = np.asarray(result)
            if value.dtype.kind not in "fiu" or not np.isfinite(value).all():
                raise InputError(f"{self._name} is not a finite real number at time {t:g}")
            if value.shape != shape and value.size != 1:
                raise InputError(f"{self._name} must give one value, or one for each radius in r")
        if self._field:
            return np.array(np.broadcast_to(value, shape), dtype=float)
        everywhere = comm.allgather(float(value.item()))
        # Ranks that disagreed would take different numbers of steps, and wait for ever.
        if max(everywhere) - min(everywhere) > 1e-9 * abs(everywhere[0]):
            raise InputError(f"{self._name} differs between the ranks at time {t:g}")
        return float(everywhere[0])

    def _from_table(self, law: Any) -> None:
        try:
            table = GrowthLaw(law)
        except InputError as error:
            raise InputError(str(error).replace("growth", self._name)) from None
        self._evaluate = table.rate
        self.opaque = len(table.knots) == 0
        if len(table.knots) > 1:
            self.knots = table.knots

    def _from_callable(self, law: Callable[..., Any]) -> None:
        names = _required_arguments(law)
        if len(names) not in (1, 2) or names[0] in ("r", "radius"):
            raise InputError(f"a function for {self._name} takes (t) or (t, r)")
        self.opaque, self._field = True, len(names) == 2
        radius = self._nodes.radius
        self._evaluate = (lambda t: law(t, radius.copy())) if self._field else law

    def _from_ufl(self, law: Any) -> None:
        mesh = self._nodes.space.mesh
        constants = extract_constants(law)
        places = [*extract_coefficients(law), *extract_type(law, ufl.classes.GeometricQuantity)]
        with collective(self._nodes.comm):
            if law.ufl_shape != () or ufl.algorithms.extract_arguments(law):
                raise InputError(f"{self._name} must be a scalar, without test or trial functions")
            if any(place.ufl_domains() != (mesh.ufl_domain(),) for place in places):
                raise InputError(
                    f"{self._name} holds a function or coordinate of another mesh; "
                    "pass that part of the state through a fem.Constant"
                )
        if not places:
            self._evaluate = lambda t: _of_constants(law, constants)
            return
        # The user's constants may belong to the mesh of their vessel, and a form has one mesh.
        copies = {c: fem.Constant(mesh, np.array(c.value, dtype=float)) for c in constants}
        expression = fem.Expression(ufl.replace(law, copies), self._nodes.points)
        function = fem.Function(self._nodes.space)

        def interpolate(t: float) -> Floats:
            for constant, copy in copies.items():
                copy.value = constant.value
            function.interpolate(expression)
            return np.asarray(function.x.array[: len(self._nodes.radius)])

        self._evaluate, self._field = interpolate, True


def _of_constants(law: Any, constants: list[Any]) -> Any:
    """Evaluate an expression of constants alone, which needs no compiler."""
    if isinstance(law, fem.Constant):
        return law.value
    try:
        return law((), {constant: constant.value.tolist() for constant in constants})
    except (ArithmeticError, ValueError):
        return np.nan


def _required_arguments(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a function written in C
        return ["t"]
    positional = [p for p in parameters if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    return [p.name for p in positional if p.default is p.empty] or [p.name for p in positional[:1]]
