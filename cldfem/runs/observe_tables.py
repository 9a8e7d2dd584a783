"""The tables, the text and the picture of ``observe``."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cldfem._types import Flags, Floats
from cldfem.io import Measurement
from cldfem.observer.frames import in_runs
from cldfem.observer.history import Course, History
from cldfem.observer.observability import MOST_CONFUSION, Observability
from cldfem.observer.online import ForwardObserver
from cldfem.observer.shapes import Shape
from cldfem.psd.statistics import SIZE_NAMES
from cldfem.runs.invert_frames import lengths_and_widths
from cldfem.runs.run import Run
from cldfem.runs.terminal import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = ("dn50_um", "dv10_um", "dv50_um", "dv90_um", "length50_um", "width50_um", "volume_share")


class Tables:
    """Fills a run's tables from the start, and keeps what the picture needs.

    Attributes:
        frames: How many frames there are so far.
    """

    def __init__(
        self, run: Run, shapes: Sequence[Shape], edges: Floats, percent: bool, method: str = ""
    ) -> None:
        self._run, self._shapes, self.edges, self.percent = run, shapes, edges, percent
        self.step = "Newton step" if method == "batch" else "sweep"
        self._names, self.frames = [shape.name for shape in shapes], 0
        self._parts: list[dict[str, Any]] = []  # arrays by frame
        self._densities: list[Callable[[], Floats]] = []
        self._residuals: Floats = np.empty(0)
        run.restart()

    @staticmethod
    def counts(data: Measurement) -> Floats:
        """The reader blanks an empty frame, but a batch without seeds rightly starts with some."""
        empty = np.array([text.endswith("has no counts") for text in data.problems])
        return np.where(empty[:, None], 0.0, data.counts)

    def add_history(self, history: History, data: Measurement) -> None:
        """Add a whole batch."""
        self._residuals = history.residuals
        sweeps = np.arange(1, len(history.residuals) + 1)
        self._run.append("convergence", {"sweep": sweeps, "residual": history.residuals})
        status = np.column_stack([history.status(name) for name in self._names])
        self._add(history, status, data.counts, history.fitted, history.used)
        self._densities = [lambda: self._density(history, slice(None))]

    def add_latest(self, observer: ForwardObserver, data: Measurement) -> None:
        """Hand some more frames to the forward observer, and add what it makes of them."""
        status = np.array(observer.catch_up(data.times, self.counts(data)))[:, None]
        course, fitted = observer.latest(), observer.fitted()
        if course is None:  # there are no crystals yet
            self.frames += len(data.times)
            return
        if self.percent:
            fitted *= (data.counts @ observer.used / (fitted @ observer.used).clip(1e-300))[:, None]
        used = np.outer(data.usable, observer.used)
        self._add(course, status.repeat(len(self._names), axis=1), data.counts, fitted, used)
        self._densities.append(self._density(course, slice(None)).astype(np.float32).copy)

    def _density(self, course: Course, frames: slice) -> Floats:
        return np.stack([course.density(name, frames) for name in self._names], axis=1)

    def _add(
        self, course: Course, status: np.ndarray, measured: Floats, fitted: Floats, used: Flags
    ) -> None:
        frame = self.frames + np.arange(len(course.times))[:, None]
        self.frames, self._radius = self.frames + len(frame), course.radius
        if not self._run.keeps:
            return
        place = {"time_s": course.times[:, None], "shape": self._names}
        summary = {"status": status} | self._sizes(course)
        born = np.column_stack([course.nucleation(name) for name in self._names])
        rates = np.stack([course.growth(name) for name in self._names], axis=2)
        growth = dict(zip(("rate", "rate_lo", "rate_hi"), rates, strict=True))
        self._run.append("summary", {"frame": frame} | place | summary)
        self._run.append("nucleation", place | {"rate": born})
        self._run.append("growth", place | growth)
        for run in in_runs(len(frame)):
            psd = {"frame": frame[run, None], "time_s": course.times[run, None, None]}
            psd |= {"shape": np.array(self._names)[:, None], "radius_um": course.radius}
            self._run.append("psd", psd | {"density": self._density(course, run)})
            fit = {"frame": frame[run], "lower_um": self.edges[:-1], "upper_um": self.edges[1:]}
            fit |= {"measured": measured[run], "fitted": fitted[run], "used": used[run].astype(int)}
            self._run.append("fit", fit)
        counts = {"measured": measured, "fitted": fitted, "used": used}
        self._parts.append({"times": course.times, "nucleation": born} | summary | growth | counts)

    def _sizes(self, course: Course) -> dict[str, Floats]:
        """Return the numbers of summary.csv, by frame and shape."""
        rows = []
        for shape in self._shapes:
            sizes = course.sizes(shape.name)
            row = {f"{size}_um": sizes[size] for size in SIZE_NAMES}
            row["volume_share"] = course.volume_share(shape.name)
            rows.append(row | lengths_and_widths(shape.kernel, sizes["dv50"]))
        blank, columns = np.full(len(course.times), np.nan), max(rows, key=len)
        return {name: np.column_stack([row.get(name, blank) for row in rows]) for name in columns}

    def last_frame(self) -> str:
        """Return a short table of the last frame."""
        if not self._parts:
            return "No frame shows crystals yet."
        last = self._parts[-1]
        columns = [name for name in (*_SHOWN, "status") if name in last]
        rows = [[name, *(last[c][-1, k] for c in columns)] for k, name in enumerate(self._names)]
        table = format_table(["shape", *columns], rows)
        return f"At the last frame, {last['times'][-1]:g} s:\n{table}"

    def latest(self) -> str:
        """Return one line on the last frame."""
        if not self._parts:
            return self.last_frame()
        last = self._parts[-1]
        sizes = zip(self._names, last["dv50_um"][-1], last["volume_share"][-1], strict=True)
        words = ", ".join(f"{name} Dv50 {size:.4g} um ({share:.0%})" for name, size, share in sizes)
        return (
            f"Frame {self.frames - 1} at {last['times'][-1]:g} s: {words}; {last['status'][-1, 0]}"
        )

    def draw(self) -> "Figure":
        """Draw the picture."""
        from cldfem.report import batch

        if not self._parts:
            return batch.new_figure(5, 4)
        columns = {
            key: np.concatenate([part[key] for part in self._parts]) for key in self._parts[0]
        }
        densities = np.concatenate([part() for part in self._densities]).transpose(1, 0, 2)
        course = batch.Course(self._radius, dict(zip(self._names, densities, strict=True)), columns)
        return batch.draw(course, self.edges, self._residuals, self.step)


def describe(history: History, observability: Observability, tables: Tables) -> str:
    """Return what the command prints of a whole batch."""
    verb = "covers" if observability.covered else "does not cover"
    lines = [f"The paper's observability theorem {verb} this case: {observability.reason}."]
    if len(history.shapes) > 1:
        confusion = observability.confusion
        verdict = (
            "well" if confusion < 0.3 else "fairly" if confusion < MOST_CONFUSION else "poorly"
        )
        lines.append(
            f"The shapes are {verdict} separated: confusion {confusion:.2f}, "
            "on a scale from 0 (none) to 0.71 (the same)."
        )
    channels = np.flatnonzero(history.used.any(axis=0))
    lines.append(
        f"Fitted {history.used.any(axis=1).sum()} of {len(history.times)} frames, and chords from "
        f"{tables.edges[channels[0]]:.4g} to {tables.edges[channels[-1] + 1]:.4g} um, in "
        f"{len(history.residuals)} {tables.step}s. Misfit {100 * history.misfit:.2g}%."
    )
    lines += ["", tables.last_frame(), ""]
    if math.isfinite(history.expected_error):
        error = 100 * history.expected_error
        lines.append(f"Expected error of the last PSDs, from noise: {error:.1f}%.")
    exact = False
    for shape in history.shapes:
        name, factor = shape.name, history.growth_factors[shape.name]
        if shape.growth is None:
            seen = np.array(["trace" not in status for status in history.status(name)])
            rate, _, high = (column[seen | ~seen.any()] for column in history.growth(name))
            lines.append(
                f"Growth of {name}: between {rate.min():.3g} and {rate.max():.3g} um/s, "
                f"typically +- {np.median(high - rate):.2g} (95%)"
            )
        elif not math.isnan(error := factor * history.growth_errors[name]):
            lines.append(f"Growth factor of {name}: {factor:.4f} +- {error:.4f}")
        else:
            exact = True
        if shape.gamma == "fit":
            gamma, error = history.gamma[name], history.gamma_errors[name]
            lines.append(f"Gamma of {name}: {gamma:.4g} +- {error:.2g} per um")
    if exact:
        lines.append(
            "The given growth rates were taken as exact. A few percent off spoils the PSDs: "
            "--fit-growth estimates them."
        )
    if tables.percent:
        lines.append(
            "Only the form of each CLD was fitted, so densities and nucleation rates share one "
            "unknown factor (status relative)."
        )
    return "\n".join(lines)
