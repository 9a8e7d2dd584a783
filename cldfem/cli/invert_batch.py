"""Invert a run of frames, and format their rows where they were solved."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from cldfem._petsc import event
from cldfem._types import Floats
from cldfem.errors import InputError, SolverError
from cldfem.inversion.result import Estimate
from cldfem.inversion.tikhonov import TikhonovProblem
from cldfem.io import Measurement
from cldfem.io.instrument import instrument_statistics
from cldfem.io.tables import format_rows, header
from cldfem.psd.statistics import SIZE_NAMES, table_moment

TABLES = ("summary", "psd", "fit", "criterion")
_CURVE = 24  # at least as many values of delta as any method tries
Batch = dict[str, np.ndarray]


@dataclass(frozen=True)
class Inverter:
    """Turn frames into batches, which are sets of arrays that a checkpoint can store.

    A batch holds the bytes of each table's header and rows, under ``NAME.head`` and ``NAME.rows``,
    and arrays with one row a frame for the terminal and the pictures.

    Attributes:
        solid_volume: The volume of solid at each frame in um^3, if it is known.
    """

    problem: TikhonovProblem
    data: Measurement
    radius: Floats
    solid_volume: Floats | None

    def __call__(self, frames: range, seconds: float) -> Batch:
        """Solve the first frame, and more while time is left. Collective on the problem's ranks."""
        deadline, outcomes = time.monotonic() + seconds, []
        for frame in frames:
            outcomes.append(self._solve(frame))
            if self.problem.K.comm.bcast(time.monotonic() > deadline):
                break
        batch = self._blank(frames[: len(outcomes)])
        for row, (_, _, estimate) in enumerate(outcomes):
            if estimate is not None:
                _enter(batch, row, estimate, self.data.edges)
        batch["status"], batch["why"] = np.array([outcome[:2] for outcome in outcomes]).T
        if self.problem.K.comm.rank == 0:
            with event("CLDFormat"):
                for name, columns in zip(TABLES, self._tables(batch), strict=True):
                    batch[f"{name}.head"] = np.frombuffer(header(columns), dtype=np.uint8)
                    batch[f"{name}.rows"] = np.frombuffer(format_rows(columns), dtype=np.uint8)
        return batch

    def _solve(self, frame: int) -> tuple[str, str, Estimate | None]:
        """Return the status, why the frame is unsolved if it is, and its estimate if not."""
        if self.data.problems[frame]:
            return "bad_frame", self.data.problems[frame], None
        try:
            estimate = self.problem.estimate(self.data.counts[frame])
        except InputError as error:
            return "too_few_counts", str(error), None
        except SolverError as error:
            return "solver_failed", str(error), None
        return estimate.status, "", estimate

    def _blank(self, frames: range) -> Batch:
        shapes = {
            "sizes": (3, len(SIZE_NAMES)),
            "number": (3, len(self.radius)),
            "volume": (3, len(self.radius)),
            "fitted": (len(self.data.edges) - 1,),
            "window": (2,),
            "curve": (_CURVE, 2),
            "delta": (),
            "misfit": (),
            "level": (),
        }
        batch = {name: np.full((len(frames), *shape), np.nan) for name, shape in shapes.items()}
        return batch | {"frame": np.array(frames), "used": np.zeros(batch["fitted"].shape, bool)}

    def _tables(self, batch: Batch) -> list[dict[str, Any]]:
        """Return the columns of ``TABLES``. Only the summary has rows for unsolved frames."""
        frames, edges, solved = batch["frame"], self.data.edges, batch["why"] == ""
        summary = self._summary(batch)
        psd = {"frame": frames[solved, None], "radius_um": self.radius}
        for i, end in enumerate(("", "_lo", "_hi")):
            psd |= {f"{by}_density{end}": batch[by][solved, i] for by in ("number", "volume")}
        if self.solid_volume is not None:
            number, factor = batch["number"][:, 0], self.problem.K.kernel.volume_factor
            count = self.solid_volume[frames] / (factor * table_moment(self.radius, number, 3))
            summary["particle_count"] = count
            psd["absolute_density"] = (count[:, None] * number)[solved]
        fit = {
            "frame": frames[solved, None],
            "lower_um": edges[:-1],
            "upper_um": edges[1:],
            "measured": self.data.counts[frames[solved]],
            "fitted": np.maximum(batch["fitted"][solved], 0),
            "used": batch["used"][solved].astype(int),
        }
        row, trial = np.nonzero(np.isfinite(batch["curve"][:, :, 0]))
        delta, value = batch["curve"][row, trial].T
        return [summary, psd, fit, {"frame": frames[row], "delta": delta, "criterion": value}]

    def _summary(self, batch: Batch) -> dict[str, Any]:
        frames, data = batch["frame"], self.data
        counts = data.counts[frames]
        columns = {"frame": frames, "time_s": data.times[frames], "status": batch["status"]}
        for k, name in enumerate(SIZE_NAMES):
            for i, end in enumerate(("", "_lo", "_hi")):
                columns[f"{name}_um{end}"] = batch["sizes"][:, i, k]
        return columns | {
            "delta": batch["delta"],
            "misfit": batch["misfit"],
            "total_counts": counts.sum(axis=1),
            "noise_level": batch["level"],
            "chord_min_um": batch["window"][:, 0],
            "chord_max_um": batch["window"][:, 1],
            **instrument_statistics(data.edges, counts),
            "sample": np.array([data.names[frame] for frame in frames], dtype=object),
        }


def _enter(batch: Batch, row: int, estimate: Estimate, edges: Floats) -> None:
    batch["sizes"][row, 0] = list(estimate.sizes.values())
    batch["sizes"][row, 1:] = np.transpose(list(estimate.intervals.values()))
    batch["number"][row] = [estimate.number_density, *estimate.number_band]
    batch["volume"][row] = [estimate.volume_density, *estimate.volume_band]
    batch["fitted"][row], batch["used"][row] = estimate.fitted, estimate.used
    batch["window"][row] = edges[:-1][estimate.used][0], edges[1:][estimate.used][-1]
    batch["curve"][row, : len(estimate.criterion)] = estimate.criterion
    batch["delta"][row], batch["misfit"][row] = estimate.delta, estimate.misfit
    batch["level"][row] = estimate.noise_level
