"""The tables, the text and the files of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.estimation.residuals import Residuals
from cldfem.io.case_data import CaseData, case_text
from cldfem.io.tables import format_rows, header
from cldfem.kinetics import uncertainty
from cldfem.kinetics.misfit import Term
from cldfem.kinetics.parameters import Coordinates
from cldfem.kinetics.search import Minimum
from cldfem.kinetics.series import Chords, SizeClasses
from cldfem.kinetics.sharing import Prediction
from cldfem.probe import trust
from cldfem.psd.statistics import table_moment, table_sizes
from cldfem.runs import fit_case
from cldfem.runs.fit_rates import rate_tables
from cldfem.runs.fit_series import Probe, Trace
from cldfem.runs.result import Result
from cldfem.runs.run import Run, input_record
from cldfem.runs.terminal import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MESH = {"loss": "outgrown", "coarse": "coarse_mesh"}
_DRAWN_BANDS = 4


@dataclass(frozen=True)
class Fitted:
    """One run: its series, how its probe counts, and the names of its shapes."""

    name: str
    traces: Sequence[Trace]
    probe: Probe
    shapes: Sequence[str]
    case: CaseData | None = None
    seeds: fit_case.FirstFrames | None = None


class Outcome:
    """Turns a minimum into a result. Every rank does the same."""

    def __init__(
        self, run: Run, coordinates: Coordinates, runs: Sequence[Fitted], found: Minimum
    ) -> None:
        self._run, self._names, self._found = run, coordinates.names, found
        series = [trace.series for each in runs for trace in each.traces]
        self._sure = uncertainty.Uncertainty(coordinates, series, found)
        self._values = coordinates.named(found.end.x)
        self._doubts: dict[str, str] = {}  # those that hold for all parameters, with their advice
        self._advice: list[str] = []
        self._files: dict[str, Any] = {}
        self._series: list[dict[str, Any]] = []
        self._panels: list[dict[str, Any]] = []
        self._laws: list[dict[str, Any]] = []
        self._inputs: list[dict[str, Any]] = []
        terms = iter(found.terms)
        for each, prediction in zip(runs, found.predictions, strict=True):
            for index, trace in enumerate(each.traces):
                self._add_trace(each, trace, next(terms), prediction.values[index])
            for index, tables in prediction.details["psds"].items():
                self._add_psds(each, each.traces[index], tables)
            if each.case:
                self._add_case(each, each.case, prediction)

    def result(self) -> Result:
        """Return the result. Collective."""
        run, sure, names, end = self._run, self._sure, np.array(self._names), self._found.end
        status = [
            ";".join([flag for flag, on in sure.flags.items() if on[k]] + list(self._doubts))
            or "ok"
            for k in range(len(names))
        ]
        table = {"name": names, "value": sure.values, "lo": sure.low, "hi": sure.high}
        run.append("parameters", table := table | {"status": np.array(status)})
        columns = {str(k): column for k, column in enumerate([names, *sure.correlation])}
        run.append_rows("correlation", header(["name", *self._names]), format_rows(columns))
        for row in self._series:
            run.append("series", row)
        flagged = {flag: names[on].tolist() for flag, on in sure.flags.items() if on.any()}
        advice = [uncertainty.ADVICE[flag].format(", ".join(who)) for flag, who in flagged.items()]
        words = [
            f"{flag} ({', '.join(who)})" if "{}" in uncertainty.ADVICE[flag] else flag
            for flag, who in flagged.items()
        ]
        whole = "; ".join([*words, *self._doubts]) or "ok"
        heads = [key + " %" * (key == "misfit") for key in self._series[0]]
        rows = [list((row | {"misfit": 100 * row["misfit"]}).values()) for row in self._series]
        text = "\n".join(
            [
                format_table(list(table), zip(*table.values(), strict=True)),
                "",
                format_table(heads, rows),
                f"Status: {whole}. AIC: {sure.aic:.1f}; on the same data, a lower one is better.",
            ]
        )
        searched = [
            {"objective": e.value, "iterations": e.iterations} for e in self._found.searched
        ]
        record = {"values": self._values, "status": whole, "aic": sure.aic, "objective": end.value}
        record |= {"iterations": end.iterations, "reason": end.reason, "search": searched}
        return run.result(
            record | {"inputs": self._inputs},
            text=text,
            draw=partial(self._draw, whole),
            files=self._files,
            advice=[*advice, *self._doubts.values(), *self._advice],
        )

    def _draw(self, status: str) -> "Figure":
        from cldfem.report import kinetics

        return kinetics.draw(self._panels, self._laws, status)

    def _add_trace(self, each: Fitted, trace: Trace, term: Term, prediction: Floats) -> None:
        series, found = trace.series, term.found
        label, scale, level = {"run": trace.run}, np.nan, np.sqrt(found.level)
        panel = {"run": trace.run, "kind": series.kind, "x": series.times}
        measured, fitted = series.values, found.mean
        if isinstance(series, Chords):
            if not found.mean.any():
                raise InputError(
                    f"{trace.run}: the model gives no chords in the fitted channels; check its "
                    "seeds, its nucleation and the unit of its radii"
                )
            scale, level = float(np.median(found.scale)), found.level
            whole = found.scale * np.maximum(prediction, 0) + series.background
            fitted, bands, edges = whole[:, series.used], series.bands(_DRAWN_BANDS), series.edges
            self._add_counts(trace, series, whole, each.probe.noise)
            cuts = [*edges[:-1][series.used][bands], edges[1:][series.used][-1]]
            shown = [np.add.reduceat(counts, bands, axis=1) for counts in (measured, fitted)]
            panel["cuts"] = cuts
        elif isinstance(series, SizeClasses):
            index = label | {"time_s": series.times[:, None], "diameter_um": series.cuts}
            self._run.append(
                "fit_psd", index | {"undersize": series.undersize, "fitted": prediction}
            )
            shown, panel["x"] = [series.undersize.T, prediction.T], series.cuts
        else:
            columns = {"time_s": series.times, "measured": measured[:, 0], "fitted": fitted[:, 0]}
            self._run.append(f"fit_{series.kind}", label | columns)
            shown = [measured, fitted]
        self._panels.append(panel | {"measured": shown[0], "fitted": shown[1], "group": each.name})
        self._series.append(
            label
            | {"kind": series.kind, "times": len(series.times), "noise": level}
            | {
                "count_scale": scale,
                "misfit": np.abs(measured - fitted).sum() / (np.abs(measured).sum() or 1.0),
            }
            | {"widening": np.sqrt(term.persistence.inflation)}
            | {"status": "poor_fit" if term.persistence.poor else "ok"}
        )

    def _add_counts(self, trace: Trace, series: Chords, whole: Floats, noise: str) -> None:
        data, rows = trace.data, np.asarray(trace.rows)
        fitted = np.full(data.counts.shape, np.nan)
        fitted[rows] = whole
        index = {"frame": np.arange(len(fitted))[:, None], "time_s": data.times[:, None]}
        index |= {"lower_um": data.edges[:-1], "upper_um": data.edges[1:]}
        used = series.used & np.isfinite(fitted)
        columns = {"counts": data.counts, "fitted": fitted, "used": used}
        self._run.append("fit", {"run": trace.run} | index | columns)
        self._inputs.append({"run": trace.run} | input_record(data))
        if len(bad := np.flatnonzero(~data.usable)):
            self._advice.append(
                f"{trace.run}: {_frames(bad)} left out; frame {bad[0]}: {data.problems[bad[0]]}"
            )
        outliers = Residuals.of(series.values, whole[:, series.used], noise).outliers
        if outliers.any():
            self._advice.append(
                f"{trace.run}: {_frames(rows[outliers])} far off the fit, unlike their neighbours; "
                "if the probe was disturbed then, delete them and fit again"
            )

    def _add_psds(self, each: Fitted, trace: Trace, tables: Sequence[Any]) -> None:
        """Add the PSDs and their sizes, by shape and then by frame."""
        frames, times = np.asarray(trace.rows), trace.series.times
        for i, (name, kernel) in enumerate(zip(each.shapes, each.probe.kernels, strict=True)):
            # Of the two values at a vertex, the lower cell's is the more accurate in growth.
            nodes = np.unique(tables[-1][i][0])
            rows = [(*np.unique(r, return_index=True), psi) for r, psi in (t[i] for t in tables)]
            density = np.array([np.interp(nodes, r, psi[k], 0, 0) for r, k, psi in rows]).clip(0)
            index = {"run": trace.run, "frame": frames, "time_s": times, "shape": name}
            sizes = table_sizes(nodes, density, kernel.volume_factor)
            number = {"number": table_moment(nodes, density, 0)}
            self._run.append("summary", index | {f"{k}_um": v for k, v in sizes.items()} | number)
            index |= {"frame": frames[:, None], "time_s": times[:, None]}
            self._run.append("psd", index | {"radius_um": nodes, "density": density})
            if np.isfinite(sizes["dv50"]).any():
                size = {"dv50": float(np.nanmedian(sizes["dv50"]))}
                doubts = trust.allow_for_calibration(each.probe.optics, kernel, size, {})[1]
                self._doubts |= {doubt: trust.ADVICE[doubt] for doubt in doubts}

    def _add_case(self, each: Fitted, case: CaseData, prediction: Prediction) -> None:
        states = prediction.details["conditions"]
        for table in rate_tables(case.scenario, states, self._sure, self._names):
            table = {"run": each.name} | table
            self._laws.append(table | {"per_kg": case.scenario.solution is not None})
            self._run.append("rates", table)
        for name, doubts in prediction.details["doubts"].items():
            for kind, text in doubts.items():
                where = "radius_um" if kind == "loss" else "cells and spacing under [simulate]"
                self._doubts[_MESH[kind]] = f"{each.name}: shape {name!r}: {text} ({where})"
        chords = float(each.traces[0].series.values.sum(axis=1).mean())
        text = case_text(fit_case.filled(case, each.seeds, self._values, chords))
        self._files[f"{each.name}-fitted.toml"] = partial(_write, text)


def _write(text: str, path: Path) -> None:
    path.write_text(text, encoding="utf-8", errors="replace")


def _frames(numbers: np.ndarray) -> str:
    listed = ", ".join(map(str, numbers[:8])) + f" and {len(numbers) - 8} more" * (len(numbers) > 8)
    return f"frames {listed} are" if len(numbers) > 1 else f"frame {listed} is"
