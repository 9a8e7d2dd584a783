"""``simulate``: the crystalliser of a case file, as a probe would record it."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.io.case import Source
from cldfem.io.scenario import Scenario, read_scenario
from cldfem.io.vtk import write_history
from cldfem.kernels import Optics
from cldfem.parallel import collective, on_root
from cldfem.psd.statistics import SIZE_NAMES, table_moment, table_sizes
from cldfem.runs import vessel
from cldfem.runs.forward import MOST_COUNTS, counted
from cldfem.runs.invert_frames import lengths_and_widths
from cldfem.runs.result import Result
from cldfem.runs.run import Keywords, Run
from cldfem.runs.setting import check_size
from cldfem.runs.simulate_frames import DEGREE, OF_SOLUTION, Chunk, Frames
from cldfem.runs.terminal import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW_CHORDS = 100
_DRAWN_FRAMES = 400
_SOLUTION_COLUMNS = ("temperature_c", "concentration", "yield", "mass_imbalance")


def simulate(
    case: Source | Scenario,
    *,
    seed: int = 0,
    parameters: Mapping[str, float] | None = None,
    optics: Optics | None = None,
    **keywords: Unpack[Keywords],
) -> Result:
    """Run the crystalliser of a case, and record it with a virtual probe. Collective.

    Args:
        case: A case file, which rank 0 reads, or a mapping with the same keys. In um and s.
        seed: Of the noise, which does not depend on the number of ranks.
        parameters: Values in place of those under ``[parameters]``.
        optics: The probe's, in place of the case's ``probe``.
        keywords: ``comm``, ``petsc_options``, ``checkpoint``, ``progress`` and ``root_only``.

    Returns:
        The tables ``cld``, ``true_psd``, ``true_summary`` and ``true_nucleation``, and for a case
        with a ``[solution]`` also ``true_solution``.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}")
    run = Run("simulate", {"seed": seed}, **keywords)
    scenario = (
        case if isinstance(case, Scenario) else on_root(run.comm, lambda: read_scenario(case))
    )
    values, optics = vessel.parameter_values(scenario, parameters), optics or scenario.case.optics
    try:
        check_size(scenario.cells * (DEGREE + 1) * len(scenario.contents), len(scenario.edges) - 1)
    except InputError as error:
        raise InputError(
            f"{scenario.place}: {error}, with each of the {scenario.cells:,} cells counted "
            f"{DEGREE + 1} times for each shape; lower cells or channels_um under [simulate]"
        ) from None
    vessel.check(scenario, run.warn)
    frames = Frames(run, scenario, values, optics)
    try:
        record = _Record(scenario, frames, _scale(frames, scenario, run), seed)
    except InputError:
        run.discard()
        raise
    with collective(run.comm):
        for name, columns in record.tables(run):
            run.append(name, columns)
    about = {"parameters": values, "scale": record.scale, "optics": optics}
    files = {"true_psd.vtr": record.write_history}
    return run.result(scenario.record() | about, text=record.text, draw=record.draw, files=files)


def _scale(frames: Frames, scenario: Scenario, run: Run) -> float:
    """Return the factor that gives the mean frame the chords asked for."""
    chords = frames.total / len(scenario.times)
    if not chords > 0:
        raise InputError(
            "no chord falls into any channel: check seeds, nucleation_per_s and channels_um"
        )
    scale, chords = (scenario.chords or chords) / chords, scenario.chords or chords
    if scenario.noise == "counts" and chords < _FEW_CHORDS:
        run.warn(f"the mean frame has only {chords:.3g} chords; set chords under [simulate]")
    if scenario.noise == "counts" and scale * frames.largest > MOST_COUNTS:
        raise InputError(
            f"{chords:.3g} chords a frame are too many to count; set chords under [simulate]"
        )
    return scale


class _Record:
    """The second pass: the frames at their scale and with their noise, as tables and pictures."""

    def __init__(self, scenario: Scenario, frames: Frames, scale: float, seed: int) -> None:
        self._scenario, self._frames, self.scale = scenario, frames, scale
        self._names = [shape.name for shape in scenario.case.shapes]
        self._of_crystals = 1.0 if scenario.absolute else scale
        self._solute = bool(scenario.solution and scenario.solution.concentration is not None)
        self._rng, self._chords, self._imbalance = np.random.default_rng(seed), 0.0, 0.0
        self._drawn: list[Chunk] = []  # some of the frames, with the first and the last
        self._ends: list[Chunk] = []

    def tables(self, run: Run) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield each table's columns, a chunk at a time."""
        scenario, first, names = self._scenario, 0, np.array(self._names)
        total, edges = len(scenario.times), scenario.edges
        for chunk in self._frames:
            frame = first + np.arange(len(chunk["number"]))
            first, time = frame[-1] + 1, scenario.times[frame, None]
            chunk["counts"] *= self.scale
            for name in ("density", "number", "nucleation"):
                chunk[name] *= self._of_crystals
            counts, summary = self._measure(chunk["counts"].sum(axis=1)), self._summary(chunk)
            yield (
                "cld",
                {"time_s": time, "lower_um": edges[:-1], "upper_um": edges[1:], "counts": counts},
            )
            index = {"frame": frame[:, None], "time_s": time, "shape": names}
            yield "true_summary", index | summary
            yield "true_nucleation", {"time_s": time, "shape": names, "rate": chunk["nucleation"]}
            psd = {"radius_um": self._frames.radius, "density": chunk["density"]}
            yield "true_psd", {name: column[..., None] for name, column in index.items()} | psd
            solution = {"time_s": time[:, 0]}
            solution |= zip(_SOLUTION_COLUMNS, (chunk[name] for name in OF_SOLUTION), strict=True)
            if scenario.solution:
                yield "true_solution", solution
            self._chords += float(counts.sum()) / total
            self._imbalance = max(self._imbalance, np.abs(chunk["imbalance"]).max())
            last, row = frame == total - 1, summary | solution | {"measured": counts}
            drawn = (frame % math.ceil(total / _DRAWN_FRAMES) == 0) | last
            self._drawn.append({name: column[drawn] for name, column in row.items()})
            self._ends.append({k: chunk[k][(frame == 0) | last] for k in ("density", "counts")})
            run.progress(first, total, "frames written")

    def _measure(self, expected: Floats) -> Floats:
        if (level := self._scenario.noise_level) is not None:
            return self._rng.normal(expected, level * self.scale * self._frames.largest)
        if self._scenario.noise == "counts":
            return counted(self._rng, expected)
        return expected

    def _summary(self, chunk: Chunk) -> dict[str, Floats]:
        """The columns of true_summary, each by frame and shape."""
        radius, density = self._frames.radius, chunk["density"]
        kernels = [shape.kernel for shape in self._scenario.case.shapes]
        factors = [kernel.volume_factor for kernel in kernels]
        sizes = [table_sizes(radius, density[:, i], f) for i, f in enumerate(factors)]
        columns = {f"{name}_um": np.column_stack([s[name] for s in sizes]) for name in SIZE_NAMES}
        volume = table_moment(radius, density, 3) * factors
        with np.errstate(invalid="ignore"):
            columns["volume_share"] = volume / volume.sum(axis=1, keepdims=True)
        columns["number"] = chunk["number"]
        for i, kernel in enumerate(kernels):
            for name, side in lengths_and_widths(kernel, columns["dv50_um"][:, i]).items():
                columns.setdefault(name, np.full(volume.shape, np.nan))[:, i] = side
        return columns | {
            name: chunk[name] for name in ("supersaturation", "solid") if self._solute
        }

    def text(self) -> str:
        """Return the first and the last frame, and the solute's balance."""
        series, scenario = _joined(self._drawn), self._scenario
        shown = ["number", "dv10_um", "dv50_um", "dv90_um", "volume_share"]
        shown += [k for k in ("length50_um", "width50_um", "supersaturation") if k in series]
        rows = [
            [series["time_s"][frame], name, *(series[key][frame, i] for key in shown)]
            for frame in (0, -1)
            for i, name in enumerate(self._names)
        ]
        lines = [format_table(["time_s", "shape", *shown], rows)]
        if self._solute:
            (first, last), share = series["concentration"][[0, -1]], series["yield"][-1]
            gained = f", a yield of {share:.1%}" if np.isfinite(share) else ""
            lines.append(
                f"The concentration goes from {first:.5g} to {last:.5g} kg/kg{gained}. "
                f"Solute plus solid balances to {self._imbalance:.0e}."
            )
        lines.append(
            f"Simulated {len(scenario.times)} frames of {len(scenario.edges) - 1} channels, with "
            f"{self._chords:,.0f} chords in the mean frame."
        )
        return "\n".join(lines)

    def draw(self) -> "Figure":
        """Draw report.png."""
        from cldfem.report import simulation

        ends = _joined(self._ends)
        truth = simulation.Truth(
            self._names, self._frames.radius, ends["density"], ends["counts"][-1]
        )
        return simulation.draw(truth, self._scenario.edges, _joined(self._drawn))

    def write_history(self, path: Path) -> None:
        """Write the true PSDs for ParaView."""

        def density(i: int) -> Iterator[Floats]:
            return ((self._of_crystals * chunk["density"])[:, i] for chunk in self._frames)

        fields = {name: density(i) for i, name in enumerate(self._names)}
        write_history(path, self._scenario.times, self._frames.radius, fields)


def _joined(chunks: list[Chunk]) -> Chunk:
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
