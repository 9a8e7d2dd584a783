"""One population of crystals in a batch: its name, its kernel and its growth."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cldfem.balance.growth import GrowthLaw
from cldfem.errors import InputError

if TYPE_CHECKING:
    from cldfem.kernels import Kernel


class Shape:
    """Crystals of one shape, which all grow at one rate G(t) > 0 whatever their size.

    Args:
        name: What results and messages call this shape.
        kernel: Its chord kernel, such as ``Spheroid(6.0, sampling="width")``.
        growth: dr/dt: a number, rows of (time, rate) that are linear in between, or a function
            of time.
    """

    def __init__(
        self, name: str, kernel: "Kernel", growth: ArrayLike | Callable[[float], float] | GrowthLaw
    ) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"the name of a shape must be text and not empty, got {name!r}")
        self.name = name
        self.kernel = kernel
        try:
            self.growth = GrowthLaw(growth)
        except InputError as error:
            raise InputError(f"shape {name!r}: {error}") from None
        self._check_positive(self.growth.knots)

    def __repr__(self) -> str:
        return f"Shape({self.name!r}, {self.kernel!r})"

    def _check_positive(self, times: ArrayLike) -> None:
        rates = self.growth.rate(times)
        if np.any(rates <= 0):
            raise InputError(f"shape {self.name!r}: growth must be positive, got {rates.min():g}")


def check_shapes(shapes: Sequence[Shape], times: ArrayLike) -> None:
    """Raise ``InputError`` unless the shapes have distinct names and grow at all ``times``."""
    if not shapes:
        raise InputError("at least one shape is needed")
    names = [shape.name for shape in shapes]
    for shape in shapes:
        if names.count(shape.name) > 1:
            raise InputError(f"the shape name {shape.name!r} is repeated")
        shape.growth.check_covers(times, f"the growth table of shape {shape.name!r}")
        shape._check_positive(times)


def index_of(shapes: Sequence[Shape], name: str) -> int:
    """Return the place of the shape with this name."""
    names = [shape.name for shape in shapes]
    if name not in names:
        raise InputError(f"there is no shape {name!r}; the shapes are {names}")
    return names.index(name)
