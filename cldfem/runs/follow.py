"""Frames for every rank, from a file that the instrument is still writing."""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from cldfem.errors import InputError
from cldfem.io import Measurement
from cldfem.io.follow import Tail
from cldfem.io.text import StrPath
from cldfem.parallel import on_root
from cldfem.runs.run import Run

_POLL, _NAP = 0.25, 0.01  # seconds between looks at the file, and at the other ranks
_ECHO = 1.0  # a terminal and a launcher may both send a signal, within this many seconds


class Follow:
    """A CLD file that is still growing, to be given to a run in place of a measurement.

    The run takes each frame when it is finished. It ends, with the result for the whole file as it
    then is, on Ctrl-C, SIGTERM or ``end()``. A second signal interrupts it as usual.

    Args:
        path: The file, which only rank 0 reads. It need not exist yet.
        start: The first time to use, in s.
        stop: The last time to use. A later frame ends the run.
        average: The number of frames that make one.
        idle: The run ends when no frame has come for this many seconds.
        options: Keywords of ``read_cld``.
    """

    def __init__(
        self,
        path: StrPath,
        *,
        start: float | None = None,
        stop: float | None = None,
        average: int = 1,
        idle: float | None = None,
        **options: Any,
    ) -> None:
        if average < 1 or average != int(average):
            raise InputError(f"the number of frames to average must be 1 or more, not {average}")
        self.path, self._options, self._average = path, options, int(average)
        self._span = (-math.inf if start is None else start, math.inf if stop is None else stop)
        self._idle = math.inf if idle is None else idle
        self._ended: float | None = None
        self.checksum = self.layout = self.weighting = ""  # as of a Measurement, once it is read

    def end(self) -> None:
        """Let the run finish. Any rank or thread may call it."""
        self._ended = self._ended or time.monotonic()

    @property
    def has_ended(self) -> bool:
        """Whether this rank knows that the run is about to finish. Ranks may learn it in turn."""
        return self._ended is not None

    @contextmanager
    def ended_by_signals(self) -> Iterator[None]:
        """Inside the block, Ctrl-C and SIGTERM call ``end``. A run does this for itself."""
        earlier: dict[int, Any] = {}

        def handle(number: int, frame: Any) -> None:
            if self._ended and time.monotonic() > self._ended + _ECHO:
                (earlier[number] if callable(earlier[number]) else _interrupt)(number, frame)
            self.end()

        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(ValueError):  # outside the main thread
                earlier[number] = signal.signal(number, handle)
        try:
            yield
        finally:
            for each, handler in earlier.items():
                if signal.getsignal(each) is handle:
                    signal.signal(each, signal.SIG_DFL if handler is None else handler)

    def rounds(self, run: Run) -> Iterator[tuple[int, Measurement]]:
        """See ``updates``."""
        feed, final = _Feed(self.path, self._options, self._span, self._average, run), False
        with self.ended_by_signals():
            while not final:
                final = _rest(run.comm, feed.pause(), self._ended or feed.is_over(self._idle))
                if final:
                    self.end()
                first, self.checksum = on_root(run.comm, lambda: feed.poll(final))  # noqa: B023
                if first is not None:
                    new = broadcast(run.comm, feed.fresh)
                    self.layout, self.weighting = new.layout, new.weighting
                    yield first, new
        self._ended = None


def updates(data: Measurement | Follow, run: Run) -> Iterator[tuple[int, Measurement]]:
    """Yield, on every rank, the number of the first new frame and the new frames. Collective.

    A number of 0 starts the series afresh: the file was rewritten. There is at least one round,
    and only one for a measurement.
    """
    if isinstance(data, Follow):
        return data.rounds(run)
    if not isinstance(data, Measurement):
        raise InputError(
            "data must come from read_cld(path), Measurement(edges, counts, times) or "
            f"Follow(path), and not be a {type(data).__name__}"
        )
    return iter([(0, data)])


def broadcast(comm: MPI.Comm, data: Measurement | None) -> Measurement:
    """Send rank 0's frames to all. The counts go as a buffer, as a pickle cannot exceed 2 GB."""
    mine = data if comm.rank == 0 else None
    rest = comm.bcast(mine and replace(mine, counts=np.empty(0)))
    shape = (len(rest.times), len(rest.edges) - 1)
    counts = np.ascontiguousarray(mine.counts) if mine else np.empty(shape)
    comm.Bcast(counts, root=0)
    return replace(rest, counts=counts)  # type: ignore[no-any-return]


def _interrupt(number: int, frame: Any) -> None:
    raise KeyboardInterrupt


def _rest(comm: MPI.Comm, seconds: float, wish: object) -> bool:
    """Sleep, and say whether any rank wishes to end. A rank that waited inside MPI would spin."""
    if comm.rank == 0 and not wish:
        time.sleep(seconds)
    votes = np.array([bool(wish)], dtype=np.intc)
    request = comm.Iallreduce(MPI.IN_PLACE, votes, MPI.MAX)
    while not request.Test():
        time.sleep(_NAP)
    return bool(votes[0])


class _Feed:
    """Rank 0's side: it polls the file, and chooses and averages the frames."""

    def __init__(
        self, path: StrPath, options: Any, span: tuple[float, float], average: int, run: Run
    ) -> None:
        self._path, self._tail, self._run = path, Tail(path, **options), run
        self._span, self._average = span, average
        self.fresh: Measurement | None = None
        self._held: Measurement | None = None  # too few for an average
        self._given, self._passed, self._said = 0, False, ""
        self._last_news, self._next_poll = time.monotonic(), 0.0

    def pause(self) -> float:
        return max(0.0, self._next_poll - time.monotonic())

    def is_over(self, idle: float) -> bool:
        quiet = self._next_poll - _POLL - self._last_news
        return self._passed or quiet > idle

    def poll(self, final: bool) -> tuple[int | None, str]:
        """Return the number of the first ``fresh`` frame, if any, and at the end the checksum."""
        self._next_poll = time.monotonic() + _POLL
        try:
            news = self._tail.poll(final=final)
        except InputError as error:
            if self.fresh is None:
                raise
            self._run.warn(f"{error}; the results are of the frames that were read before")
            news = None
        if news is not None:
            self._take(news.frames, news.rewritten)
        elif self._tail.waiting not in ("", self._said) and not final:
            self._said = self._tail.waiting
            self._run.say(f"Waiting: {self._said}")
        checksum = self._tail.whole.checksum if self._tail.whole else ""
        held = len(self._held.times) if self._held else 0
        ready, first = held if final else held - held % self._average, self._given
        if self._held is None or not ready:
            if final and not first:
                raise InputError(f"{self._path} has no frame in the chosen span of time")
            return None, checksum
        self.fresh = self._held.part(slice(ready)).average(self._average)
        self._held = self._held.part(slice(ready, None)) if ready < held else None
        self._given += len(self.fresh.times)
        return first, checksum

    def _take(self, new: Measurement, rewritten: bool) -> None:
        if rewritten:
            self._run.say(f"{self._path} was rewritten; the tables start afresh.")
            self._held, self._given = None, 0
        if rewritten or (self.fresh is None and self._held is None and not self._passed):
            self._run.say("\n".join([f"Following {self._path}: {new.describe()}.", *new.notes]))
        if not new.timed and self._span != (-math.inf, math.inf):
            raise InputError(f"{self._path} gives no times to select by; set --frame-interval")
        self._last_news, self._passed = time.monotonic(), new.times[-1] > self._span[1]
        low, high = self._span
        new = new.part(slice(np.sum(new.times < low), np.sum(new.times <= high)))
        if old := self._held:
            new = replace(
                new,
                counts=np.concatenate([old.counts, new.counts]),
                times=np.concatenate([old.times, new.times]),
                names=old.names + new.names,
                problems=old.problems + new.problems,
            )
        self._held = new
