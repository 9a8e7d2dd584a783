"""Collective errors, gathers and the sharing of work between ranks."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import ArrayLike

from cldfem._types import Floats
from cldfem.errors import CldfemError, InputError

T = TypeVar("T")
Item = TypeVar("Item")


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective.

    The block itself must not communicate on ``comm`` after a point where it may fail. Ranks that
    did not fail raise the error of the lowest rank that did.
    """
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure


def _portable(error: Exception) -> Exception:
    """Return the error itself if it survives pickling, else its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return CldfemError(f"{type(error).__name__}: {error}")
    return error


def on_root(comm: MPI.Comm, function: Callable[[], T]) -> T:
    """Call ``function`` on rank 0 and give every rank its result or its error. Collective."""
    with collective(comm):
        result = function() if comm.rank == 0 else None
    if comm.size == 1:
        return result  # type: ignore[return-value]
    return comm.bcast(result, root=0)  # type: ignore[no-any-return]


def sum_over(comm: MPI.Comm, local: ArrayLike) -> Floats:
    """Return the sum of an array over the ranks. Collective."""
    if comm.size == 1:
        return np.asarray(local, dtype=float)
    total = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def gather_rows(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Return the ranks' arrays, joined along the first axis, on every rank. Collective."""
    if comm.size == 1:
        return np.array(local)
    return np.concatenate(comm.allgather(np.asarray(local)))


def collect(comm: MPI.Comm, item: T) -> list[T]:
    """Return every rank's item on rank 0, and an empty list on the others. Collective.

    Unlike in ``gather``, arrays are not copied into a pickle, and no rank waits for later ones.
    """
    private = pkl5.Comm(comm.Dup())
    if comm.rank:
        private.send(item, 0)
    items = [] if comm.rank else [item, *(private.recv(source=k) for k in range(1, comm.size))]
    private.Free()
    return items


def share(count: int, comm: MPI.Comm) -> slice:
    """Return this rank's part of ``range(count)``, split as PETSc splits a vector."""
    base, extra = divmod(count, comm.size)
    start = comm.rank * base + min(comm.rank, extra)
    return slice(start, start + base + (comm.rank < extra))


class RankGroups:
    """Split the ranks into groups that each solve their own share of the frames. Collective.

    Args:
        comm: All ranks.
        ranks_per_solve: The size of a group. The last group takes the ranks that are left.

    Attributes:
        comm: This rank's group, on which to build the mesh and the problem.
        count: The number of groups.
        index: Which of them this rank is in.
    """

    def __init__(self, comm: MPI.Intracomm, ranks_per_solve: int = 1) -> None:
        if ranks_per_solve < 1:
            raise InputError(f"ranks_per_solve must be 1 or more, not {ranks_per_solve}")
        self._all, self.index = comm, comm.rank // ranks_per_solve
        self.count = -(-comm.size // ranks_per_solve)
        self.comm = comm.Split(self.index, comm.rank)

    def map(
        self, function: Callable[[Item], T], items: Sequence[Item], *, root: int | None = None
    ) -> list[T]:
        """Call ``function`` on each item, in one group each, and return the results in order.

        Collective on all ranks; an error in one group is raised in all. The results must pickle.

        Args:
            function: Called by every rank of a group together.
            items: The same on every rank.
            root: Only this rank gets the results, and the others an empty list.
        """
        with collective(self._all):
            results = {i: function(items[i]) for i in range(self.index, len(items), self.count)}
        mine = results if self.comm.rank == 0 else {}
        parts = self._all.allgather(mine) if root is None else self._all.gather(mine, root)
        merged = {i: result for part in parts or [] for i, result in part.items()}
        return [merged[i] for i in sorted(merged)]

    def destroy(self) -> None:
        """Free the group's communicator. Collective; the end of a ``with`` block calls it."""
        if self.comm != MPI.COMM_NULL:
            self.comm.Free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()
