"""The model of a batch: from a state to the counts of every frame, and back by least squares."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from cldfem._petsc import event
from cldfem._types import Flags, Floats
from cldfem.estimation.window import candidate_start, cut_is_justified
from cldfem.observer.arguments import responses_of
from cldfem.observer.calibration import Calibration, calibrate
from cldfem.observer.domain import Domain
from cldfem.observer.frames import Pools, pool_frames
from cldfem.observer.shapes import Shape
from cldfem.parallel import gather_rows, share


class BatchModel:
    """The shapes' responses and the extended domain of one case. Every method is collective.

    Attributes:
        domain: The nodes and shifts for the growth rates as given.
        responses: Each shape's response in all channels.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        shapes: Sequence[Shape],
        domain: Domain,
        edges: Floats,
        noise: str,
    ) -> None:
        self.comm, self.domain, self.edges = comm, domain, edges
        self.noise = noise
        self.responses = responses_of(comm, shapes, domain.bounds, edges, domain.cells)
        self._roughness = domain.roughness()

    def pool(self, counts: Floats, usable: Flags, window: slice, *, finest: bool = False) -> Pools:
        """Sum the usable frames in runs."""
        runs = pool_frames(self.domain, usable, finest=finest)
        return Pools(self.comm, self.responses, self.edges, window, counts, runs)

    def calibrate(self, pools: Pools, domain: Domain) -> Calibration:
        """Choose the weights and the penalty, for the growth rates of ``domain``."""
        return calibrate(pools, domain, self._roughness, self.noise)

    def counts(self, state: Floats, domain: Domain) -> Floats:
        """Return the counts of a state, indexed by shape, frame and channel."""
        mine = share(domain.shifts.shape[1], self.comm)
        with event("CLDCounts"):
            local = [
                response.counts(nodes, state[part], shifts[mine])
                for response, (part, nodes, shifts) in zip(self.responses, domain, strict=True)
            ]
            return np.array([gather_rows(self.comm, rows) for rows in local])

    def find_window(self, counts: Floats, usable: Flags, below: float) -> slice:
        """Leave out the shortest chords, if the probe misses them and the fit bears that out."""
        whole = slice(0, len(self.edges) - 1)
        start = candidate_start(self.edges, counts[usable].sum(axis=0), below)
        if start == 0:
            return whole
        cut = slice(start, whole.stop)
        fits = [self.calibrate(self.pool(counts, usable, w), self.domain) for w in (whole, cut)]
        before, after = (fit.even.noise_level * fit.count for fit in fits)
        dropped = max(round(fits[0].count - fits[1].count), start)
        return cut if cut_is_justified(before, after, fits[1].even.noise_level, dropped) else whole
