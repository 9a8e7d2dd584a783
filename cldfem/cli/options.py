"""PETSc options on the command line, in PETSc's own style: ``-name [value]``."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

# These configure solvers, which read them under their own prefixes.
_SOLVER = re.compile(r"-(ksp|pc|snes|tao|ts|mat|vec|sub|npc|mg|fieldsplit|redundant)_\w+")
# These act on the whole process, or already carry a solver's prefix.
_GLOBAL = re.compile(
    r"-(info|history|(cldfem|log|options|malloc|memory|objects|fp|on_error|error|debugger"
    r"|start_in|stop_for|no_signal|skip|prefix|mpi|get_total|check_pointer|viewer|draw)_\w+)"
)
# PETSc asks for these only as it ends.
_AT_THE_END = re.compile(
    r"options_(left|view)|malloc_(dump|view)|memory_view|objects_dump|get_total_flops|citations"
    r"|log_(view|mpe)|mpi_view|mpidump|nox|nox_warning"
)


def is_name(word: str) -> bool:
    """Whether ``word`` has the form of a PETSc option's name rather than of a value."""
    return bool(re.match(r"-[A-Za-z]", word)) and word.lower() not in ("-h", "-inf", "-infinity")


def is_known(name: str) -> bool:
    """Whether ``name`` belongs to one of PETSc's families of options."""
    return bool(_SOLVER.fullmatch(name) or _GLOBAL.fullmatch(name))


def split(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Separate cldfem's words from PETSc's. Everything after ``--`` is cldfem's."""
    ours: list[str] = []
    petsc: list[str] = []
    wants_value = False
    for index, word in enumerate(argv):
        if word == "--":
            return [*ours, *argv[index:]], petsc
        is_value = wants_value and not word.startswith("--") and word != "-h"
        (petsc if is_name(word) or is_value else ours).append(word)
        wants_value = is_name(word)
    return ours, petsc


def start_petsc(words: Sequence[str]) -> Mapping[str, Any]:
    """Initialise PETSc and return the solver options. Collective.

    PETSc itself merges ``words``, PETSC_OPTIONS and option files. The solver options are then
    taken out of its database, to be handed to the problem objects; the global ones stay.
    """
    import petsc4py

    petsc4py.init(["cldfem", *words])
    from petsc4py import PETSc

    from cldfem._petsc import UserOptions

    database, solver = PETSc.Options(), UserOptions()
    for name in database.getAll():
        if _SOLVER.fullmatch(f"-{name}"):
            solver[name] = database.getString(name) or None
            database.delValue(name)
    return solver


def warn_unread(solver: Mapping[str, Any], comm: "MPI.Comm") -> None:
    """Name each option that no rank has read, also for ``-options_left``. Collective."""
    from petsc4py import PETSc

    from cldfem._compat import option_was_read
    from cldfem._petsc import UserOptions

    database = PETSc.Options()
    given = UserOptions(
        {name: None for name in database.getAll() if not _AT_THE_END.fullmatch(name)}
    )
    given.read = {*filter(option_was_read, given), *getattr(solver, "read", ())}
    given.update(solver)
    given.warn_unread(comm)
    for name, value in solver.items():
        database.setValue(name, value)
    for name in given.read:
        database.hasName(name)  # which marks it as read
