"""Exchange a set of files in a folder for another, all or nothing.

New files gather in ``FOLDER/.cldfem-run-*/new``. The old ones then move to ``old`` beside it, the
record first, and the new ones move in, the record last. So a folder that shows a record is whole,
files of two runs are never seen together, and every step can be undone by the next writer.

Nothing here uses a lock of the operating system, which on NFS and Lustre may hold on one node only.
Writers take turns by creating a file, and a workspace's name says whose it is.
"""

import hashlib
import json
import os
import shutil
import signal
import socket
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

RECORD = "run.json"
_PREFIX, _TURN = ".cldfem-run-", ".cldfem-turn"
_LONGEST_TURN = 20.0  # seconds, for what takes a few renames
_LONGEST_SILENCE = 7 * 86400.0  # seconds, after which another machine's workspace is given up


def _machine() -> str:
    """Return a name that only processes with the same process numbers share."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks += (
            Path("/proc/sys/kernel/random/boot_id").read_text(),
            os.readlink("/proc/self/ns/pid"),
        )
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:12]


def _has_died(name: str) -> bool:
    """Say whether the owner of the workspace with this name is known to be gone."""
    machine, _, rest = name.removeprefix(_PREFIX).partition("-")
    try:
        if machine == _machine():
            os.kill(int(rest.partition("-")[0]), 0)
    except (OSError, ValueError, OverflowError) as error:
        return isinstance(error, ProcessLookupError)
    return False


@contextmanager
def _turn(work: Path) -> Iterator[None]:
    """Keep other writers from moving files. An exclusive creation is atomic across nodes."""
    path, holder, since = work.with_name(_TURN), None, 0.0
    while True:
        with suppress(FileExistsError), path.open("x") as stream:
            stream.write(work.name)
            break
        with suppress(FileNotFoundError):
            if (name := path.read_text(errors="replace")) != holder:
                holder, since = name, time.monotonic()
            if _has_died(name) or time.monotonic() > since + _LONGEST_TURN:
                path.unlink()
        time.sleep(0.02)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Let Ctrl-C and a scheduler's request to stop take effect only afterwards."""
    caught: list[int] = []
    earlier = {}
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # Python cannot restore a handler that C installed, nor set one outside the main thread.
        if signal.getsignal(number) is not None:
            with suppress(ValueError):
                earlier[number] = signal.signal(number, lambda got, _: caught.append(got))
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


@contextmanager
def workspace(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder with ``new`` and ``old`` in it, and clear it away afterwards."""
    work = Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{_machine()}-{os.getpid()}-", dir=folder))
    try:
        (work / "new").mkdir()
        (work / "old").mkdir()
        yield work
    finally:
        _clear(work)


def exchange(
    work: Path, leaving: Callable[[], Iterable[str]], spent: Callable[[Path], bool]
) -> Path | None:
    """Move the files of ``work/new`` into the folder.

    The files in their way move out, with those that ``leaving`` names once it is this writer's
    turn. The ``spent`` ones are deleted. The rest end up in a new ``earlier-N``, which is returned.
    """
    folder = work.parent
    arriving = sorted(os.listdir(work / "new"), key=lambda name: name == RECORD)
    for name in arriving:
        flush(work / "new" / name)
    with _signals_deferred():
        with _turn(work):
            for other in folder.glob(_PREFIX + "*"):
                with suppress(PermissionError, FileNotFoundError):
                    _undo(other)
            try:
                names = sorted({*leaving(), *arriving}, key=lambda name: name != RECORD)
                (work / "arriving").write_text(json.dumps(arriving))
                for name in names:
                    if os.path.lexists(folder / name):
                        os.replace(folder / name, work / "old" / name)
                for name in arriving:
                    os.replace(work / "new" / name, folder / name)
            finally:
                _undo(work)
        for path in filter(spent, list((work / "old").iterdir())):
            path.unlink()
        shelf = _clear(work)
    for other in folder.glob(_PREFIX + "*"):
        with suppress(OSError):
            if _has_died(other.name) or _silence(other) > _LONGEST_SILENCE:
                _clear(other)
    return shelf


def displaced(folder: Path) -> list[Path]:
    """Return where to look, in this order, for the files of the folder's last whole run."""
    if not (folder / RECORD).exists():
        for record in folder.glob(f"{_PREFIX}*/old/{RECORD}"):
            return [record.parent, folder]
    return [folder]


def flush(path: Path) -> None:
    """Put a file on the disk. Without this, a power cut can leave a renamed file empty."""
    descriptor = os.open(path, os.O_RDONLY)
    with suppress(OSError):
        os.fsync(descriptor)
    os.close(descriptor)


def _silence(work: Path) -> float:
    return time.time() - max(path.lstat().st_mtime for path in (work, *work.glob("*/*")))


def _undo(work: Path) -> None:
    """Undo an unfinished exchange. During a turn, any other writer's has been broken off."""
    folder, journal = work.parent, work / "arriving"
    # With a record in the folder the exchange never began, or is done, or another has followed.
    if journal.exists() and journal.stat().st_size and not os.path.lexists(folder / RECORD):
        for name in json.loads(journal.read_text()):
            if not os.path.lexists(work / "new" / name) and os.path.lexists(folder / name):
                os.replace(folder / name, work / "new" / name)
        journal.unlink()
    if (work / "new" / RECORD).exists() and not os.path.lexists(folder / RECORD):
        for name in sorted(os.listdir(work / "old"), key=lambda name: name == RECORD):
            if not os.path.lexists(folder / name):
                os.replace(work / "old" / name, folder / name)
    journal.unlink(missing_ok=True)


def _clear(work: Path) -> Path | None:
    """Remove a workspace. What it took out of the folder goes to a shelf, which is returned."""
    shelf = None
    if (work / "old").is_dir() and os.listdir(work / "old"):
        for shelf in (work.with_name(f"earlier-{n}") for n in count(1)):
            with suppress(FileExistsError):
                shelf.mkdir()
                break
        os.rename(work / "old", str(shelf))
    shutil.rmtree(work, ignore_errors=True)
    return shelf
