"""``cldfem simulate``: a batch from seeds, growth and nucleation, as a probe would record it."""

import argparse
import dataclasses
import shlex
import warnings
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.balance.growth import GrowthLaw
from cldfem.balance.population import PopulationBalance
from cldfem.cli.job import Job
from cldfem.errors import CldfemWarning, InputError
from cldfem.io import write_cld
from cldfem.io.results import StagedFolder, check_writable, staged_results
from cldfem.io.scenario import Scenario, read_scenario
from cldfem.io.vtk import write_history
from cldfem.parallel import on_root
from cldfem.probe.operator import ChordOperator
from cldfem.psd import spaces
from cldfem.psd.statistics import SIZE_NAMES, table_moment, table_sizes

_FEW_CHORDS = 100
_MAX_POISSON = 1e15
_MAX_CROSSINGS = 100


@dataclasses.dataclass
class _Batch:
    """By frame and shape: the density at each radius, the expected counts, and the number."""

    radius: Floats
    density: Floats
    counts: Floats
    number: Floats
    scale: float = 1.0


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    scenario = on_root(job.comm, lambda: read_scenario(args.case))
    _check(scenario, str(args.case), job)
    on_root(job.comm, lambda: check_writable(args.out))
    batch = _grow(scenario, job)
    _scale(batch, scenario, job)
    on_root(job.comm, lambda: _publish(batch, scenario, args, job))


def _check(scenario: Scenario, path: str, job: Job) -> None:
    low, high = scenario.case.radius
    for shape, contents in zip(scenario.case.shapes, scenario.contents, strict=True):
        place = f"shape {shape.name!r}"
        rates = {"growth_um_per_s": shape.growth, "nucleation_per_s": contents.nucleation}
        for key, rate in rates.items():
            GrowthLaw(rate).check_covers(scenario.times, f"{path}: {place}: {key}")
        distance = GrowthLaw(shape.growth).distance(scenario.times[0], scenario.times[-1])
        if distance > _MAX_CROSSINGS * (high - low):
            raise InputError(
                f"{path}: {place}: growth_um_per_s moves a crystal by {distance:.3g} um, over "
                f"{_MAX_CROSSINGS} times the width of radius_um; check its unit"
            )
        for mode in contents.modes:
            if (outside := 1 - mode.share_within(low, high)) > 0.01:
                job.warn(f"{place}: {outside:.0%} of seeds lie outside radius_um and are left out")
            if mode.width < (high - low) / scenario.cells:
                job.warn(f"{place}: seeds are narrower than a cell; raise cells under [simulate]")
        table = contents.table
        if table is not None and table[(table[:, 0] < low) | (table[:, 0] > high), 1].any():
            job.warn(f"{place}: some seeds lie outside radius_um and are left out")


def _grow(scenario: Scenario, job: Job) -> _Batch:
    case, times = scenario.case, scenario.times
    V = spaces.radius_space(
        job.comm, *case.radius, cells=scenario.cells, spacing="linear", element=("DG", 2)
    )
    radius = np.linspace(*case.radius, 2 * scenario.cells + 1)
    size = (len(times), len(case.shapes))
    density, counts = np.empty((*size, len(radius))), np.empty((*size, len(scenario.edges) - 1))
    batch = _Batch(radius, density, counts, np.empty(size))
    for i in range(len(case.shapes)):
        _grow_shape(V, i, batch, scenario, job)
    # Ahead of a sharp front the DG solution ripples round zero.
    np.maximum(batch.density, 0, out=batch.density)
    np.maximum(batch.counts, 0, out=batch.counts)
    return batch


def _grow_shape(V: Any, i: int, batch: _Batch, scenario: Scenario, job: Job) -> None:
    shape, contents, times = scenario.case.shapes[i], scenario.contents[i], scenario.times
    kernel = shape.kernel
    with (
        ChordOperator(V, kernel, scenario.edges, optics=scenario.case.optics) as probe,
        PopulationBalance(
            V,
            growth=shape.growth,
            nucleation=contents.nucleation,
            seeds=contents.seeds,
            time=times[0],
            petsc_options=job.petsc_options,
        ) as balance,
        warnings.catch_warnings(record=True) as caught,
    ):
        for frame, time in enumerate(times):
            psd = balance.advance(time)
            batch.counts[frame, i] = probe.apply(psd)
            batch.density[frame, i] = _without_jumps(spaces.tabulate(psd, pieces=2)[1])
            batch.number[frame, i] = balance.moment(0)
            job.progress(frame + 1, len(times), f"growing {shape.name}")
        lost = balance.escaped / (balance.escaped + balance.moment(0) or 1.0)
    # The balance warns when the loss begins; here the whole of it is known.
    if any(warning.category is CldfemWarning for warning in caught):
        job.warn(
            f"shape {shape.name!r}: {100 * lost:.3g}% of the crystals grow out of radius_um, "
            f"through r_max = {scenario.case.radius[1]:g}, and are lost; raise r_max"
        )


def _without_jumps(values: Floats) -> Floats:
    """From three values a cell, keep the upwind one at each vertex, which is the more accurate."""
    return np.append(values[0], values.reshape(-1, 3)[:, 1:])


def _scale(batch: _Batch, scenario: Scenario, job: Job) -> None:
    """Scale the numbers of crystals so that the mean frame has the chords asked for."""
    chords = float(batch.counts.sum()) / len(scenario.times)
    if not chords > 0:
        raise InputError(
            "no chord falls into any channel: check seeds, nucleation_per_s and channels_um"
        )
    if scenario.chords is not None:
        batch.scale, chords = scenario.chords / chords, scenario.chords
        batch.density *= batch.scale
        batch.counts *= batch.scale
        batch.number *= batch.scale
    if scenario.noise == "counts" and chords < _FEW_CHORDS:
        job.warn(f"the mean frame has only {chords:.3g} chords; set chords under [simulate]")
    if scenario.noise == "counts" and batch.counts.max() > _MAX_POISSON:
        raise InputError(
            f"{chords:.3g} chords a frame are too many to count; set chords under [simulate]"
        )


def _measure(expected: Floats, scenario: Scenario, seed: int) -> Floats:
    rng = np.random.default_rng(seed)
    if scenario.noise_level is not None:
        return rng.normal(expected, scenario.noise_level * expected.max())
    if scenario.noise == "counts":
        # A mean of exactly 0 would use no random number, and rounding decides which ones are 0.
        return rng.poisson(np.maximum(expected, 1e-300)).astype(float)
    return expected


def _summary(batch: _Batch, scenario: Scenario) -> dict[str, Floats]:
    """The sizes, the number and the share of the volume, each by frame and shape."""
    factors = [s.kernel.volume_factor for s in scenario.case.shapes]
    sizes = [table_sizes(batch.radius, batch.density[:, i], f) for i, f in enumerate(factors)]
    columns = {f"{name}_um": np.column_stack([s[name] for s in sizes]) for name in SIZE_NAMES}
    volume = table_moment(batch.radius, batch.density, 3) * factors
    with np.errstate(invalid="ignore"):
        columns["volume_share"] = volume / volume.sum(axis=1, keepdims=True)
    return columns | {"number": batch.number}


def _publish(batch: _Batch, scenario: Scenario, args: argparse.Namespace, job: Job) -> None:
    names, times = [shape.name for shape in scenario.case.shapes], scenario.times
    measured = _measure(batch.counts.sum(axis=1), scenario, args.seed)
    summary = _summary(batch, scenario)
    with staged_results(args.out) as folder:
        write_cld(folder.path("cld.csv"), scenario.edges, measured, times)
        _write_truth(folder, batch, scenario, summary)
        if args.paraview:
            fields = {name: batch.density[:, i] for i, name in enumerate(names)}
            write_history(folder.path("true_psd.vtr"), times, batch.radius, fields)
        if not args.no_plot:
            from cldfem.report import simulation

            truth = simulation.Truth(names, times, batch.radius, batch.density, summary["dv50_um"])
            simulation.draw(
                folder.path("report.png"), truth, scenario.edges, batch.counts, measured
            )
        settings = dataclasses.asdict(scenario)
        settings["case"], checksum = scenario.case.record(), scenario.case.checksum
        folder.write_run(job.record(args, checksum=checksum, scale=batch.scale, **settings))
    _show(summary, measured, scenario, args, job)


def _write_truth(
    folder: StagedFolder, batch: _Batch, scenario: Scenario, summary: dict[str, Floats]
) -> None:
    names, times = np.array([shape.name for shape in scenario.case.shapes]), scenario.times
    index: dict[str, Any] = {
        "frame": np.arange(len(times))[:, None],
        "time_s": times[:, None],
        "shape": names,
    }
    folder.write_table("true_summary.csv", index | summary)
    rates = np.column_stack([GrowthLaw(c.nucleation).rate(times) for c in scenario.contents])
    columns = {"time_s": times[:, None], "shape": names, "rate": batch.scale * rates}
    folder.write_table("true_nucleation.csv", columns)
    index = {name: values[..., None] for name, values in index.items()}
    folder.write_table(
        "true_psd.csv", index | {"radius_um": batch.radius, "density": batch.density}
    )


def _show(
    summary: dict[str, Floats],
    measured: Floats,
    scenario: Scenario,
    args: argparse.Namespace,
    job: Job,
) -> None:
    shown = ("number", "dv10_um", "dv50_um", "dv90_um", "volume_share")
    rows = [
        [scenario.times[frame], shape.name, *(summary[name][frame, i] for name in shown)]
        for frame in (0, -1)
        for i, shape in enumerate(scenario.case.shapes)
    ]
    job.table(["time_s", "shape", *shown], rows)
    frames, channels = measured.shape
    job.say(
        f"Simulated {frames} frames of {channels} channels, with {measured.sum() / frames:,.0f} "
        f"chords in the mean frame, into {args.out}. To recover the PSDs from the CLDs:"
    )
    command = ["cldfem", "observe", args.out / "cld.csv", "--case", args.case]
    command += ["--noise", "gaussian"] if scenario.noise == "gaussian" else []
    job.say("  " + shlex.join(map(str, [*command, "--out", args.out / "observed"])))
