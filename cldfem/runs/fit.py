"""``fit``: the parameters of a crystalliser, or of the user's own model, from a probe's counts."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from os import PathLike
from typing import Any, Unpack

import numpy as np

from cldfem.errors import InputError, SolverError
from cldfem.estimation.steps import Steps
from cldfem.io import Measurement
from cldfem.io.case_data import CaseData, read_case_data
from cldfem.kernels import Kernel, Optics
from cldfem.kinetics.instruments import Instruments
from cldfem.kinetics.misfit import STEP
from cldfem.kinetics.parameters import Coordinates, Parameter
from cldfem.kinetics.search import Search
from cldfem.kinetics.sharing import Model, Teams
from cldfem.parallel import RankGroups, on_root
from cldfem.psd import spaces
from cldfem.runs import fit_case, setting, vessel
from cldfem.runs.background import Background
from cldfem.runs.fit_function import FunctionModel, read_parameters
from cldfem.runs.fit_result import Fitted, Outcome
from cldfem.runs.fit_series import MAX_VALUES, Probe, as_mapping, check_log
from cldfem.runs.result import Result
from cldfem.runs.run import Keywords, Run

# isort: split
from mpi4py import MPI

MAX_RUNS = MAX_STARTS = 1000
_COUNT_SCALES = ("auto", "run", "frame")


def fit(
    model: Any,
    data: Any = None,
    kernel: Kernel | Sequence[Kernel] | None = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    optics: Optics | None = None,
    background: Background = None,
    noise: str = "counts",
    chords: tuple[float, float] | str | None = "auto",
    count_scale: str = "auto",
    starts: int | None = None,
    difference: float = STEP,
    ranks_per_solve: int = 1,
    **keywords: Unpack[Keywords],
) -> Result:
    """Fit a model's parameters to one or several runs, as ``cldfem fit`` does. Collective.

    Args:
        model: A case file, which rank 0 reads, or a mapping with its keys. Or a function of
            (parameters by name, communicator) that returns the PSD at each frame's time: as
            ``fem.Function``s, which it may yield, or as (radii, densities by time and radius). Or a
            list of either, one for each run.
        data: For each run, a ``Measurement``, or a mapping from names to measurements, logs as
            (times, values) and tables of ``read_psd``. A function then returns the same names. A
            case takes ``cld``, ``concentration`` and ``psd``, by default from its ``[data]``.
        kernel: For a function, the shape; or several, with a PSD of each at each time.
        parameters: For a function, as under ``[parameters]``: a number, or a mapping of ``start``
            and maybe ``min`` and ``max`` for one that is to be found.
        optics: The probe's, in place of a case's ``probe``.
        background: As for ``invert``; likewise ``noise`` and ``chords``.
        count_scale: Fit one for each ``"run"``, or for each ``"frame"``. ``"auto"`` takes the
            latter if the frames' totals are level, as with percentages.
        starts: How many to descend from; by default 2, and up to 6 if they end apart.
        difference: The relative step of the derivatives. A model with noise of its own, as from
            adaptive steps, needs about the square root of that noise.
        ranks_per_solve: Ranks that share one simulation. The groups share out the simulations.
        keywords: ``comm``, ``petsc_options``, ``checkpoint``, ``progress`` and ``root_only``.

    Returns:
        The tables of docs/kinetics.md. ``result.run["values"]`` has the values by name.
    """
    how: dict[str, Any] = {"noise": noise, "chords": chords, "count_scale": count_scale}
    settings = how | {"starts": starts, "difference": difference}
    run = Run("fit", settings, **keywords)
    sources, given = _runs(model, data)
    _check(count_scale, starts, difference)
    probe = Probe((), optics, background, **how)
    with RankGroups(run.comm, ranks_per_solve) as groups, ExitStack() as stack:
        if run.comm.size > 1:
            on_root(run.comm, _compile_elements)
        setup = _Setup(run, groups, stack)
        if all(map(callable, sources)):
            setup.functions(sources, given, replace(probe, kernels=_kernels(kernel)), parameters)
        elif kernel is not None or parameters is not None or any(map(callable, sources)):
            raise InputError("give either cases, or functions with a kernel and parameters")
        else:
            setup.cases(sources, given, probe)
        coordinates = setup.coordinates()
        teams = Teams(run.comm, groups, setup.models)
        steps = Steps(run.comm, None, run.progress)
        search = Search(coordinates, teams, len(sources), steps, run.petsc_options, difference)
        if keywords.get("checkpoint") is not None:
            # A function is known only by its values.
            key = setup.key() | settings | {"at_start": f"{search.at_start():.7g}"}
            saved = run.checkpoint(**key)
            if saved and on_root(run.comm, saved.names):
                run.say("Resuming an earlier fit.")
            search = replace(search, steps=replace(steps, store=saved))
        try:
            found = search.solve(starts)
        except (InputError, SolverError):
            run.discard()
            raise
    return Outcome(run, coordinates, setup.runs, found).result()


def _compile_elements() -> None:
    """Older DOLFINx compiles each element; groups that did so at once would wait on a lock."""
    for element in (("Lagrange", 1), ("DG", 2)):
        spaces.space_on(MPI.COMM_SELF, np.arange(2.0), element)


def _runs(model: Any, data: Any) -> tuple[list[Any], list[dict[str, Any]]]:
    sources = list(model) if isinstance(model, list | tuple) else [model]
    kinds = str | PathLike | Mapping | CaseData
    if not sources or not all(callable(s) or isinstance(s, kinds) for s in sources):
        raise InputError("fit takes first a case file or a function, or a list of them")
    if len(sources) > MAX_RUNS:
        raise InputError(f"{len(sources):,} runs are over the limit of {MAX_RUNS:,}")
    given = list(data) if isinstance(data, list | tuple) else [data] * (data is not None)
    if len(given) not in (0, len(sources)):
        raise InputError(f"{len(sources)} models need as many sets of data, not {len(given)}")
    return sources, [as_mapping(each) for each in given] or [{} for _ in sources]


def _check(count_scale: str, starts: Any, difference: float) -> None:
    if count_scale not in _COUNT_SCALES:
        raise InputError(f"count_scale must be 'auto', 'run' or 'frame', not {count_scale!r}")
    if starts is not None and not (
        isinstance(starts, int | np.integer) and 0 < starts <= MAX_STARTS
    ):
        raise InputError(f"starts must be a whole number from 1 to {MAX_STARTS:,}, not {starts!r}")
    if not 1e-10 <= difference <= 0.1:
        raise InputError(f"difference must be from 1e-10 to 0.1, not {difference!r}")


def _kernels(kernel: Any) -> list[Kernel]:
    kernels = list(kernel) if isinstance(kernel, list | tuple) else [kernel]
    if not kernels or not all(isinstance(each, Kernel) for each in kernels):
        raise InputError("a function needs a kernel, such as Spheroid(1.5), or a list of them")
    return kernels


class _Setup:
    """Builds the runs and their models. Collective."""

    def __init__(self, run: Run, groups: RankGroups, stack: ExitStack) -> None:
        self._run, self._groups, self._stack = run, groups, stack
        self._parameters: list[Parameter] = []
        self.runs: list[Fitted] = []
        self.models: list[Model] = []

    def functions(self, functions: list[Any], given: list[Any], probe: Probe, table: Any) -> None:
        self._parameters, fixed = read_parameters(table)
        reads = {parameter.name for parameter in self._parameters}

        def prepare(index: int) -> Fitted:
            name, data = f"run{index + 1}", given[index]
            probes = [key for key, each in data.items() if isinstance(each, Measurement)]
            if not probes:
                raise InputError("each function needs a Measurement among its data")
            labels = {key: f"{name}.{key}" if len(data) > 1 else name for key in data}
            traces = [probe.trace(labels[key], key, each) for key, each in data.items()]
            return Fitted(name, traces, probe, [f"shape{i + 1}" for i in range(len(probe.kernels))])

        self._prepare(prepare, len(functions))
        for function, each in zip(functions, self.runs, strict=True):
            arguments = fixed, reads, self._instruments(probe), self._groups.comm
            self.models.append(FunctionModel(function, each.traces, *arguments))

    def cases(self, sources: list[Any], given: list[Any], common: Probe) -> None:
        run = self._run
        cases = on_root(run.comm, lambda: list(map(_read, sources, given)))
        self._parameters = fit_case.shared_parameters(cases, run.warn)
        repeats = Counter(case.name for case in cases)

        def prepare(index: int) -> Fitted:
            case = cases[index]
            name = case.name + f"-{index + 1}" * (repeats[case.name] > 1)
            shapes, span = case.scenario.case.shapes, fit_case.span(case.scenario)
            probe = replace(
                common,
                kernels=[shape.kernel for shape in shapes],
                optics=common.optics or case.scenario.case.optics,
                background=case.background or common.background,
            )
            keys = [key for key in ("cld", "concentration", "psd") if key in case.measured]
            traces = [probe.trace(name, key, case.measured[key], span) for key in keys]
            seeds = fit_case.FirstFrames(case, name, probe) if case.seeds else None
            return Fitted(name, traces, probe, [shape.name for shape in shapes], case, seeds)

        for case in cases:
            run.say("\n".join([*case.notes, f"{case.describe()}."]))
        self._prepare(prepare, len(cases))
        for case, each in zip(cases, self.runs, strict=True):
            last = max(trace.series.times[-1] for trace in each.traces)
            span = np.array([case.scenario.times[0], last])
            vessel.check(replace(case.scenario, times=span), run.warn)
            setting.check_size(3 * case.scenario.cells, len(case.scenario.edges) - 1)
            self._parameters += each.seeds.parameters if each.seeds else []
        self.models = [
            fit_case.CaseModel(
                case,
                [trace.series for trace in each.traces],
                each.seeds,
                self._instruments(each.probe),
                self._groups.comm,
                run.petsc_options,
                rough=rough,
            )
            for rough in (False, True)
            for case, each in zip(cases, self.runs, strict=True)
        ]

    def coordinates(self) -> Coordinates:
        coordinates = Coordinates(self._parameters)
        values = sum(trace.series.values.size for each in self.runs for trace in each.traces)
        if values * (coordinates.size + 1) > MAX_VALUES:
            raise InputError(
                f"{values:,} measured values times {coordinates.size + 1} simulations of each are "
                f"over the limit of {MAX_VALUES:,}; average the frames"
            )
        return coordinates

    def key(self) -> dict[str, Any]:
        """Return what the result depends on."""
        series = [[t.series.times, t.series.values] for each in self.runs for t in each.traces]
        cases = [each.case.scenario.record() for each in self.runs if each.case]
        return {"series": series, "cases": cases, "parameters": repr(self._parameters)}

    def _prepare(self, prepare: Any, count: int) -> None:
        self.runs = self._groups.map(prepare, range(count))
        for trace in (trace for each in self.runs for trace in each.traces):
            for note in trace.notes:
                self._run.say(note)

    def _instruments(self, probe: Probe) -> Instruments:
        return self._stack.enter_context(closing(Instruments(probe.kernels, probe.optics)))


def _read(source: Any, given: dict[str, Any]) -> CaseData:
    if unknown := given.keys() - {"cld", "concentration", "psd"}:
        raise InputError(f"a case takes the data cld, concentration and psd, not {min(unknown)!r}")
    if not isinstance(given.get("cld"), Measurement | None):
        raise InputError("the counts must be a Measurement(edges, counts, times)")
    if "concentration" in given:
        check_log(given["concentration"], "concentration")
    return source if isinstance(source, CaseData) else read_case_data(source, given)
