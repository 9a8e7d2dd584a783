"""Ending a run: one message and one exit status, however many ranks have failed."""

import os
import signal
import sys
import time
import traceback
from types import FrameType
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from cldfem.errors import CldfemError

if TYPE_CHECKING:
    from mpi4py import MPI

_PATIENCE = 3.0  # seconds for which a failed rank waits for the others to fail too
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Failure(NamedTuple):
    """What to tell the user, and the exit status."""

    message: str
    status: int = 1

    def print(self) -> None:
        """Write the message to standard error."""
        sys.stderr.write(f"cldfem: error: {self.message}\n")
        sys.stderr.flush()


class Stopped(KeyboardInterrupt):
    """A signal asked the run to stop; ``args[0]`` is its number."""


def stop_on_signals() -> None:
    """Turn Ctrl-C and SIGTERM into an exception, so that half-written files are cleared away."""

    def stop(number: int, frame: FrameType | None) -> NoReturn:
        ignore_signals()  # a terminal and a launcher may both send one
        # Clean-up may enter a collective call that another rank never reaches.
        signal.alarm(int(3 * _PATIENCE))
        raise Stopped(number)

    for each in _STOP_SIGNALS:
        signal.signal(each, stop)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc's handler would abort on `| head`


def ignore_signals() -> None:
    """Let a run that is ending anyway end in good order."""
    for each in _STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)


def describe(error: BaseException) -> Failure:
    """Put an exception into a sentence. Only a bug keeps its traceback."""
    if isinstance(error, KeyboardInterrupt):
        number = error.args[0] if isinstance(error, Stopped) else signal.SIGINT
        return Failure(f"stopped by {signal.Signals(number).name}", 128 + number)
    if isinstance(error, CldfemError):
        return Failure(str(error))
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return Failure(f"{place}{error.strerror or error}")
    if isinstance(error, MemoryError):
        return Failure("out of memory; use fewer cells or frames, or more nodes")
    if hasattr(error, "ierr"):
        from cldfem._petsc import petsc_reason

        return Failure(f"PETSc: {petsc_reason(error)}")
    trace = "".join(traceback.format_exception(error)).rstrip()
    return Failure(f"unexpected failure; please report it with this trace.\n{trace}")


def agree(comm: "MPI.Comm", failure: Failure | None) -> int:
    """Print the first rank's failure, if any, and return the exit status. Collective.

    If some ranks never arrive, because they wait in a collective call that this one has left,
    the whole job is aborted. ``comm`` must carry no other traffic.
    """
    higher = range(comm.rank + 1, comm.size) if failure else range(0)
    notices = [comm.isend(None, rank) for rank in higher]
    arrival = comm.Ibarrier()
    deadline = time.monotonic() + _PATIENCE
    while not arrival.Test():
        if failure and time.monotonic() > deadline:
            _abort(comm, failure)
        time.sleep(0.002)
    failures = comm.allgather(failure)
    for rank in range(comm.rank):
        if failures[rank]:
            comm.recv(source=rank)
    for notice in notices:
        notice.wait()
    first = next((each for each in failures if each), None)
    if first and comm.rank == 0:
        first.print()
    comm.Barrier()  # a launcher kills every rank once one has exited with an error
    return first.status if first else 0


def _abort(comm: "MPI.Comm", failure: Failure) -> NoReturn:
    if comm.iprobe():
        time.sleep(_PATIENCE)  # a lower rank has failed too, and speaks for both
    failure.print()
    time.sleep(0.2)  # launchers drop the output that they have not yet forwarded
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    comm.Abort(failure.status)
