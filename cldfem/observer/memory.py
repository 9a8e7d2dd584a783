"""What the forward observer keeps of the past, in storage that does not grow."""

import math

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.observer.characteristics import Growth
from cldfem.observer.estimate import Estimate
from cldfem.observer.frames import Pools
from cldfem.observer.shapes import Model

_AHEAD = 24  # steps of the clock beyond the last frame
_POOLS, _TICKS = 64, 256  # which keep the earlier frames, and the record of the given rates
# Frames are forgotten after growth by this many radius ranges, or this many residence times.
_MEMORY, _RESIDENCES = 2.0, 5.0
_MOST_FREEDOM = 28.0  # of one G(t), beyond which the oldest frames are forgotten as well


class Memory:
    """The earlier frames, and the record of the growth that is given.

    Attributes:
        frames: The usable ones, or pools of them.
        given: Each shape's growth, up to the last frame.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.given = model, list[Growth]()
        self.frames = Pools.of(np.empty((0, len(model.window))), np.empty(0))

    def continued(self, times: Floats) -> list[Growth]:
        """Return the given growth, continued through these times."""
        model, given = self._model, self.given
        for time in times.tolist():
            before = float(given[0].clock[-1]) if given else time
            if not (math.isfinite(time) and time >= before):
                raise InputError(
                    f"frames must come in order of time, and {time:g} follows {before:g}"
                )
            clock = np.unique(np.linspace(before, time, 5))
            new = [Growth.of(shape, clock, model.bounds) for shape in model.shapes]
            given = [a.then(b) for a, b in zip(given, new, strict=True)] if given else new
        if len(clock := given[0].clock) > 2 * _TICKS:
            even = np.searchsorted(clock, np.linspace(clock[0], clock[-1], _TICKS))
            given = [growth.on(np.union1d(clock[even], clock[-_TICKS // 4 :])) for growth in given]
        return given

    def ahead(self, end: float) -> list[Growth]:
        """Return the given growth, continued at its last rate to the end of the time meshes."""
        clock = self.given[0].clock
        clock = np.union1d(clock, np.linspace(clock[-1], end, _AHEAD))
        return [growth.on(clock) for growth in self.given]

    def forget(self, estimate: Estimate | None, times: Floats) -> None:
        """Drop the frames that say nothing of the crystals at these times, and pool the others."""
        model, frames, now = self._model, self.frames, times[-1]
        oldest, growths = now - _RESIDENCES * (model.residence or math.inf), self.given
        if estimate is not None:
            growths = estimate.parameters.updated(growths).growths(estimate.theta)
            if estimate.freedom > _MOST_FREEDOM:
                oldest = max(oldest, frames.middle[len(frames) // 4])
        for growth in growths:
            travel = growth.travel(model.bounds)
            since = np.interp(now, growth.clock, travel) - travel
            oldest = growth.clock[since > _MEMORY * np.ptp(model.bounds)].max(initial=oldest)
        first = int(np.searchsorted(frames.middle, min(oldest, times[0])))
        self.frames = frames = frames.part(slice(first, len(frames)))
        if len(frames) > 3 * _POOLS // 2:
            elapsed = (frames.middle - frames.middle[0]) / (np.ptp(frames.middle) or 1.0)
            self.frames = frames.joined(_POOLS, elapsed, 4)
        if first:
            start, clock = frames.times.min(initial=times[0]), self.given[0].clock
            clock = np.append(start, clock[clock > start])
            self.given = [growth.on(clock) for growth in self.given]
