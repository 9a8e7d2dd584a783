"""Draw a result's picture on the last few ranks, while rank 0 writes the tables."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from cldfem.errors import CldfemError
from cldfem.parallel import collective, on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PAINTERS = 6


@dataclass(frozen=True)
class Sketch:
    """A picture that other ranks can draw, each a part. Calling it draws the whole.

    Attributes:
        content: Returns what is drawn, which must pickle. Only rank 0 needs to be able to.
        draw: Draws a slice of the parts of that, on white. No part may cover another.
    """

    content: Callable[[], Any]
    draw: Callable[[Any, slice], "Figure"]

    def __call__(self) -> "Figure":
        """Draw the whole picture."""
        return self.draw(self.content(), slice(None))


def painters(ranks: int) -> int:
    """Return how many ranks draw. Each must load matplotlib, which costs as much as the drawing."""
    return min(round(math.sqrt(ranks)), _MOST_PAINTERS)


def _paints(comm: MPI.Comm) -> bool:
    return comm.size > 1 and comm.rank >= comm.size - painters(comm.size)


def prepare(comm: MPI.Comm) -> None:
    """Load matplotlib and its PNG encoder, if this rank is to draw for rank 0. Never fails."""
    if _paints(comm):
        with suppress(Exception):
            from cldfem.report import style

            style.png(style.pixels(style.new_figure(0.1, 0.1)))


@contextmanager
def painted(comm: MPI.Intracomm, draw: Callable[[], "Figure"]) -> Iterator[Callable[[Path], None]]:
    """Yield the function with which rank 0 writes the picture. Collective.

    Other ranks draw a ``Sketch`` meanwhile. Rank 0 draws anything else, and what they fail to.
    """
    shared, made = comm.size > 1 and isinstance(draw, Sketch), None
    if shared and isinstance(draw, Sketch):
        content = on_root(comm, draw.content)
        team = comm.Split(_paints(comm), comm.size - comm.rank)
        made = _paint(team, draw, content) if _paints(comm) else None
        team.Free()

    @cache
    def fetch() -> bytes | None:
        return comm.bcast(made, comm.size - 1) if shared else None

    def save(path: Path) -> None:
        if image := fetch():
            path.write_bytes(image)
        else:
            from cldfem.report import style

            style.save(draw(), path)

    try:
        yield save
    except Exception:
        fetch()
        raise
    fetch()


def _paint(team: MPI.Comm, sketch: Sketch, content: Any) -> bytes | None:
    """Return the PNG on the team's first rank, unless any of them fails. Collective."""
    with suppress(Exception):
        with collective(team):
            from cldfem.report import style

            image = style.pixels(sketch.draw(content, slice(team.rank, None, team.size)))
            if image[0, 0].min() < 255:
                raise CldfemError("the user's style is not on white, so darker is not on top")
        team.Reduce(image if team.rank else MPI.IN_PLACE, None if team.rank else image, MPI.MIN)
        return None if team.rank else style.png(image)
    return None
