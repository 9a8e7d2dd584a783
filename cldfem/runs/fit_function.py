"""A user's own model, as a run of ``fit``."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
from dolfinx import fem

from cldfem.errors import InputError
from cldfem.kinetics.instruments import Instruments
from cldfem.kinetics.parameters import Parameter
from cldfem.kinetics.series import Chords, Series, SizeClasses
from cldfem.kinetics.sharing import MisuseError, Prediction
from cldfem.psd import spaces
from cldfem.runs.fit_series import Trace

Function = Callable[[dict[str, float], MPI.Comm], Any]
_FORMS = "a fem.Function for each time, or (radii, densities) with a row for each time"
_SEVERAL = "a list of functions for each time, or densities by time, shape and radius"


def read_parameters(given: Any) -> tuple[list[Parameter], dict[str, float]]:
    """Return those to find, each given as {start, min, max}, and those given as numbers."""
    if not isinstance(given, Mapping):
        raise InputError('a function needs parameters, such as {"k": {"start": 1, "min": 0}}')
    free, fixed = [], {}
    for name, entry in given.items():
        try:
            if not isinstance(entry, Mapping):
                fixed[name] = float(entry)
                continue
            whole = {"start": "", "min": -np.inf, "max": np.inf, **entry}
            start, low, high = (float(value) for value in whole.values())
        except (TypeError, ValueError):
            raise InputError(
                f"parameter {name!r} must be a number, or a mapping of start and maybe min and max"
            ) from None
        free.append(Parameter(name, start, low, high))
    return free, fixed


class FunctionModel:
    """Calls the function on this rank's group, and reads its PSDs as the instruments would."""

    def __init__(
        self,
        function: Function,
        traces: Sequence[Trace],
        fixed: Mapping[str, float],
        reads: Collection[str],
        instruments: Instruments,
        comm: MPI.Comm,
    ) -> None:
        self._function, self._traces, self._fixed, self.reads = function, traces, fixed, reads
        self._instruments, self._comm = instruments, comm
        self.series: Sequence[Series] = [trace.series for trace in traces]

    def predict(self, values: Mapping[str, float], steps: Any, detailed: bool) -> Prediction:
        """Its details are ``psds``: for each probe's series, a table by frame and shape."""
        output = self._function({**self._fixed, **values}, self._comm)
        if not isinstance(output, Mapping):
            output = {self._traces[0].key: output}
        found, psds = [], {}
        for index, trace in enumerate(self._traces):
            if trace.key not in output:
                names = ", ".join(repr(each.key) for each in self._traces)
                raise MisuseError(f"the model must return a mapping with the keys {names}")
            if not isinstance(trace.series, Chords | SizeClasses):
                readings = np.asarray(output[trace.key], dtype=float)
                _check_count(trace, readings.size, len(trace.data[0]))
                found.append(readings.ravel()[trace.rows])
                continue
            rows, tables = [], []
            for frame in self._frames(trace, output[trace.key]):
                rows.append(self._instruments.read(trace.series, frame))
                tables += [[spaces.tabulate(psd, pieces=2) for psd in frame]] if detailed else []
            found.append(np.array(rows))
            if detailed and isinstance(trace.series, Chords):
                psds[index] = tables
        return Prediction(found, details={"psds": psds})

    def _frames(self, trace: Trace, output: Any) -> Iterator[list[fem.Function]]:
        """Yield the PSDs at the series' times, as they come."""
        shapes, wanted, count = len(self._instruments.kernels), set(trace.rows), 0  # type: ignore[arg-type]
        if isinstance(output, tuple) and len(output) == 2 and _is_row(output[0]):
            output = self._tables(trace, *(np.asarray(part, dtype=float) for part in output))
        if not isinstance(output, Iterable):
            raise MisuseError(f"for {trace.key} the model must return {_FORMS}")
        for count, frame in enumerate(output, 1):
            psds = list(frame) if isinstance(frame, list | tuple) else [frame]
            if len(psds) != shapes or not all(isinstance(psd, fem.Function) for psd in psds):
                several = f"; for {shapes} shapes, {_SEVERAL}" * (shapes > 1)
                raise MisuseError(f"for {trace.key} the model must return {_FORMS}{several}")
            if count - 1 in wanted:
                yield psds
        _check_count(trace, count, len(trace.data.times))

    def _tables(self, trace: Trace, radius: Any, density: Any) -> Iterator[list[fem.Function]]:
        rising = len(radius) > 1 and radius[0] >= 0 and (np.diff(radius) > 0).all()
        if not rising or density.ndim not in (2, 3) or density.shape[-1] != len(radius):
            raise MisuseError(
                f"for {trace.key} the model gave {len(radius)} radii, which must ascend from 0 or "
                f"more, and densities of the shape {density.shape}, which must end with theirs"
            )
        for frame in density.reshape(len(density), -1, len(radius)):
            yield [self._instruments.function(i, radius, row) for i, row in enumerate(frame)]


def _is_row(value: Any) -> bool:
    return isinstance(value, np.ndarray | list) and len(value) > 0 and np.isscalar(value[0])


def _check_count(trace: Trace, count: int, wanted: int) -> None:
    if count != wanted:
        raise MisuseError(
            f"{trace.key} has {wanted} times, bad frames included, but the model gave {count}"
        )
