"""The field's coefficients: a factor by place, times a law in time and size."""

import inspect
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before DOLFINx)

# isort: split
import ufl

from cldfem._types import Floats
from cldfem.balance.field.places import Places, meshes_of
from cldfem.balance.state import Cells
from cldfem.balance.system import rate_of
from cldfem.balance.terms import Value
from cldfem.errors import InputError
from cldfem.parallel import collective


def factors(law: Any, name: str, places: Places) -> tuple[Any, Any]:
    """Return a user's law as its factor by place and its law in time and size."""

    def by_place(part: Any) -> bool:
        return isinstance(part, ufl.core.expr.Expr) and places.mesh.ufl_domain() in meshes_of(part)

    if by_place(law):
        return law, 1.0
    if isinstance(law, tuple) and len(law) == 2:
        if callable(law[1]) or isinstance(law[0], ufl.core.expr.Expr):
            return law
    elif takes_place(law):
        raise InputError(
            f"{name} cannot be a Python function of x; give UFL on the vessel's mesh, or a pair "
            "of that and a function of r"
        )
    return 1.0, law


def takes_place(law: Any) -> bool:
    """Say whether a law is a Python function ``(x, r)``."""
    if not callable(law) or isinstance(law, ufl.core.expr.Expr):
        return False
    try:
        names = list(inspect.signature(law).parameters)
    except ValueError:  # a function written in C
        return False
    return len(names) > 1 and names[0] == "x"


class FieldRate:
    """A term's coefficient on a block of places. Construction and ``refresh`` are collective.

    Attributes:
        rate: The law in time and size.
        by_place: The factor at this rank's places.
        largest: Its largest size anywhere.
        block: The factor that calls use: a number, or a column for some places.
    """

    def __init__(self, kind: str, law: Any, places: Places, cells: Cells) -> None:
        self._places = places
        by_place, by_size = factors(law, kind, places)
        signed = kind == "growth"
        self._read = places.reader(by_place, kind, signed=signed)
        with collective(places.comm):
            self.rate = rate_of(kind, by_size, cells, signed=signed, timeless=kind != "nucleation")
        self.block: Value = 1.0

    def refresh(self) -> None:
        """Read the factor anew."""
        self.by_place = self._read()
        self.largest = float(self._places.largest(np.abs(self.by_place).max(initial=0)))

    def __call__(self, t: float) -> Value:
        return self.block * self.rate(t)


def settling_parts(settling: Any, radius: Floats, places: Places) -> tuple[list[Any], Floats]:
    """Return the directions of a settling velocity, and its speed along each, by size."""
    if settling is None:
        return [], np.zeros((len(radius), 0))

    def is_function(law: Any) -> bool:
        return callable(law) and not isinstance(law, ufl.core.expr.Expr)

    if is_function(settling):
        directions, law = list(np.eye(places.dim)), settling
    elif isinstance(settling, tuple) and len(settling) == 2 and is_function(settling[1]):
        directions, law = [settling[0]], settling[1]
    else:
        return [settling], np.ones((len(radius), 1))
    with collective(places.comm):
        found = law(radius.copy())
        try:
            parts = [found] if len(directions) == 1 and np.size(found[0]) == 1 else list(found)
            speeds = np.array([np.broadcast_to(part, radius.shape) for part in parts], dtype=float)
        except (IndexError, TypeError, ValueError):
            speeds = np.full((1, len(radius)), found) if isinstance(found, float) else np.empty(0)
        if speeds.shape != (len(directions), len(radius)):
            raise InputError(
                f"a function for settling gives the {places.dim} component(s) of the velocity at "
                "an array of radii; or give a pair of a vector and a function for its factor"
            )
        if not np.isfinite(speeds).all():
            raise InputError("settling is not finite on the radius mesh")
    used = np.flatnonzero(speeds.any(axis=1))
    return [directions[k] for k in used], speeds[used].T
