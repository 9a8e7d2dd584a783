"""The way from a command's flags to its library call, and from the result to the terminal."""

import argparse
import math
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from cldfem.runs.terminal import Terminal

if TYPE_CHECKING:
    from mpi4py import MPI

    from cldfem.runs.result import Result
    from cldfem.runs.run import Keywords


_REDRAW = 30.0  # seconds between pictures while a file is followed


class Job(Terminal):
    """One run of a command.

    Attributes:
        comm: All ranks of the run.
        petsc_options: The user's solver options, without dash or prefix.
        until_end: Contexts that last as long as the command.
    """

    def __init__(self, comm: "MPI.Intracomm", petsc_options: Mapping[str, Any] | None = None):
        super().__init__(comm.rank)
        self.comm, self.petsc_options = comm, petsc_options or {}
        self.until_end = ExitStack()
        self._drawn = -math.inf  # when a followed file's picture was last due

    def keywords(self, args: argparse.Namespace, released: Any = None) -> "Keywords":
        """Return the keywords that every library call takes.

        Args:
            args: The command's flags.
            released: The key under which version 0.1.0 saved the progress of this very command.
        """
        from cldfem.io.checkpoint import Checkpoint

        saved = args.out if released is None else Checkpoint(args.out, released, "0.1.0")
        return {
            "comm": self.comm,
            "petsc_options": self.petsc_options,
            "checkpoint": saved,
            "progress": self,
            "root_only": True,
        }

    def publish(self, result: "Result", args: argparse.Namespace) -> None:
        """Write the result, with the flags as its settings, and print it. Collective."""
        if self._drawn > -math.inf:  # After a signal, a launcher may allow only a second.
            self._save(result, args, plot=False)
        self._save(result, args, plot=not args.no_plot, paraview=getattr(args, "paraview", False))
        self.say(result.summary())
        for text in result.advice:
            self.warn(text)
        self.say(f"Results are in {args.out}.")

    def refresher(self, args: argparse.Namespace) -> Callable[["Result"], None]:
        """Return the function that keeps ``--out`` current while a file is followed."""

        def refresh(result: "Result") -> None:
            if due := time.monotonic() > self._drawn + _REDRAW:
                self._drawn = time.monotonic()
            self._save(result, args, plot=due and not args.no_plot)

        return refresh

    def _save(self, result: "Result", args: argparse.Namespace, **files: bool) -> None:
        result.run["settings"] = {name: v for name, v in vars(args).items() if name != "command"}
        if shelf := result.write(args.out, **files):
            self.say(f"Earlier files that may be worth keeping were moved to {shelf}.")
