"""The way from a command's flags to its library call, and from the result to the terminal."""

import argparse
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from cldfem.runs.terminal import Terminal, format_table
from cldfem.runs.versions import versions

if TYPE_CHECKING:
    from mpi4py import MPI

    from cldfem.runs.result import Result
    from cldfem.runs.run import Keywords


class Job(Terminal):
    """One run of a command.

    Attributes:
        comm: All ranks of the run.
        petsc_options: The user's solver options, without dash or prefix.
    """

    def __init__(self, comm: "MPI.Intracomm", petsc_options: Mapping[str, Any] | None = None):
        super().__init__(comm.rank)
        self.comm, self.petsc_options = comm, petsc_options or {}

    def keywords(self, args: argparse.Namespace, released: Any = None) -> "Keywords":
        """Return the keywords that every library call takes.

        Args:
            args: The command's flags.
            released: The key under which version 0.1.0 saved the progress of this very command.
        """
        from cldfem.io.checkpoint import Checkpoint

        return {
            "comm": self.comm,
            "petsc_options": self.petsc_options,
            "checkpoint": args.out if released is None else Checkpoint(args.out, released),
            "progress": self,
            "root_only": True,
        }

    def publish(self, result: "Result", args: argparse.Namespace) -> None:
        """Write the result, with the flags as its settings, and print it. Collective."""
        result.run["settings"] = _settings(args)
        result.write(args.out, plot=not args.no_plot, paraview=getattr(args, "paraview", False))
        self.say(f"{result}\nResults are in {args.out}.")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Print an aligned table."""
        self.say(format_table(header, rows))

    def record(self, args: argparse.Namespace, **more: Any) -> dict[str, Any]:
        """The contents of run.json: versions, ranks and settings, then ``more``."""
        record = {"command": args.command, "versions": versions(), "ranks": self.comm.size}
        return record | {"settings": _settings(args), "petsc_options": self.petsc_options} | more


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(args).items() if name != "command"}
