"""The forward observer: each shape's PSD while the batch runs."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

# isort: split
from dolfinx import fem
from petsc4py import PETSc

from cldfem._petsc import Options, Owner, check_alive, event
from cldfem._types import Floats
from cldfem.errors import CldfemWarning, InputError
from cldfem.estimation.window import select_channels
from cldfem.observer import doubts
from cldfem.observer.arguments import check_counts, check_settings, responses_of
from cldfem.observer.bounded import nearest_nonnegative, tao_options
from cldfem.observer.calibration import count_weights
from cldfem.observer.frames import Block, frame_block, frame_problems, merge_channels
from cldfem.observer.information import Information, first_domain, renewed
from cldfem.observer.layout import Layout, bounds_of
from cldfem.observer.shapes import Shape, check_shapes, index_of
from cldfem.observer.sweep import Nudge, Stepper
from cldfem.parallel import collective, on_root
from cldfem.probe.operator import check_edges
from cldfem.psd import spaces

_TUNING_PERIOD = 8  # frames between two choices of the penalty, after the first few


class ForwardObserver(Owner):
    """Follows several shapes through a batch, one frame at a time.

    A frame is one implicit Euler step of dz/ds = -P^-1 H' W (H z - y), where P sums what the
    earlier frames and a smoothing term say of the state. Time and memory for a frame stay the
    same however long the batch runs. Construction and every method are collective on the mesh's
    communicator, and all ranks pass the same arguments.

    Args:
        V: The space for the PSDs. Its mesh gives the radius range.
        shapes: The shapes. A growth rate is only asked for between the last frame and the new
            one, so it may be a function that reads the state of the user's model.
        edges: The m + 1 edges of the chord channels.
        noise: ``"counts"``, with a variance in proportion to the mean, or ``"gaussian"``.
        chords: Fit only the channels between these two chord lengths.
        cells: The cells of the state on the radius range, for each shape.
        petsc_options: Options for the TS, and for the TAO that keeps the PSDs non-negative.
        petsc_options_prefix: The prefix under which the solvers read PETSc's database.

    Attributes:
        ts: The ``PETSc.TS`` that advances the observer.
        time: The time of the last frame; None before the first.
        expected_error: The relative L2 error to expect of the PSDs if the growth rates are exact.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        shapes: Sequence[Shape],
        edges: ArrayLike,
        *,
        noise: str = "counts",
        chords: tuple[float, float] | None = None,
        cells: int = 100,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cldfem_observer_",
    ) -> None:
        self._comm: MPI.Comm = V.mesh.comm
        bounds = bounds_of(V)
        with collective(self._comm):
            self.V, self.shapes, self.edges = V, tuple(shapes), check_edges(edges)
            check_settings(self.shapes, noise, cells)
            self._window = select_channels(self.edges, chords)
        self._noise = noise
        self._merge = merge_channels(self.edges, self._window)[1]
        responses = responses_of(self._comm, self.shapes, bounds, self.edges, cells)
        self._responses = [response.combined(self._merge) for response in responses]
        self._domain = first_domain(bounds, len(self.shapes), cells)
        self._layout = Layout(self._comm, self._domain.nodes)
        self._state = self._own(self._layout.vector())
        self._information = Information(self._domain.size)  # filled on rank 0 only
        prefix = petsc_options_prefix
        self._options = Options(prefix, {}, petsc_options)
        with self._options:
            self._stepper = self._own(Stepper(self._layout, prefix, prefix))
        self.ts: PETSc.TS = self._stepper.ts
        self.time: float | None = None
        self.expected_error = math.inf
        self._shown: Floats | None = None
        self._tao_options = tao_options(petsc_options)
        self._frames, self._tuned, self._ambiguous = 0, False, False

    def update(self, time: float, counts: ArrayLike) -> str:
        """Let the crystals grow until ``time``, and correct them by that frame's counts.

        A frame that holds NaN or nothing corrects nothing.

        Returns:
            "ok", or the doubts about the estimate joined by ";": "empty", "bad_frame",
            "uncertain" for an expected error above 10%, or "ambiguous" while the frames cannot
            tell the shapes apart.
        """
        check_alive(self)
        with collective(self._comm):
            counts = check_counts(counts, (len(self.edges) - 1,))
            grown = self._growth_until(time)
        with event("CLDUpdate"), self._options:
            self._grow(grown)
            self.time, self._shown = float(time), None
            problem = frame_problems(counts[None, self._window], self._noise)[0]
            if not problem:
                self._correct(*self._equations(self._merge @ counts))
        if problem == "bad_frame":
            message = f"the frame at time {time:g} holds missing or negative counts; it is left out"
            warnings.warn(message, CldfemWarning, stacklevel=2)
        found = [d.status for d in doubts.about_split((), self._ambiguous, self.expected_error)]
        return ";".join(filter(None, [problem, *found])) or "ok"

    def psd(self, name: str) -> fem.Function:
        """Return a new function in ``V``: one shape's number density at the last frame."""
        check_alive(self)
        if self._shown is None:
            self._shown = self._nonnegative()
        shape, radius = index_of(self.shapes, name), spaces.dof_radii(self.V)
        values = self._domain.density(self._shown, shape, 0, radius)
        return spaces.function_from(self.V, values, name)

    def _nonnegative(self) -> Floats:
        """Return the state as it is shown. The observer itself stays linear."""
        state = self._layout.gather(self._state)
        if not self._tuned:
            return np.maximum(state, 0)
        precision = on_root(self._comm, self._information.precision)
        prefix = f"{self._options.prefix}bounds_"
        return nearest_nonnegative(self._layout, precision, state, prefix, self._tao_options)[0]

    def _growth_until(self, time: float) -> Floats:
        before = time if self.time is None else self.time
        if not (math.isfinite(time) and time >= before):
            raise InputError(f"frames must come in order of time, and {time:g} follows {before:g}")
        check_shapes(self.shapes, [time])
        return np.array([shape.growth.distance(before, [time]) for shape in self.shapes])

    def _grow(self, distances: Floats) -> None:
        domain = replace(self._domain, shifts=self._domain.shifts + distances)
        span = domain.bounds[1] - domain.bounds[0]
        for shape in range(len(self.shapes)):
            turns = int(domain.shifts[shape, 0] // span)
            # After two turns nothing is left of what was known.
            domain.shifts[shape] -= max(turns - 2, 0) * span
            for _ in range(min(turns, 2)):
                nuclei, seeds = domain.pieces[2 * shape : 2 * shape + 2]
                on_root(self._comm, partial(self._information.forget, nuclei, seeds))
                state = self._layout.gather(self._state)
                state[seeds], state[nuclei] = state[nuclei].copy(), 0.0
                self._state.array[:] = state[self._layout.owned]
                domain, self._tuned = renewed(domain, shape), False
        self._domain = domain

    def _equations(self, counts: Floats) -> tuple[Block, float]:
        """Return a frame's weighted equations, and how many of them carry noise."""
        block = frame_block(self._responses, self._domain, np.array([0]), counts)
        if self._noise == "gaussian":
            return block.weighted(1 / np.diff(self._merge.indptr)), len(counts)
        # Neighbours stand in for the mean; a count's own value would favour low outcomes.
        mean = gaussian_filter1d(counts, 2.0, mode="nearest")
        weights, count = count_weights(mean, 0.01 * float(counts.mean()))
        return block.weighted(weights), count

    def _correct(self, block: Block, count: float) -> None:
        comm, information, owned = self._comm, self._information, self._layout.owned
        self._frames += 1
        step = self._tuned and self._frames > _TUNING_PERIOD // 2 and self._frames % _TUNING_PERIOD
        if step:
            gain = on_root(comm, partial(information.gain, block))
            self._stepper.advance(self._state, [Nudge(block, self._layout, gain[owned])])
        on_root(comm, partial(information.add, block, count))
        if not step and on_root(comm, lambda: information.has_signal):
            tuned = on_root(comm, partial(information.tune, self._domain))
            state, self._ambiguous, self.expected_error = tuned
            self._state.array[:], self._tuned = state[owned], True
