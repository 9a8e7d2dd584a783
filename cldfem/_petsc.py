"""What every owner of a PETSc solver needs: options, clean-up, convergence checks, log events."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, Self, TypeVar

from mpi4py import MPI
from petsc4py import PETSc

from cldfem._compat import option_was_read
from cldfem.errors import CldfemWarning, InputError, SolverError

T = TypeVar("T")


class Owner:
    """Base of the objects that hold PETSc objects, whose destruction is collective."""

    def _own(self, item: T) -> T:
        """Return ``item``, and have ``destroy`` destroy it."""
        self.__dict__.setdefault("_owned", []).append(item)
        return item

    def destroy(self) -> None:
        """Free the PETSc objects. Collective; the end of a ``with`` block calls it."""
        for item in reversed(self.__dict__.pop("_owned", [])):
            item.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        # A solver that has failed may refuse to be destroyed, which must not hide why it failed.
        with suppress(*([PETSc.Error] if error else [])):
            self.destroy()


class Scope(Owner):
    """The PETSc objects of one ``with`` block."""

    own = Owner._own


def check_alive(*owners: Owner) -> None:
    """Refuse a call that would reach into PETSc objects that are gone."""
    for owner in owners:
        if "_owned" not in vars(owner):
            raise InputError(f"this {type(owner).__name__} has been destroyed")


class UserOptions(dict[str, Any]):
    """A user's solver options, without dash or prefix, which remember what solvers have read.

    Pass one to several problems to hear, by ``warn_unread``, of the options that none has read.
    """

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        super().__init__({key.lstrip("-"): value for key, value in (options or {}).items()})
        self.read: set[str] = set()
        self._named: set[str] = set()

    def only(self, *families: str) -> "UserOptions":
        """Return the options that start with one of ``families``, on the same record."""
        part = UserOptions({key: value for key, value in self.items() if key.startswith(families)})
        part.read = self.read
        return part

    def warn_unread(self, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        """Name, once, each option that no solver on any rank has read. Collective."""
        if self:
            self.read.update(*comm.allgather(self.read))
        for key in sorted(self.keys() - self.read - self._named):
            self._named.add(key)
            message = f"no solver read the option -{key}, so it had no effect"
            warnings.warn(message, CldfemWarning, stacklevel=3)


class Options:
    """Solver options that are in PETSc's database, under a prefix, only inside a ``with`` block.

    Nested solvers read their options when they are first used, so the block must span the solve
    as well as ``setFromOptions``. The user's options override those already in the database under
    the prefix, which override the defaults.

    No ``PETSc.Error`` leaves the block: what a callback raised comes out as itself, and a failure
    of PETSc's own as a ``SolverError``.
    """

    def __init__(
        self, prefix: str, defaults: Mapping[str, Any], user: Mapping[str, Any] | None = None
    ) -> None:
        self.prefix, self._defaults = prefix, dict(defaults)
        self.user = user if isinstance(user, UserOptions) else UserOptions(user)
        self._shared = self.user is user
        self._saved: list[dict[str, str] | None] = []

    def warn_unread(self) -> None:
        """After a solve, name the options that had no effect, unless other solvers share them."""
        if self.user and not self._shared:
            self.user.warn_unread()

    def __enter__(self) -> Self:
        if not (self._defaults or self.user):  # reading the database costs as much as a small solve
            self._saved.append(None)
            return self
        database = PETSc.Options(self.prefix)
        present = database.getAll()  # asking for one by name would mark it as read
        values = {key: value for key, value in self._defaults.items() if key not in present}
        values |= self.user
        # getAll garbles some values, so those that are to be put back are asked for by name.
        present |= {key: database.getString(key, "") for key in self.user.keys() & present.keys()}
        self._saved.append(present)
        for key, value in values.items():
            database.setValue(key, value)
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if (before := self._saved.pop()) is not None:
            self._put_back(before)
        if isinstance(error, PETSc.Error):
            raise self._explained(error)

    def _put_back(self, before: Mapping[str, str]) -> None:
        database = PETSc.Options(self.prefix)
        now = database.getAll()
        # PETSc gives a deprecated option its new name as it reads it.
        unread = self.user.keys() - self.user.read
        self.user.read.update(k for k in unread if k not in now or option_was_read(self.prefix + k))
        for key in now.keys() - before.keys():
            database.delValue(key)
        for key in self.user.keys() & before.keys():
            database.setValue(key, before[key] or None)

    def _explained(self, error: BaseException) -> BaseException:
        while isinstance(error, PETSc.Error) and error.__cause__ is not None:
            error = error.__cause__
        if isinstance(error, PETSc.Error):
            words = (f"-{key} {'' if value is None else value}" for key, value in self.user.items())
            given = f" with {' '.join(word.strip() for word in words)}" if self.user else ""
            error = SolverError(f"PETSc stopped{given}: {petsc_reason(error)}")
        error.__suppress_context__ = True
        return error


def petsc_reason(error: BaseException) -> str:
    """Return PETSc's explanation of an error, without its stack of C functions."""
    code, *lines = str(error).splitlines()
    lines = [re.sub(r"^\[\s*\d+\]", "", line).strip() for line in lines]
    reasons = [line for line in lines if line and not re.match(r"\w+\(\) (at|line) ", line)]
    return reasons[-1] if reasons else code


def reason_name(solver: Any) -> str:
    """Return PETSc's name for why a KSP, SNES, TAO or TS stopped."""
    reason = solver.getConvergedReason()
    reasons = getattr(solver, "ConvergedReason", None) or solver.Reason
    names = (name for name, value in vars(reasons).items() if name.isupper() and value == reason)
    return next(names, str(reason))


def check_converged(solver: Any, what: str) -> None:
    """Raise ``SolverError`` unless the KSP, SNES, TAO or TS converged."""
    if solver.getConvergedReason() <= 0:
        raise SolverError(
            f"{what} did not converge: {type(solver).__name__} stopped with {reason_name(solver)}"
        )


# PETSc's log needs the same events in the same order on every rank, also on one that gets no work.
_PHASES = (
    *("Read", "Assemble", "Fit", "Summarise", "Format", "Write", "Balance"),
    *("Observe", "Calibrate", "Growth", "Gains", "Sweep", "Bounded", "Counts", "Update"),
)
_EVENTS = {f"CLD{phase}": PETSc.Log.Event(f"CLD{phase}") for phase in _PHASES}


@contextmanager
def event(name: str) -> Iterator[None]:
    """Show the block in ``-log_view`` under ``name``, which is one of ``_EVENTS``."""
    handle = _EVENTS[name]
    handle.begin()
    try:
        yield
    finally:
        handle.end()
