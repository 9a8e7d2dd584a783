"""Progress reports, and the record of finished steps from which a killed run resumes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from cldfem._types import Floats
from cldfem.parallel import on_root


class Store(Protocol):
    """Named sets of arrays that outlive the process. Only rank 0 calls it."""

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Keep the arrays, all or nothing."""

    def load(self, name: str) -> Mapping[str, Any] | None:
        """Return what was saved under the name, or None."""


@dataclass(frozen=True)
class Steps:
    """Runs the numbered steps of an iteration, or replays those that are on record.

    A step's outcome is an array in an order that does not depend on the ranks. The solvers are
    deterministic, so a replay leads them through the same iterates, Krylov methods included.
    """

    comm: MPI.Comm
    store: Store | None = None
    progress: Callable[[int, int, str], None] | None = None
    prefix: str = ""

    def within(self, name: str) -> "Steps":
        """Return steps that are kept apart from these."""
        return replace(self, prefix=f"{self.prefix}{name}-")

    def tell(self, what: str, number: int, limit: int) -> None:
        """Report a step that is not kept."""
        if self.progress is not None:
            self.progress(number, limit, what)

    def step(
        self, what: str, number: int, limit: int, compute: Callable[[], Floats], size: int = 0
    ) -> Floats:
        """Return the outcome of step ``number``, of at most ``limit``. Collective.

        If ``size`` is given, a record of another size is of another discretisation, and replaced.
        """
        store, name = self.store, f"{self.prefix}{what}-{number}"
        saved = None if store is None else on_root(self.comm, lambda: store.load(name))
        if saved is not None and size not in (0, np.size(saved["outcome"])):
            saved = None
        outcome = compute() if saved is None else saved["outcome"]
        if store is not None and saved is None:
            on_root(self.comm, lambda: store.save(name, {"outcome": outcome}))
        self.tell(what, number, limit)
        return outcome
