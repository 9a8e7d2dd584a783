"""What all runs share: their ranks, options, progress, checkpoint, tables and record."""

import hashlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from cldfem._petsc import UserOptions
from cldfem.errors import CldfemWarning
from cldfem.io import Measurement
from cldfem.io.checkpoint import Checkpoint
from cldfem.io.live import LiveFolder
from cldfem.io.publishing import check_writable, nearest_folder, plain, publish
from cldfem.io.results import FORMAT_VERSION
from cldfem.io.spool import Rows, Spool
from cldfem.io.tables import Columns, format_rows, header
from cldfem.io.text import StrPath
from cldfem.kernels import Kernel, Optics
from cldfem.parallel import on_root
from cldfem.runs.result import Result, Tables
from cldfem.runs.terminal import Terminal
from cldfem.runs.versions import versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cldfem.runs.follow import Follow

Progress = Callable[[int, int, str], object]


class Keywords(TypedDict, total=False):
    """The keywords that every run takes, and hands to ``Run``."""

    comm: MPI.Intracomm
    petsc_options: Mapping[str, Any] | None
    checkpoint: StrPath | Checkpoint | None
    progress: bool | Progress | Terminal
    root_only: bool


class Run:
    """One call of ``invert``, ``observe`` or their like, on its way to a ``Result``. Collective.

    Args:
        command: Its name in run.json.
        settings: Its settings in run.json.
        comm: The ranks that take part.
        petsc_options: Options for the solvers, without a prefix.
        checkpoint: A folder in which to save progress, and from which the same call resumes. Only
            rank 0 needs to see it. A ``Checkpoint`` stands for its folder, and its arrays are
            taken over.
        progress: Whether a long run shows its progress, or a function of (done, total, what).
        root_only: Only rank 0 keeps the tables and the picture.

    Attributes:
        petsc_options: To be given to every solver of the run.
        keeps: Whether this rank keeps the tables. If not, it need not compute them.
    """

    def __init__(
        self,
        command: str,
        settings: Mapping[str, Any],
        *,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        petsc_options: Mapping[str, Any] | None = None,
        checkpoint: StrPath | Checkpoint | None = None,
        progress: bool | Progress | Terminal = True,
        root_only: bool = False,
    ) -> None:
        self.comm, self.root_only, self.keeps = comm, root_only, comm.rank == 0 or not root_only
        self._command, self._settings = command, dict(settings)
        shared = isinstance(petsc_options, UserOptions)
        self.petsc_options: Any = petsc_options if shared else UserOptions(petsc_options)
        self._names_unread = not shared
        self._progress = Terminal(comm.rank) if progress is True else progress
        self._earlier = checkpoint if isinstance(checkpoint, Checkpoint) else None
        self._out = checkpoint.out if isinstance(checkpoint, Checkpoint) else checkpoint
        self._checkpoint: Checkpoint | None = None
        self._spools: dict[str, Spool] = {}
        self._live: LiveFolder | None = None
        if (out := self._out) is not None:
            on_root(comm, lambda: check_writable(out))

    def progress(self, done: int, total: int, what: str) -> None:
        """Tell how far the run has come."""
        if isinstance(self._progress, Terminal):
            self._progress.progress(done, total, what)
        elif callable(self._progress):
            self._progress(done, total, what)

    def say(self, text: str) -> None:
        """Tell what cannot wait for the result, if progress is shown."""
        if isinstance(self._progress, Terminal):
            self._progress.say(text)

    def warn(self, text: str) -> None:
        """Give a ``CldfemWarning``."""
        warnings.warn(text, CldfemWarning, stacklevel=3)

    def checkpoint(self, **key: Any) -> Checkpoint | None:
        """Return where rank 0 saves progress, if the caller gave a folder. Collective.

        ``key`` is what the results depend on: measurements, kernels, arrays and plain values, also
        in lists and mappings. The PETSc options are added. ``Result.write`` clears the checkpoint.
        """
        if (out := self._out) is None:
            return None

        def create() -> Checkpoint:
            options = PETSc.Options("cldfem_").getAll() | self.petsc_options
            whole = _identity([self._command, options, key])
            checkpoint = Checkpoint(out, {"run": whole})
            if self._earlier is not None:
                checkpoint.adopt(self._earlier)
            return checkpoint

        self._checkpoint = on_root(self.comm, create)
        return self._checkpoint

    def discard(self) -> None:
        """Drop the saved progress, as after a failure that the same steps would meet again."""
        if self._checkpoint is not None and self.comm.rank == 0:
            self._checkpoint.clear()

    def spool(self, head: bytes = b"") -> Spool:
        """Return a store for bytes, which overflows to the checkpoint's disk if there is one."""
        beside = self._out if self.comm.rank == 0 else None
        folder = None if beside is None else str(nearest_folder(beside).absolute())
        return Spool(head, folder, self.comm.size if self.root_only else 1)

    def append(self, table: str, columns: Columns) -> None:
        """Add whole frames to a table; see ``format_rows``. Every rank adds the same."""
        if self.keeps:
            self.append_rows(table, header(columns), format_rows(columns))

    def append_rows(self, table: str, head: bytes, rows: Rows, at: float = 0) -> None:
        """Add rows that are formatted already. Until the next result, ``at`` gives their order."""
        if self.keeps:
            if table not in self._spools:
                self._spools[table] = self.spool(head)
            self._spools[table].add(rows, at)

    def restart(self, *tables: str) -> None:
        """Empty these tables, or else all. Earlier results keep what they had."""
        self._spools = {n: s for n, s in self._spools.items() if tables and n not in tables}

    def result(
        self,
        record: Mapping[str, Any],
        *,
        text: str | Callable[[], str],
        draw: Callable[[], "Figure"],
        files: Mapping[str, Callable[[Path], object]] | None = None,
        advice: Sequence[str] = (),
        final: bool = True,
    ) -> Result:
        """Return the tables so far as a result. Collective.

        Args:
            record: What run.json holds beside the versions, ranks and settings.
            text: What the result prints.
            draw: Draws its picture. That of a ``Sketch`` is shared between ranks.
            files: Writers of the files that are no tables, by name. One of a ``.vtr`` file is
                called only on request.
            advice: Warnings about single frames, which the command prints after the text.
            final: False for a result on the way, while a file is followed.
        """
        if final and self._names_unread:
            self.petsc_options.warn_unread(self.comm)
        if isinstance(self._progress, Terminal):
            self._progress.clear_progress()
        common = {
            "format_version": FORMAT_VERSION,
            "command": self._command,
            "versions": versions(),
            "ranks": self.comm.size,
            "settings": self._settings,
            "petsc_options": self.petsc_options,
        }
        if not final:
            common["following"], self._live = True, self._live or LiveFolder()
        if not self.keeps:
            text = f"<the result of {self._command}, which rank 0 holds>"
        return Result(
            self.comm,
            plain(common | dict(record)),
            Tables(self._spools),
            text=text if callable(text) else lambda: text,
            draw=draw,
            keeps=self.keeps,
            files=files or {},
            advice=advice,
            publish=self._live.publish if self._live else self._publish,
        )

    def _publish(self, *content: Any) -> Path | None:
        shelf = publish(*content)
        self.discard()
        return shelf


def input_record(data: "Measurement | Follow") -> dict[str, str]:
    """Return what run.json says of the input."""
    return {"checksum": data.checksum, "layout": data.layout, "weighting": data.weighting}


def _identity(value: Any) -> Any:
    """Reduce a value to something short that changes whenever it does."""
    if isinstance(value, Measurement):
        return _identity([value.edges, value.counts, value.times, np.array(value.names)])
    if isinstance(value, Kernel):
        # A user's kernel is known only by its values.
        chords = 2 * max(value.breaks) * np.linspace(0.01, 0.99, 16)
        numbers = np.r_[value.cdf(chords, 1.0), value.weight([1.0, 2.0]), value.volume_factor]
        return [f"{number:.8g}" for number in numbers]
    if isinstance(value, Optics):
        return repr([value, value.calibration])
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    if isinstance(value, Mapping):
        return {str(key): _identity(item) for key, item in value.items()}
    return [_identity(item) for item in value] if isinstance(value, list | tuple) else value
