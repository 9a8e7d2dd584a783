"""What every run returns."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI
from numpy.typing import NDArray

from cldfem._petsc import event
from cldfem.errors import InputError
from cldfem.io.results import staged_results
from cldfem.io.spool import Spool
from cldfem.io.text import StrPath
from cldfem.parallel import on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table = dict[str, NDArray[Any]]
_PART_BYTES = 2**23


class Tables(Mapping[str, Table]):
    """Spools as they stand now. Each is parsed when it is first asked for."""

    def __init__(self, spools: Mapping[str, Spool]) -> None:
        self.spools = {stem: (spool, spool.seal()) for stem, spool in spools.items()}
        self._parsed: dict[str, Table] = {}

    def __getitem__(self, stem: str) -> Table:
        if stem not in self._parsed:
            spool, count = self.find(stem)
            self._parsed[stem] = spool.parse(spool.pieces(0, count))
        return self._parsed[stem]

    def __contains__(self, stem: object) -> bool:
        return stem in self.spools

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self.spools))

    def __len__(self) -> int:
        return len(self.spools)

    def find(self, stem: str) -> tuple[Spool, int]:
        """Return a table's spool, and the number of its pieces."""
        if stem not in self.spools:
            raise KeyError(f"no table {stem!r}; this rank has {', '.join(self) or 'none'}")
        return self.spools[stem]


class Result:
    """The tables, the record and the picture of a run. Printing it gives the command's summary.

    Only ``write`` is collective. A long table stays in a temporary file until it is asked for.

    Attributes:
        run: What run.json holds.
        tables: Each table by its name, as ``read_results`` gives it: a mapping from column name to
            array. ``result[name]`` is short for ``result.tables[name]``.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        run: dict[str, Any],
        tables: Tables,
        *,
        text: Callable[[], str],
        draw: Callable[[], "Figure"] | None,
        files: Mapping[str, Callable[[Path], object]],
        written: Callable[[], None],
    ) -> None:
        self.run, self.tables = run, tables
        self._comm, self._text, self._draw = comm, text, draw
        self._files, self._written = files, written

    def __getitem__(self, name: str) -> Table:
        """Return one table."""
        return self.tables[name]

    def __repr__(self) -> str:
        """Return what the command prints."""
        return self._text()

    def parts(self, name: str) -> Iterator[Table]:
        """Yield a table that is too long for the memory in parts, none of which splits a frame."""
        spool, count = self.tables.find(name)
        part, size = [], 0
        for number, piece in enumerate(spool.pieces(0, count), 1):
            part.append(piece)
            size += len(piece)
            if size > _PART_BYTES or (size and number == count):
                yield spool.parse(part)
                part, size = [], 0

    def plot(self) -> "Figure":
        """Draw the picture of report.png."""
        if self._draw is None:
            raise InputError("with root_only, only rank 0 has the picture")
        return self._draw()

    def write(self, folder: StrPath, *, plot: bool = True, paraview: bool = False) -> None:
        """Write the result folder, all or nothing, and drop the saved progress. Collective.

        Args:
            folder: Only rank 0 needs to see it.
            plot: Whether to draw report.png.
            paraview: Whether to write the PSDs as a ``.vtr`` file too, if the run has a history.
        """
        with event("CLDWrite"):
            on_root(self._comm, lambda: self._write(folder, plot, paraview))

    def _write(self, out: StrPath, plot: bool, paraview: bool) -> None:
        with staged_results(out) as folder:
            for stem, (spool, count) in self.tables.spools.items():
                with folder.path(f"{stem}.csv").open("wb") as stream:
                    stream.write(spool.head)
                    stream.writelines(spool.pieces(0, count))
            for name, write in self._files.items():
                if paraview or not name.endswith(".vtr"):
                    write(folder.path(name))
            if plot:
                from cldfem.report.style import save

                save(self.plot(), folder.path("report.png"))
            folder.write_run(self.run)
        self._written()
