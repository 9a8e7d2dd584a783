"""Gather the batches of ``invert`` into its tables, its picture and its summary."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cldfem.inversion.diagnostics import ADVICE
from cldfem.io import Measurement
from cldfem.io.vtk import write_history
from cldfem.kernels.habit import label
from cldfem.psd.statistics import SIZE_NAMES, diameter_factor
from cldfem.runs.invert_frames import ENDS, Batch, Frames, Inverter, lengths_and_widths
from cldfem.runs.painting import Sketch
from cldfem.runs.result import Result
from cldfem.runs.run import Run
from cldfem.runs.terminal import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWN, _MOST_DRAWN_NODES = 5000, 2_000_000  # frames; frames times nodes and channels
_MOST_PRINTED = 10
_DV50 = SIZE_NAMES.index("dv50")
_BRIEF = ("frame", "time", "status", "sizes", "misfit")


class Series:
    """The frames so far. Rows go to the run's tables; only an evenly spread sample stays here."""

    def __init__(
        self, run: Run, inverter: Inverter, data: Measurement, *, title: str, method: str
    ) -> None:
        run.restart()
        self._run, self.inverter, self._edges = run, inverter, data.edges
        self._kernel = inverter.problem.K.kernel
        self._words: dict[str, Any] = {
            "title": title,
            "method": method,
            "shape": label(self._kernel),
            "unit": "%" if data.percent else "counts",
        }
        size = len(inverter.radius) + len(data.edges)
        self._most = max(_MOST_PRINTED, min(_MOST_DRAWN, _MOST_DRAWN_NODES // size))
        self._sample: list[Batch] = []
        self._last: Batch = {}
        self._total, self._stride = 0, 1
        self._counts: Counter[str] = Counter()
        self._first: dict[str, tuple[int, str]] = {}  # of each status: the frame, and why
        self._window = np.empty((0, 2))
        self._unclassed = 0.0  # the largest share of a frame's volume outside the classes
        self._history = run.spool()

    def add(self, batch: Batch, frames: Frames) -> None:
        """Take a batch of these frames, in any order."""
        numbers = batch["frame"]
        for table in (key.removesuffix(".rows") for key in batch if key.endswith(".rows")):
            head, rows = batch[f"{table}.head"].tobytes(), batch[f"{table}.rows"].data
            self._run.append_rows(table, head, rows, at=numbers[0])
        densities = np.column_stack([batch["time"], batch["number"][:, 0], batch["volume"][:, 0]])
        self._history.add(densities.tobytes(), at=numbers[0])
        for frame, status, why in zip(numbers, batch["status"].tolist(), batch["why"], strict=True):
            for name in status.split(";"):
                self._counts[name] += 1
                self._first[name] = min(self._first.get(name, (frame, why)), (frame, why))
        if len(windows := np.vstack([self._window, batch["window"][batch["why"] == ""]])):
            self._window = np.array([windows.min(axis=0), windows.max(axis=0)])
        if self.inverter.classes is not None:
            below = self.inverter.undersize(batch["number"][batch["why"] == "", 0], 3)
            self._unclassed = np.max(1 - below[:, -1] + below[:, 0], initial=self._unclassed)
        self._total = frames.numbers.stop
        while self._total > self._most * self._stride:
            self._stride *= 2
            self._sample = [part for b in self._sample if (part := _every(self._stride, b))]
        arrays = {key: values for key, values in batch.items() if "." not in key}
        arrays["measured"] = frames.data.counts[numbers - frames.first]
        self._sample += filter(None, [_every(self._stride, arrays)])
        if numbers[-1] == self._total - 1:
            self._last = {key: values[-1:].copy() for key, values in arrays.items()}

    def failure(self) -> str:
        """Say why no frame was solved, if none was."""
        if len(self._window) or not self._first:
            return ""
        _, frame, why = min((name == "bad_frame", *first) for name, first in self._first.items())
        return f"no frame was solved; frame {frame}: {why}"

    def latest(self) -> str:
        """Return one line on the last frame."""
        if not self._last:
            return ""
        frame, time, status = (self._last[key][0] for key in ("frame", "time", "status"))
        size = self._last["why"][0] or f"Dv50 {self._last['sizes'][0, 0, _DV50]:.4g} um"
        return f"frame {frame}, {time:.8g} s: {size}, {status}"

    def result(self, record: dict[str, Any], *, final: bool) -> Result:
        """Return the frames so far; later ones do not change it. Collective."""
        sample = tuple(self._sample)
        return self._run.result(
            record,
            text=partial(self._text, (*sample, self._last), self._window),
            draw=Sketch(partial(self._picture, sample, self._stride), _draw),
            files={"psd.vtr": partial(self._write_history, self._history.seal())},
            advice=self._advice(),
            final=final,
        )

    def _advice(self) -> list[str]:
        lines = []
        for name, (frame, why) in sorted(self._first.items(), key=lambda item: (item[1], item[0])):
            count = self._counts[name]
            place = f"frame {frame}" if count == 1 else f"{count} frames, from frame {frame} on"
            if name != "ok":
                lines.append(f"{name} ({place}): {ADVICE.get(name) or why}")
        if self._unclassed > 0.01:
            lines.append(
                f"up to {self._unclassed:.0%} of the volume lies outside the classes. The edges 0 "
                "and inf add the pan and the top sieve (--classes)"
            )
        return lines

    def _text(self, batches: Sequence[Batch], window: np.ndarray) -> str:
        sample, rows = _joined(batches, _BRIEF), []
        sides = lengths_and_widths(self._kernel, sample["sizes"][:, 0, _DV50])
        spread = np.linspace(0, len(sample["frame"]) - 1, _MOST_PRINTED)
        for k in np.unique(spread.round().astype(int)):
            size, low, high = (
                dict(zip(SIZE_NAMES, row, strict=True)) for row in sample["sizes"][k]
            )
            interval = f"{low['dv50']:.4g}..{high['dv50']:.4g}" if low["dv50"] > 0 else None
            sizes = [size["dn50"], size["dv10"], size["dv50"], interval, size["dv90"]]
            sizes += [values[k] for values in sides.values()]
            time, misfit = f"{sample['time'][k]:.8g}", np.round(100 * sample["misfit"][k], 1)
            rows.append([sample["frame"][k], time, *sizes, misfit, sample["status"][k]])
        names = [
            "dn50_um",
            "dv10_um",
            "dv50_um",
            "dv50 95%",
            "dv90_um",
            *sides,
            "misfit %",
            "status",
        ]
        lines = [format_table(["frame", "time_s", *names], rows)]
        if (total := sample["frame"][-1] + 1) > len(rows):
            lines.append(f"These are {len(rows)} of {total} frames.")
        if len(window):
            starts = " to ".join(dict.fromkeys(f"{edge:.3g}" for edge in window[:, 0]))
            lines.append(f"The fit window starts at {starts} um and ends at {window[1, 1]:.4g} um.")
        optics = self.inverter.problem.K.optics
        allowed = "noise and smoothing, not for the shape or the optics"
        if optics and optics.calibration:
            allowed = "noise, smoothing and the calibration's error"
        lines.append(
            f"Sizes are diameters of equal volume, for the habit {self._words['shape']}. "
            f"Intervals allow for {allowed}."
        )
        return "\n".join(lines)

    def _picture(self, batches: Sequence[Batch], stride: int) -> dict[str, Any]:
        """Return what is drawn. The first, middle and last solved frames are shown in full."""
        slim = [batch | {"volume": batch["volume"][:, 0]} for batch in batches]
        sample, classes = _joined(slim, (*_BRIEF, "volume")), self.inverter.classes
        solved = np.flatnonzero(np.isfinite(sample["sizes"][:, 0, _DV50]))
        shown = np.unique(solved[[0, len(solved) // 2, -1]] if len(solved) else [0])
        numbers = sample["frame"][shown]
        full = _joined([_rows(b, np.isin(b["frame"], numbers)) for b in batches], batches[0])
        picture: dict[str, Any] = {k: full[k] for k in ("measured", "fitted", "used", "delta")}
        for i, end in enumerate(ENDS):
            picture[f"sizes{end}"] = dict(zip(SIZE_NAMES, sample["sizes"][:, i].T, strict=True))
            picture |= {by + end: full[by][:, i] for by in ("number", "volume")}
        undersize = None if classes is None else self.inverter.undersize(picture["number"], 3)
        return picture | {
            **self._words,
            "edges": self._edges,
            "radius": self.inverter.radius,
            "diameter_factor": diameter_factor(self._kernel.volume_factor),
            "times": sample["time"],
            "status": sample["status"].tolist(),
            "volumes": sample["volume"],
            "shown": shown,
            "criterion_deltas": full["curve"][:, :, 0],
            "criterion_values": full["curve"][:, :, 1],
            "stride": stride,
            "classes": classes,
            "undersize": undersize,
        }

    def _write_history(self, pieces: int, path: Path) -> None:
        radius = self.inverter.radius

        def columns(start: int, stop: int | None) -> Iterator[np.ndarray]:
            for piece in self._history.pieces(0, pieces):
                yield np.frombuffer(piece).reshape(-1, 1 + 2 * len(radius))[:, start:stop]

        times = np.concatenate([time.flatten() for time in columns(0, 1)])
        number, volume = columns(1, -len(radius)), columns(-len(radius), None)
        write_history(path, times, radius, {"number_density": number, "volume_density": volume})


def _draw(picture: dict[str, Any], parts: slice) -> "Figure":
    from cldfem.report import inversion

    return inversion.draw(inversion.InversionPicture(**picture), parts)


def _rows(batch: Batch, chosen: np.ndarray) -> Batch:
    return batch if chosen.all() else {key: values[chosen] for key, values in batch.items()}


def _every(stride: int, batch: Batch) -> Batch | None:
    chosen = batch["frame"] % stride == 0
    return _rows(batch, chosen) if chosen.any() else None


def _joined(batches: Sequence[Batch], keys: Iterable[str]) -> Batch:
    """Join some arrays of batches, with each frame once and in order."""
    _, order = np.unique(np.concatenate([batch["frame"] for batch in batches]), return_index=True)
    return {key: np.concatenate([batch[key] for batch in batches])[order] for key in keys}
