"""One form of crystal in a crystalliser, and the conditions that its rates see."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from cldfem.balance.breakage import Daughters
from cldfem.balance.grid import SizeGrid
from cldfem.balance.state import Seeds
from cldfem.balance.terms import Term
from cldfem.errors import InputError
from cldfem.kernels import Kernel


@dataclass(frozen=True)
class Crystals:
    """One shape or polymorph in a ``Crystalliser``. Amounts are per unit mass of solvent.

    A rate is given as for ``PopulationBalance``, but a function takes the conditions ``x`` in place
    of the time: ``(x)``, ``(x, r)`` or ``(x, r1, r2)``. They are ``x.t``, the temperature ``x.T``,
    the concentration ``x.c``, ``x.S`` = c / solubility and ``x.s`` = S - 1, the mass of this solid
    ``x.solid``, and its moments ``x.m0`` to ``x.m3``. Another shape's are ``x["needles"].solid``.

    Args:
        name: What results and other shapes' rates call it.
        kernel: Its habit, which gives its volume and its chords.
        density: The solid's mass per unit of length cubed.
        solubility: A number, rows over time, or a function of the conditions.
        growth: dr/dt >= 0, where s > 0. Without a solubility it has either sign, and always holds.
        dissolution: -dr/dt >= 0, where s < 0.
        gamma: Both of those are multiplied by 1 + gamma r.
        nucleation: Crystals born at r_min in unit time, where s > 0: primary plus secondary.
        seeds: The number density at the start.
        seed_number: Scales the seeds to this number.
        seed_mass: Or scales them to this mass.

    The other arguments are those of ``PopulationBalance``.
    """

    name: str
    kernel: Kernel
    _: KW_ONLY
    density: float | None = None
    solubility: Any = None
    growth: Any = None
    dissolution: Any = None
    gamma: float = 0.0
    nucleation: Any = None
    seeds: Seeds | None = None
    seed_number: float | None = None
    seed_mass: float | None = None
    feed: Any = None
    withdrawal: Any = None
    dispersion: Any = None
    agglomeration: Any = None
    breakage: Any = None
    daughters: Daughters = None
    terms: Sequence[Callable[[SizeGrid], Term]] = ()

    def __post_init__(self) -> None:
        """Refuse what does not go together."""
        needs = {"dissolution": "solubility", "seed_mass": "density", "seed_number": "seeds"}
        for key, other in [*needs.items(), ("seed_mass", "seeds")]:
            if getattr(self, key) is not None and getattr(self, other) is None:
                raise InputError(f"shape {self.name!r}: {key} needs {other}")
        if self.seed_number is not None and self.seed_mass is not None:
            raise InputError(f"shape {self.name!r}: give seed_number or seed_mass, not both")
        for key in ("density", "seed_number", "seed_mass"):
            if (value := getattr(self, key)) is not None and not 0 < value < float("inf"):
                raise InputError(f"shape {self.name!r}: {key} must be positive, not {value}")

    @property
    def unit_mass(self) -> float:
        """A crystal weighs this times r^3; NaN without a density."""
        return (self.density or float("nan")) * self.kernel.volume_factor


def _moment(k: int) -> property:
    def read(self: "Conditions") -> float:
        self.read.add(k)
        return max(self.moments[k], 0.0)

    return property(read, doc=f"The integral of r^{k} psi.")


class Conditions:
    """What one shape's rates may depend on, at a trial time and state. See ``Crystals``.

    Attributes:
        read: Which moments a rate has asked for, so that the Jacobian may leave out the others.
    """

    t: float
    T: float
    c: float
    S: float
    s: float
    m0, m1, m2, m3 = (_moment(k) for k in range(4))

    def __init__(self, crystals: Crystals, shapes: Mapping[str, "Conditions"]) -> None:
        self._crystals, self._shapes, self._unit_mass = crystals, shapes, crystals.unit_mass
        self.moments = [0.0] * 4
        self.read: set[int] = set()

    @property
    def solid(self) -> float:
        """The mass of this shape's crystals."""
        if self._crystals.density is None:
            raise AttributeError
        return self._unit_mass * self.m3  # type: ignore[no-any-return]

    def __getitem__(self, name: str) -> "Conditions":
        if name not in self._shapes:
            raise InputError(
                f"there is no shape {name!r}; the shapes are {', '.join(self._shapes)}"
            )
        return self._shapes[name]

    def __getattr__(self, name: str) -> float:
        needs = {"T": "temperature", "c": "concentration", "solid": "density"}
        if need := (needs | {"S": "solubility", "s": "solubility"}).get(name):
            raise InputError(
                f"a rate reads {name} of {self._crystals.name!r}, which needs a {need}"
            )
        raise AttributeError(f"the conditions are t, T, c, S, s, solid and m0 to m3, not {name}")
