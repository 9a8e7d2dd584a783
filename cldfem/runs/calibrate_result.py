"""The tables, the words and the probe.toml of a calibration."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cldfem._types import Floats
from cldfem.io.probe import format_probe, rounded
from cldfem.kernels import Kernel, Optics
from cldfem.kernels.habit import label
from cldfem.kernels.optics import NUMBERS, Calibration, Sample, fingerprint
from cldfem.probe.trust import half_width
from cldfem.runs.calibrate_samples import Known
from cldfem.runs.result import Result
from cldfem.runs.run import Run
from cldfem.runs.terminal import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arrays = dict[str, NDArray[Any]]
_POOR = 0.15  # a sample's misfit, or its error of Dv50, that the optics should have removed


class Calibrated(Result):
    """The result of ``calibrate``.

    Attributes:
        optics: What ``read_probe`` gives for its probe.toml, on every rank.
    """

    optics: Optics

    def __init__(self, result: Result, optics: Optics) -> None:
        vars(self).update(vars(result), optics=optics)


def summarise(
    run: Run,
    kernel: Kernel,
    known: Sequence[Known],
    plain: Sequence[Floats],
    folds: Sequence[Arrays],
    chords: tuple[float, float] | str | None,
) -> Calibrated:
    """Return the result, from the uncalibrated sizes, the whole fit and each held-out one."""
    whole, *held = folds
    samples = tuple(
        Sample(item.name, rounded(item.sizes), rounded(before), rounded(fold["sizes"]))
        for item, before, fold in zip(known, plain, held, strict=True)
    )
    low, high = min(s.reference[0] for s in samples), max(s.reference[2] for s in samples)
    window = None
    if chords is not None and not isinstance(chords, str):
        window = float(chords[0]), float(min(chords[1], max(item.edges[-1] for item in known)))
    shares = tuple(np.round(fingerprint(kernel), 4).tolist())
    calibration = Calibration(label(kernel), shares, (low, max(high, 1.001 * low)), samples, window)
    optics = Optics(**dict(zip(NUMBERS, whole["optics"], strict=True)), calibration=calibration)
    fits: list[dict[str, Any]] = [
        {
            "sample": item.name,
            "lower_um": item.edges[:-1],
            "upper_um": item.edges[1:],
            "counts": item.frame.data,
            "fitted": whole[f"fitted{i}"],
            "ideal": whole[f"ideal{i}"],
            "used": item.used,
        }
        for i, item in enumerate(known)
    ]
    table = {
        "sample": np.array([item.name for item in known]),
        "reference_dv50_um": np.array([item.sizes[1] for item in known]),
        "uncalibrated_dv50_um": _medians(plain),
        "held_out_dv50_um": _medians([fold["sizes"] for fold in held]),
        "square_weighted_median_um": np.array([item.square_weighted_median for item in known]),
        "calibrated_dv50_um": whole["sizes"][:, 1],
    }
    for name in ("uncalibrated_dv50", "held_out_dv50", "square_weighted_median"):
        error = table[f"{name}_um"] / table["reference_dv50_um"] - 1
        table[f"{name.removesuffix('_dv50')}_error"] = error
    residuals = [np.abs(f["fitted"] - f["counts"]) @ f["used"] for f in fits]
    misfits = np.divide(residuals, [np.abs(f["counts"]) @ f["used"] for f in fits])
    table |= {"misfit": misfits, "status": np.array([str(f["status"]) for f in held])}
    run.append("calibration", table)
    for columns in fits:
        run.append("fit", columns)

    def draw() -> "Figure":
        from cldfem.report import calibration

        return calibration.draw(table, fits, label(kernel))

    def write(path: Path) -> None:
        path.write_text(format_probe(optics), encoding="utf-8")

    result = run.result(
        {"habit": label(kernel), "optics": optics, "samples": [item.record for item in known]},
        text=_text(table, calibration),
        draw=draw,
        files={"probe.toml": write},
        advice=_advice(table, known),
    )
    return Calibrated(result, optics)


def _medians(sizes: Sequence[Floats]) -> Floats:
    return np.array([row[1] if len(row) else np.nan for row in sizes])


def _text(table: Arrays, calibration: Calibration) -> str:
    names = ("uncalibrated", "held_out", "square_weighted_median")
    errors = [[None if np.isnan(e) else f"{e:+.1%}" for e in table[f"{n}_error"]] for n in names]
    misfits = [f"{misfit:.1%}" for misfit in table["misfit"]]
    head = ["sample", "Dv50 (um)", "uncalibrated", "held out", "square-weighted median", "misfit"]
    rows = zip(table["sample"], table["reference_dv50_um"], *errors, misfits, strict=True)
    low, high = calibration.size_range
    factor = math.exp(half_width(calibration, "dv50"))
    return (
        f"{format_table(head, rows)}\nThe errors are those of Dv50, against the reference.\n"
        f"The probe is calibrated for {calibration.habit}, from {low:.4g} to {high:.4g} um. With "
        f"it, a 95% interval of Dv50 is at least {1 / factor - 1:+.0%} to {factor - 1:+.0%}."
    )


def _advice(table: Arrays, known: Sequence[Known]) -> list[str]:
    advice = []
    held, before = np.abs(table["held_out_error"]), np.abs(table["uncalibrated_error"])
    if np.isnan(held).all():
        advice.append(
            f"with one {'sample' if len(known) == 1 else 'powder'} nothing could be held out, so "
            "the calibration's error is unknown, and later results are marked unchecked_probe. "
            "Use three or more samples of different sizes"
        )
    elif np.nanmean(held) > max(before.mean(), 0.02):
        advice.append(
            "the held-out samples are sized no better than by an ideal probe. Check the habit and "
            "that each PSD belongs to its CLD, or add samples"
        )
    off = np.abs(table["calibrated_dv50_um"] / table["reference_dv50_um"] - 1)
    beyond_noise = table["misfit"] - [item.noise_misfit for item in known]
    if (poor := (beyond_noise > _POOR) | (off > _POOR)).any():
        advice.append(
            f"no optics turn the PSD into the chords for sample {', '.join(table['sample'][poor])}"
            ". Check that the files belong together, that the PSD's sizes are diameters of equal "
            "volume, and the habit; or the powder holds fines or agglomerates that its PSD lacks"
        )
    if specks := [item.name for item in known if item.speck]:
        advice.append(f"a speck was left out of {', '.join(specks)}; see `used` in fit.csv")
    return advice
