"""Invert a run of frames, and format their rows where they were solved."""

from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cldfem._petsc import event
from cldfem._types import Floats
from cldfem.errors import InputError, SolverError
from cldfem.inversion.result import Estimate
from cldfem.inversion.tikhonov import TikhonovProblem
from cldfem.io import Measurement
from cldfem.io.instrument import instrument_statistics
from cldfem.io.tables import format_rows, header
from cldfem.kernels import Kernel
from cldfem.kernels.habit import length_and_width
from cldfem.psd.statistics import SIZE_NAMES, diameter_factor, table_moment, table_undersize

Batch = dict[str, np.ndarray]
ENDS = ("", "_lo", "_hi")
_CURVE = 24  # at least as many values of delta as any method tries
_BATCH_ROWS = 100_000  # of psd.csv and fit.csv; bounds the memory, however quick the solves are
_MOST_CLASSES = 10_000
_SOLVING = 0.75  # of the time for a batch; the rest is for formatting it


def class_edges(classes: ArrayLike | bool, radius: Floats, kernel: Kernel) -> Floats | None:
    """Return the ascending diameters that bound the classes. They may be given in any order."""
    if classes is None or isinstance(classes, bool):
        smallest, largest = diameter_factor(kernel.volume_factor) * radius[[0, -1]]
        return np.geomspace(smallest, largest, 101) if classes else None
    edges = np.sort(np.ravel(np.asarray(classes, dtype=float)))
    if not (
        2 <= len(edges) <= _MOST_CLASSES + 1 and edges[0] >= 0 and (edges[1:] > edges[:-1]).all()
    ):
        raise InputError(
            f"classes (--classes) need 2 to {_MOST_CLASSES + 1:,} different edges, none below 0, "
            "such as 0 63 125 250"
        )
    return edges


def lengths_and_widths(kernel: Kernel, dv50: Floats) -> dict[str, Floats]:
    """Return the columns of the length and the width at Dv50, which only elongated habits have."""
    radius = dv50 / diameter_factor(kernel.volume_factor)
    sides = zip(("length50_um", "width50_um"), length_and_width(kernel) or (), strict=False)
    return {name: side * radius for name, side in sides}


@dataclass(frozen=True)
class Inverter:
    """What stays the same from frame to frame: the problem, its nodes and the classes' edges."""

    problem: TikhonovProblem
    radius: Floats
    classes: Floats | None

    def undersize(self, number: Floats, power: int) -> Floats:
        """Return the share of the number (0) or volume (3) below each edge of the classes."""
        assert self.classes is not None
        cuts = self.classes / diameter_factor(self.problem.K.kernel.volume_factor)
        return table_undersize(self.radius, number, power, cuts)


@dataclass(frozen=True)
class Frames:
    """Turns frames into batches, which are sets of arrays that a checkpoint can store.

    A batch holds the bytes of each table's header and rows, under ``NAME.head`` and ``NAME.rows``,
    and arrays with one row a frame for the terminal and the pictures.

    Attributes:
        first: The number in the series of the first frame of ``data``.
        solid_volume: The volume of solid at each frame in um^3, if it is known.
    """

    inverter: Inverter
    data: Measurement
    first: int
    solid_volume: Floats | None

    @property
    def numbers(self) -> range:
        """The frames' numbers in the series."""
        return range(self.first, self.first + len(self.data.times))

    def solve(self, frames: range, seconds: float) -> Batch:
        """Solve the first frame, and more while time is left. Collective on the problem's ranks."""
        deadline, outcomes = monotonic() + _SOLVING * seconds, []
        comm = self.inverter.problem.K.comm
        size = len(self.inverter.radius) + len(self.data.edges)
        for frame in frames[: 1 + _BATCH_ROWS // size]:
            outcomes.append(self._solve(frame - self.first))
            if comm.bcast(monotonic() > deadline):
                break
        batch = self._blank(frames[: len(outcomes)])
        for row, (_, _, estimate) in enumerate(outcomes):
            if estimate is not None:
                _enter(batch, row, estimate, self.data.edges)
        batch["status"], batch["why"] = np.array([outcome[:2] for outcome in outcomes]).T
        return self._formatted(batch) if comm.rank == 0 else batch

    def restored(self, batch: Batch) -> Batch | None:
        """Return a saved batch as ``solve`` would give it, or None if it must be solved again."""
        if "time" in batch:
            return batch
        # Version 0.1.0 saved it. That read some files wrongly, and let radii that the window
        # cannot see take the volume.
        frames, solved = batch["frame"], batch["why"] == ""
        if frames[-1] not in self.numbers or batch["used"].shape[1] != self.data.counts.shape[1]:
            return None
        counts, used = self.data.counts[frames][solved], batch["used"][solved]
        residual = np.abs(batch["fitted"][solved] - counts)
        misfit = (used * residual).sum(axis=1) / np.abs(used * counts).sum(axis=1)
        unseen = batch["sizes"][:, 0, SIZE_NAMES.index("dv10")] < 2 * batch["window"][:, 0]
        if unseen.any() or not np.allclose(misfit, batch["misfit"][solved]):
            return None
        return self._formatted(batch | {"time": self.data.times[frames]})

    def _solve(self, row: int) -> tuple[str, str, Estimate | None]:
        """Return the status, why the frame is unsolved if it is, and its estimate if not."""
        if self.data.problems[row]:
            return "bad_frame", self.data.problems[row], None
        try:
            estimate = self.inverter.problem.estimate(self.data.counts[row])
        except InputError as error:
            return "too_few_counts", str(error), None
        except SolverError as error:
            return "solver_failed", str(error), None
        return estimate.status, "", estimate

    def _blank(self, frames: range) -> Batch:
        shapes = {
            "sizes": (3, len(SIZE_NAMES)),
            "number": (3, len(self.inverter.radius)),
            "volume": (3, len(self.inverter.radius)),
            "fitted": (len(self.data.edges) - 1,),
            "window": (2,),
            "curve": (_CURVE, 2),
            "delta": (),
            "misfit": (),
            "level": (),
        }
        batch = {name: np.full((len(frames), *shape), np.nan) for name, shape in shapes.items()}
        batch["frame"], batch["used"] = np.array(frames), np.zeros(batch["fitted"].shape, bool)
        return batch | {"time": self.data.times[batch["frame"] - self.first]}

    def _formatted(self, batch: Batch) -> Batch:
        with event("CLDFormat"):
            for name, columns in self._tables(batch).items():
                batch[f"{name}.head"] = np.frombuffer(header(columns), dtype=np.uint8)
                batch[f"{name}.rows"] = np.frombuffer(format_rows(columns), dtype=np.uint8)
        return batch

    def _tables(self, batch: Batch) -> dict[str, dict[str, Any]]:
        """Return each table's columns. Only the summary has rows for unsolved frames."""
        frames, edges, solved = batch["frame"], self.data.edges, batch["why"] == ""
        rows, radius, number = frames - self.first, self.inverter.radius, batch["number"][:, 0]
        summary, index = self._summary(batch), {"frame": frames[solved, None]}
        psd = index | {"radius_um": radius}
        for i, end in enumerate(ENDS):
            psd |= {f"{by}_density{end}": batch[by][solved, i] for by in ("number", "volume")}
        kernel = self.inverter.problem.K.kernel
        if self.solid_volume is not None:
            count = self.solid_volume[rows] / (
                kernel.volume_factor * table_moment(radius, number, 3)
            )
            summary["particle_count"] = count
            psd["absolute_density"] = (count[:, None] * number)[solved]
        summary |= lengths_and_widths(kernel, summary["dv50_um"])
        fit = index | {
            "lower_um": edges[:-1],
            "upper_um": edges[1:],
            "measured": self.data.counts[rows[solved]],
            "fitted": np.maximum(batch["fitted"][solved], 0),
            "used": batch["used"][solved].astype(int),
        }
        row, trial = np.nonzero(np.isfinite(batch["curve"][:, :, 0]))
        delta, value = batch["curve"][row, trial].T
        criterion = {"frame": frames[row], "delta": delta, "criterion": value}
        tables = {"summary": summary, "psd": psd, "fit": fit, "criterion": criterion}
        if (classes := self.inverter.classes) is not None:
            by_number, by_volume = (self.inverter.undersize(number[solved], k) for k in (0, 3))
            tables["classes"] = index | {
                "lower_um": classes[:-1],
                "upper_um": classes[1:],
                "volume_fraction": np.diff(by_volume),
                "number_fraction": np.diff(by_number),
                "volume_undersize": by_volume[:, 1:],
            }
        return tables

    def _summary(self, batch: Batch) -> dict[str, Any]:
        rows, data = batch["frame"] - self.first, self.data
        counts = data.counts[rows]
        columns = {"frame": batch["frame"], "time_s": batch["time"], "status": batch["status"]}
        for k, name in enumerate(SIZE_NAMES):
            for i, end in enumerate(ENDS):
                columns[f"{name}_um{end}"] = batch["sizes"][:, i, k]
        return columns | {
            "delta": batch["delta"],
            "misfit": batch["misfit"],
            "total_counts": counts.sum(axis=1),
            "noise_level": batch["level"],
            "chord_min_um": batch["window"][:, 0],
            "chord_max_um": batch["window"][:, 1],
            **instrument_statistics(data.edges, counts),
            "sample": np.array([data.names[row] for row in rows], dtype=object),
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
