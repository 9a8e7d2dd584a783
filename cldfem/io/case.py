"""The case file: the radius range, the sampling, and each shape's habit and growth rate."""

import hashlib
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cldfem.errors import CldfemWarning, InputError
from cldfem.io.habit import FORMS, read_habit
from cldfem.io.probe import read_probe
from cldfem.io.text import read_text
from cldfem.io.toml import Section, is_number, parse
from cldfem.kernels import Optics, Spheroid
from cldfem.kernels.habit import Habit, label
from cldfem.kernels.spheroid import ETA_RANGE

Source: TypeAlias = str | Path | Mapping[str, Any]  # a case file, or its keys

_TABLES = ("shape", "simulate", "parameters", "solution", "data")
_CASE_KEYS = ("radius_um", "sampling", "probe", *_TABLES)
_BEYOND_GROWTH = (
    *("agglomeration_per_s", "breakage_per_s", "dispersion_um2_per_s", "withdrawal_per_s", "feed"),
)
_SHAPE_KEYS = (
    *("name", "eta", "habit", "growth_um_per_s", "growth_gamma_per_um", "seeds"),
    *("nucleation_per_s", "density_kg_per_m3", "solubility", "dissolution_um_per_s", "daughters"),
    *_BEYOND_GROWTH,
)
_SOLUTION_KEYS = ("temperature_c", "concentration", "residence_time_s", "feed_concentration")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


@dataclass(frozen=True)
class CaseShape:
    """One ``[[shape]]``, which grows at G(t, r) = G(t) (1 + gamma r).

    Attributes:
        kernel: Its habit, with the case's sampling.
        growth: G(t) in um/s, of either sign, as a number or as rows of (time, rate). It is None if
            the file leaves it out, or makes it depend on the state of the crystalliser.
        gamma: In 1/um, or ``"fit"``.
        beyond_growth: The keys given for processes other than growth, nucleation and washout.
    """

    name: str
    kernel: Habit
    growth: float | NDArray[np.float64] | None
    gamma: float | Literal["fit"] = 0.0
    beyond_growth: tuple[str, ...] = ()

    @property
    def eta(self) -> float | None:
        """The aspect ratio of a spheroid."""
        return self.kernel.eta if isinstance(self.kernel, Spheroid) else None


@dataclass(frozen=True)
class Case:
    """What ``observe`` needs of a case file.

    ``checksum`` is the SHA-256 of the file. ``residence_time`` is in s, and None for a batch.
    ``optics`` are those of the file that ``probe`` names.
    """

    radius: tuple[float, float]
    sampling: str
    shapes: tuple[CaseShape, ...]
    checksum: str
    residence_time: float | None = None
    optics: Optics | None = None

    def record(self) -> dict[str, Any]:
        """Return what run.json says of the case."""
        shapes = [
            {"name": s.name, "eta": s.eta, "growth": s.growth, "habit": label(s.kernel)}
            | {"gamma": s.gamma}
            for s in self.shapes
        ]
        record = {"radius": self.radius, "sampling": self.sampling, "shapes": shapes}
        return record | {"residence_time": self.residence_time}


def read_case(source: Source) -> Case:
    """Read a case file, without looking into the keys that only ``simulate`` uses.

    Raises:
        InputError: With the key that is unknown, missing or wrong.
    """
    return read_sections(source)[0]


def read_sections(source: Source) -> tuple[Case, Section, list[Section]]:
    """Return the case, and for further keys its top table and the table of each shape."""
    if isinstance(source, Mapping):
        top = Section(_as_toml(source), "the case")
        content = repr(top.values).encode(errors="replace")
    else:
        top = replace(parse(read_text(source), str(source)), folder=Path(source).parent)
        content = Path(source).read_bytes()
    top.allow(_CASE_KEYS)
    expected = "[min, max] with 0 < min < max"
    radius = top.ascending("radius_um", expected)
    if len(radius) != 2 or radius[0] <= 0:
        raise top.refuse("radius_um", expected)
    named = _named_shapes(top)
    solution = top.optional("solution")
    solution.allow(_SOLUTION_KEYS)
    continuous = "residence_time_s" in solution
    sampling, folder = top.choice("sampling", ("width", "uniform")), top.folder
    shapes = [
        _shape(name, section, _kernel(section, sampling, folder), radius[1])
        for name, section in named.items()
    ]
    optics = None
    if "probe" in top:
        file = folder / top.text("probe", "the probe.toml of cldfem calibrate, in quotes")
        with top.blamed("probe"):
            optics = read_probe(file)
    case = Case(
        radius=(float(radius[0]), float(radius[1])),
        sampling=sampling,
        shapes=tuple(shapes),
        checksum=hashlib.sha256(content).hexdigest(),
        residence_time=solution.number("residence_time_s") if continuous else None,
        optics=optics,
    )
    _warn_of_code_page(content, list(named), top.place)
    return case, top, list(named.values())


def _as_toml(value: Any) -> Any:
    """Return arrays and tuples as lists, paths as text, and NumPy's numbers as Python's."""
    if isinstance(value, Mapping):
        return {str(key): _as_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_toml(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def _warn_of_code_page(content: bytes, names: list[str], place: str) -> None:
    """Nothing in a file tells one Windows code page from another, and only names can suffer."""
    unicode = b"\0" in content or "\ufffd" not in content.decode(errors="replace")
    if not unicode and (guessed := [name for name in names if not name.isascii()]):
        warnings.warn(
            f"{place} is not in UTF-8, so a name was read as Western European: {guessed[0]!r}; "
            "if that is wrong, save the file as UTF-8",
            CldfemWarning,
            stacklevel=4,
        )


def _named_shapes(top: Section) -> dict[str, Section]:
    named: dict[str, Section] = {}
    for section in top.sections("shape", "one [[shape]] block for each shape"):
        for key in _CASE_KEYS:
            if key in section:
                raise section.error(key, "belongs above the first [[shape]]")
        section.allow(_SHAPE_KEYS)
        name = section.values.get("name")
        if not isinstance(name, str) or not name.strip() or _CONTROL.search(name.strip()):
            raise section.refuse("name", "one line of text in quotes")
        name = name.strip()
        if name in named:
            raise InputError(f"{section.place}: name {name!r} is repeated; give each shape its own")
        named[name] = Section(section.values, f"{top.place}: shape {name!r}")
    return named


def _kernel(section: Section, sampling: str, folder: Path) -> Habit:
    if "habit" in section:
        if "eta" in section:
            raise section.error("habit", "cannot go with eta; give the shape once")
        words = section.text("habit", f"{FORMS}, in quotes")
        with section.blamed("habit"):
            return read_habit(words, sampling=sampling, folder=folder)
    if "eta" not in section:
        raise section.error("eta", 'is missing: give it, or a habit such as habit = "box 1 1 2"')
    eta = section.number("eta")
    if not ETA_RANGE[0] <= eta <= ETA_RANGE[1]:
        raise section.refuse("eta", "from {:g} to {:g}".format(*ETA_RANGE))
    return Spheroid(eta, sampling=sampling)


def _shape(name: str, section: Section, kernel: Habit, r_max: float) -> CaseShape:
    law = section.values.get("growth_um_per_s")
    growth = None
    if law is not None and not isinstance(law, str):
        growth = section.rate("growth_um_per_s", signed=True)
    beyond = tuple(key for key in _BEYOND_GROWTH if key in section)
    # With a solubility, a rate holds only while the solution is supersaturated.
    known = None if "solubility" in section else growth
    return CaseShape(name, kernel, known, _gamma(section, r_max), beyond)


def _gamma(section: Section, r_max: float) -> float | Literal["fit"]:
    key = "growth_gamma_per_um"
    laws = [section.values.get(rate) for rate in ("growth_um_per_s", "dissolution_um_per_s")]
    by_size = any(isinstance(law, str) and re.search(r"(?<![\w.])r(?![\w.])", law) for law in laws)
    if by_size and key in section:
        raise section.error(key, "cannot go with a formula in r; give the size's effect once")
    value = section.values.get(key, "fit" if by_size else 0.0)
    if isinstance(value, str) and value.strip().lower() == "fit":
        return "fit"
    if not is_number(value) or 1 + value * r_max <= 0:
        raise section.refuse(
            key, f'"fit" or a number above {-1 / r_max:.3g}, so that 1 + gamma r > 0'
        )
    return float(value)
