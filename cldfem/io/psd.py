"""PSDs that go in."""

from dataclasses import dataclass
from typing import Any

from cldfem._types import Floats
from cldfem.io import columns
from cldfem.io.text import StrPath


@dataclass(frozen=True)
class PsdTable:
    """Number densities, one row a frame, that are linear between ascending radii in um."""

    radius: Floats
    density: Floats
    times: Floats | None
    notes: tuple[str, ...] = ()

    def describe(self) -> str:
        """Say in one line what was read."""
        return f"{len(self.density)} PSD at radii from {self.radius[0]:g} to {self.radius[-1]:g} um"


def read_psd(path: StrPath, volume_factor: float | None = None, **options: Any) -> PsdTable:
    """Read a table of PSDs."""
    table = columns.read_psd(path)
    return PsdTable(table.radius, table.density, table.times)
