"""The samples of a calibration, checked and reduced to one frame and one PSD each."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cldfem._types import Floats
from cldfem.errors import CldfemWarning, InputError
from cldfem.estimation.likelihood import check_counts, noise_model, rough_noise_level
from cldfem.estimation.window import LEAST_FILLED, window_setting
from cldfem.inversion.reference import Reference
from cldfem.io import Measurement
from cldfem.io.instrument import midpoints
from cldfem.io.probe import MAX_SAMPLES
from cldfem.io.psd import PsdTable
from cldfem.kernels import Kernel
from cldfem.psd.statistics import table_sizes
from cldfem.runs.background import Background, background_counts
from cldfem.runs.forward import psd_table
from cldfem.runs.run import input_record

QUANTILES = ("dv10", "dv50", "dv90")


@dataclass(frozen=True)
class Known(Reference):
    """A reference, with what is reported of it.

    Attributes:
        sizes: Its Dv10, Dv50 and Dv90.
        speck: Whether channels were left out as a speck.
        record: What run.json says of it.
    """

    name: str
    sizes: Floats
    record: dict[str, Any]
    speck: bool = False

    @property
    def square_weighted_median(self) -> float:
        """The median of the chords weighted by their squares, as the instrument reports it."""
        below = np.cumsum(np.maximum(self.frame.data, 0) * midpoints(self.edges) ** 2)
        return float(np.interp(below[-1] / 2, np.append(0, below), self.edges))

    @property
    def noise_misfit(self) -> float:
        """The misfit that the counting noise alone would leave."""
        counts = np.maximum(self.frame.data[self.used], 0)
        return float(
            np.sqrt(2 / np.pi * rough_noise_level(counts)) * np.sqrt(counts).sum() / counts.sum()
        )


def prepare(
    samples: Any, kernel: Kernel, noise: str, chords: Any, background: Background
) -> list[Known]:
    """Return the samples as ``calibrate`` fits them; a refusal names the sample."""
    if not isinstance(kernel, Kernel):
        raise InputError("a kernel needs cdf, weight, breaks and volume_factor")
    noise_model(noise)
    if not isinstance(samples, Iterable):
        raise InputError(
            "the samples must be pairs of a Measurement and a PSD, in a list or by name"
        )
    named = dict(samples if isinstance(samples, Mapping) else enumerate(samples, 1))
    if not 1 <= len(named) <= MAX_SAMPLES:
        raise InputError(f"a calibration takes 1 to {MAX_SAMPLES} samples, not {len(named)}")
    known = []
    for name, pair in named.items():
        try:
            known.append(_known(str(name), pair, kernel, noise, chords, background))
        except InputError as error:
            raise InputError(f"sample {name}: {error}") from None
    return known


def _known(
    name: str, pair: Any, kernel: Kernel, noise: str, chords: Any, background: Background
) -> Known:
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], Measurement)):
        raise InputError("it must be a pair of a Measurement and a PSD")
    data, psd = pair
    if not isinstance(psd, PsdTable):
        if not (isinstance(psd, tuple | list) and len(psd) == 2):
            raise InputError("the PSD must be what read_psd gives, or radii and a number density")
        psd = psd_table(*psd)
    if len(psd.density) > 1:
        raise InputError(f"the reference holds {len(psd.density)} PSDs, and must hold one")
    if not data.usable.any():
        raise InputError(f"no frame is usable: {data.problems[0]}")
    frames = data.counts[data.usable]
    if bad := len(data.usable) - len(frames):
        first = int(np.argmin(data.usable))
        message = f"sample {name}: bad frames are left out, {bad} in all; frame {first}: "
        warnings.warn(message + data.problems[first], CldfemWarning, stacklevel=4)
    clear = background_counts(background, data)
    # The sum, not the mean, so that few chords a frame are not taken for few chords in all.
    counts = check_counts(frames.sum(axis=0), len(data.edges) - 1, noise)
    frame = noise_model(noise)(counts, None if clear is None else len(frames) * clear)
    used = np.zeros(len(counts), dtype=bool)
    used[window_setting(data.edges, chords, None)[0]] = True
    if np.count_nonzero(frame.net[used] > 0) < LEAST_FILLED or frame.net[used].sum() <= 0:
        raise InputError(f"fewer than {LEAST_FILLED} of the fitted channels hold particles' chords")
    sizes = table_sizes(psd.radius, psd.density[0], kernel.volume_factor)
    record = input_record(data) | {"name": name, "frames": len(frames), "bad_frames": bad}
    quantiles = np.array([sizes[size] for size in QUANTILES])
    return Known(data.edges, frame, used, psd.radius, psd.density[0], name, quantiles, record)
