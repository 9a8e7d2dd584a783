"""The first pass of ``simulate``: the true frames, in chunks that are saved as they come."""

import io
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.balance.crystalliser import Crystalliser
from cldfem.errors import CldfemWarning, InputError, SolverError
from cldfem.io.checkpoint import Checkpoint
from cldfem.io.scenario import Scenario
from cldfem.kernels import Optics
from cldfem.parallel import collective, on_root
from cldfem.psd import spaces
from cldfem.runs import vessel
from cldfem.runs.run import Run

Chunk = dict[str, Floats]
OF_SHAPES = ("number", "nucleation", "supersaturation", "solid")
OF_SOLUTION = ("temperature", "concentration", "yield", "imbalance")
DEGREE = 2

_CHUNK_VALUES = 200_000
_SAVE_SECONDS = 5.0


class Frames:
    """Grows a case's crystals through its frames. Construction is collective.

    Iterating gives, on the ranks that keep tables, chunks with a frame in each row: by shape the
    ``density`` at each radius, the expected ``counts`` and ``OF_SHAPES``; then ``OF_SOLUTION``.

    Attributes:
        radius: The ends and the middle of each cell.
        total: The sum of the expected counts.
        largest: The largest of them.
    """

    def __init__(
        self, run: Run, scenario: Scenario, values: Mapping[str, float], optics: Optics | None
    ) -> None:
        self._run, self._scenario, self._spool = run, scenario, run.spool()
        self.total = self.largest = 0.0
        case = scenario.case
        V = spaces.radius_space(
            run.comm,
            *case.radius,
            cells=scenario.cells,
            spacing=scenario.spacing,
            element=("DG", DEGREE),
        )
        vertices = (np.geomspace if scenario.spacing == "log" else np.linspace)(
            *case.radius, scenario.cells + 1
        )
        self.radius = np.interp(
            np.arange(2 * scenario.cells + 1) / 2, range(len(vertices)), vertices
        )
        kernels = [shape.kernel for shape in case.shapes]
        key = scenario.record() | {"values": values, "kernels": kernels, "optics": optics}
        self._checkpoint = run.checkpoint(**key)
        apart = _of_first_release(scenario)
        groups = [slice(i, i + 1) for i in range(len(kernels))] if apart else [slice(None)]
        keywords = {"edges": scenario.edges, "optics": optics, "petsc_options": run.petsc_options}
        keywords |= {"time": scenario.times[0], "nonnegative": not apart}
        with ExitStack() as stack:
            try:
                self._vessels: list[Crystalliser] = []
                for group in groups:
                    one = Crystalliser(V, **vessel.arguments(scenario, values, group), **keywords)
                    self._vessels.append(stack.enter_context(one))
                with warnings.catch_warnings():
                    # The crystalliser warns when a fault begins; at the end all of it is known.
                    warnings.filterwarnings("ignore", "shape ", CldfemWarning)
                    self._grow(self._resume())
                    doubts = [text for one in self._vessels for text in self._doubts(one)]
            except (InputError, SolverError):
                run.discard()
                raise
        for text in doubts:
            run.warn(text)

    def __iter__(self) -> Iterator[Chunk]:
        for piece in self._spool.pieces(0, self._spool.seal()):
            with np.load(io.BytesIO(piece)) as arrays:
                yield dict(arrays)

    def _resume(self) -> int:
        """Take over the saved chunks, and return the number of their frames."""
        done, saved, checkpoint = 0, None, self._checkpoint
        while checkpoint and (
            arrays := on_root(self._run.comm, lambda done=done: checkpoint.load(str(done)))  # type: ignore[misc]
        ):
            self._keep(_part(arrays, "frames"))
            done, saved = done + len(arrays["frames.number"]), arrays
        if saved:
            for i, one in enumerate(self._vessels):
                one.restore(_part(saved, str(i)))
            self._run.say(f"Resuming after {done:,} of {len(self._scenario.times):,} frames.")
        return done

    def _grow(self, done: int) -> None:
        times, comm = self._scenario.times, self._run.comm
        width = len(self._scenario.contents) * (len(self.radius) + len(self._scenario.edges))
        frames, last = [], time.monotonic()
        for frame in range(done, len(times)):
            frames.append(self._frame(times[frame]))
            due = len(frames) * width > _CHUNK_VALUES or time.monotonic() > last + _SAVE_SECONDS
            if comm.bcast(due) or frame + 1 == len(times):
                chunk = {name: np.array([row[name] for row in frames]) for name in frames[0]}
                with collective(comm):
                    self._keep(chunk)
                    if self._checkpoint and comm.rank == 0 and frame + 1 < len(times):
                        self._save(self._checkpoint, frame + 1 - len(frames), chunk)
                frames, last = [], time.monotonic()
            self._run.progress(frame + 1, len(times), "frames")

    def _frame(self, t: float) -> dict[str, Any]:
        row: dict[str, Any] = {name: [] for name in ("density", "counts", *OF_SHAPES)}
        for one in self._vessels:
            one.advance(t)
            readings = one.readings()
            row |= {name: readings[name] for name in OF_SOLUTION}
            for name in (shape.name for shape in one.crystals):
                values = spaces.tabulate(one.psd(name), pieces=2)[1]
                # Of the two values at a vertex, the lower cell's is the more accurate in growth.
                row["density"].append(np.append(values[0], values.reshape(-1, 3)[:, 1:]).clip(0))
                row["counts"].append(one.counts(name).clip(0))
                for key in OF_SHAPES:
                    row[key].append(readings[key][name])
        return row

    def _keep(self, chunk: Chunk) -> None:
        self.total += float(chunk["counts"].sum())
        self.largest = max(self.largest, float(chunk["counts"].sum(axis=1).max()))
        if self._run.keeps:
            np.savez(buffer := io.BytesIO(), **chunk)  # type: ignore[arg-type]
            self._spool.add(buffer.getvalue())

    def _save(self, checkpoint: Checkpoint, first: int, chunk: Chunk) -> None:
        parts = {"frames": chunk} | {str(i): one.snapshot() for i, one in enumerate(self._vessels)}
        arrays = {f"{part}.{name}": a for part, named in parts.items() for name, a in named.items()}
        checkpoint.save(str(first), arrays)

    def _doubts(self, one: Crystalliser) -> Iterator[str]:
        readings = one.readings()
        for name in (shape.name for shape in one.crystals):
            doubts = one.doubts(name)
            if "coarse" in doubts:
                yield f"shape {name!r}: {doubts['coarse']}: set cells or spacing under [simulate]"
            if "loss" in doubts and readings["lost"][name]:
                yield (
                    f"shape {name!r}: {100 * readings['lost'][name]:.3g}% of the crystals' volume "
                    f"grows out of radius_um, through r_max = {self.radius[-1]:g}, and is lost; "
                    "raise r_max"
                )


def _part(arrays: Mapping[str, Floats], part: str) -> Chunk:
    return {k.partition(".")[2]: a for k, a in arrays.items() if k.startswith(f"{part}.")}


def _of_first_release(scenario: Scenario) -> bool:
    """Tell a case that version 0.1.0 could read, whose record is to stay the same, draw for draw.

    Its shapes each take their own steps, and its ripples are cut off at zero in place of limited.
    """
    plain = not scenario.absolute and scenario.spacing == "linear"
    return plain and all(
        contents.laws.keys() <= {"growth", "nucleation"}
        and shape.eta is not None
        and not shape.gamma
        and np.array(contents.laws["growth"], ndmin=2)[:, -1].min() > 0
        for shape, contents in zip(scenario.case.shapes, scenario.contents, strict=True)
    )
