"""What every run returns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI
from numpy.typing import NDArray

from cldfem._petsc import event
from cldfem.errors import InputError
from cldfem.io.spool import Spool, parse
from cldfem.io.text import StrPath
from cldfem.parallel import collective
from cldfem.runs.painting import painted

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
            self._parsed[stem] = parse(spool.whole(count))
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
        advice: For each reason to doubt some frames, which they are and what to try.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        run: dict[str, Any],
        tables: Tables,
        *,
        text: Callable[[], str],
        draw: Callable[[], "Figure"],
        keeps: bool,
        files: Mapping[str, Callable[[Path], object]],
        advice: Sequence[str],
        publish: Callable[..., Path | None],
    ) -> None:
        self.run, self.tables, self.advice = run, tables, tuple(advice)
        self._comm, self._text, self._draw, self._keeps = comm, text, draw, keeps
        self._files, self._publish = files, publish

    def __getitem__(self, name: str) -> Table:
        """Return one table."""
        return self.tables[name]

    def __repr__(self) -> str:
        """Return the summary and the advice."""
        return "\n".join([self.summary(), *(f"Warning: {text}" for text in self.advice)])

    def summary(self) -> str:
        """Return the short table that the command prints."""
        return self._text()

    def parts(self, name: str) -> Iterator[Table]:
        """Yield a table that is too long for the memory in parts, none of which splits a frame."""
        spool, count = self.tables.find(name)
        part, size = [], 0
        for number, piece in enumerate(spool.pieces(0, count), 1):
            part.append(piece)
            size += len(piece)
            if size > _PART_BYTES or (size and number == count):
                yield parse([spool.head, *part])
                part, size = [], 0

    def plot(self) -> "Figure":
        """Draw the picture of report.png."""
        if not self._keeps:
            raise InputError("with root_only, only rank 0 has the picture")
        return self._draw()

    def write(self, folder: StrPath, *, plot: bool = True, paraview: bool = False) -> Path | None:
        """Write the result folder, all or nothing, and drop the saved progress. Collective.

        While a file is followed, writing to the same folder again only adds the new rows.

        Args:
            folder: Only rank 0 needs to see it.
            plot: Whether to draw report.png.
            paraview: Whether to write the PSDs as a ``.vtr`` file too, if the run has a history.

        Returns:
            The subfolder to which files of the user's, or of another command, were moved, if any.
        """
        files = {n: write for n, write in self._files.items() if paraview or n[-4:] != ".vtr"}
        comm, shelf = self._comm, None
        with event("CLDWrite"), collective(comm), ExitStack() as stack:
            if plot:
                files["report.png"] = stack.enter_context(painted(comm, self._draw))
            if comm.rank == 0:
                shelf = self._publish(folder, self.tables.spools, files, self.run)
        return comm.bcast(shelf)  # type: ignore[no-any-return]
