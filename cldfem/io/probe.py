"""probe.toml: a probe's optics, and the samples that they were fitted to."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from cldfem import __version__
from cldfem.errors import InputError
from cldfem.io import toml
from cldfem.io.text import StrPath, open_input, text_blocks
from cldfem.kernels import Optics
from cldfem.kernels.optics import FINGERPRINT_SIZE, LENGTHS, NUMBERS, Calibration, Sample

FORMAT_VERSION = 1
MAX_BYTES = 2**20
MAX_SAMPLES = 50
_KEYS = {f"{name}_um" if name in LENGTHS else name: name for name in NUMBERS}
_SIZES = ("reference_um", "uncalibrated_um", "held_out_um")


def read_probe(path: StrPath) -> Optics:
    """Return the optics in a probe.toml, or in a folder that holds one, with lengths in um."""
    if Path(path, "probe.toml").is_file():
        path = Path(path, "probe.toml")
    with open_input(path, MAX_BYTES) as stream:
        text = "".join(text_blocks(stream))
    top = toml.parse(text, str(path))
    if "format_version" not in top:
        raise InputError(f"{path} has no format_version; is it the probe.toml of cldfem calibrate?")
    if (version := top.integer("format_version", 1, 10**6)) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and cldfem {__version__} reads up to "
            f"{FORMAT_VERSION}; update cldfem"
        )
    top.allow(("format_version", "optics", "calibration"))
    section = top.section("optics")
    section.allow(_KEYS)
    try:
        optics = Optics(**{_KEYS[key]: value for key, value in section.values.items()})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if "calibration" not in top:
        return optics
    return replace(optics, calibration=_calibration(top.section("calibration")))


def _calibration(section: toml.Section) -> Calibration:
    section.allow(("habit", "fingerprint", "size_range_um", "chords_um", "sample"))
    samples = []
    for sample in section.sections("sample", "one or more [[calibration.sample]] tables"):
        sample.allow(("name", *_SIZES))
        known = [key for key in _SIZES if key in sample or key == "reference_um"]
        sizes = [_numbers(sample, key, 3, 1e-30) if key in known else () for key in _SIZES]
        samples.append(Sample(_text(sample, "name"), *sizes))
    if len(samples) > MAX_SAMPLES:
        raise section.error("sample", f"is given more than the limit of {MAX_SAMPLES} times")
    return Calibration(
        _text(section, "habit"),
        _numbers(section, "fingerprint", FINGERPRINT_SIZE, -1e30),
        _range(section, "size_range_um"),
        tuple(samples),
        _range(section, "chords_um") if "chords_um" in section else None,
    )


def _numbers(section: toml.Section, key: str, count: int, least: float) -> tuple[float, ...]:
    row = section.values.get(key)
    good = isinstance(row, list) and all(toml.is_number(x) and least <= x <= 1e30 for x in row)
    if not (good and isinstance(row, list) and len(row) == count):
        raise section.refuse(key, f"a list of {count} {'sizes' if least >= 0 else 'numbers'}")
    return tuple(map(float, row))


def _range(section: toml.Section, key: str) -> tuple[float, float]:
    low, high = _numbers(section, key, 2, 0)
    if low >= high:
        raise section.refuse(key, "[smallest, largest]")
    return low, high


def _text(section: toml.Section, key: str) -> str:
    if not isinstance(value := section.values.get(key), str):
        raise section.refuse(key, "text in quotes")
    return value


def rounded(values: Iterable[float]) -> tuple[float, ...]:
    """Return numbers as probe.toml holds them, so that writing and reading change nothing."""
    return tuple(float(f"{value:.5g}") for value in values)


def format_probe(optics: Optics) -> str:
    """Return the text of a probe.toml."""
    lines = [
        "# The optics of a probe, for --probe or a case file's `probe`. Lengths are in um.",
        f"format_version = {FORMAT_VERSION}",
        "",
        "# The numbers were fitted together. Several stand in for each other, so none is a",
        "# measurement by itself, and the errors below hold only if all are left as they are.",
        "[optics]",
    ]
    for key, name in _KEYS.items():
        setting = f"{key} = {getattr(optics, name)!r}"
        lines.append(f"{setting:<28}# {NUMBERS[name].metadata['meaning']}")
    if (calibration := optics.calibration) is not None:
        lines += [
            "",
            "[calibration]",
            f"habit = {_quoted(calibration.habit)}",
            "# Shares of that habit's chords, by which another one is noticed.",
            f"fingerprint = {list(calibration.fingerprint)}",
            "# From the smallest Dv10 of the samples to the largest Dv90.",
            f"size_range_um = {list(calibration.size_range)}",
            *([f"chords_um = {list(calibration.chords)}"] if calibration.chords else []),
            "",
            "# Dv10, Dv50 and Dv90: of the reference, for an ideal probe, and for optics fitted to",
            "# the other samples. The held-out errors widen the intervals of later results.",
        ]
        for sample in calibration.samples:
            sizes = zip(
                _SIZES, (sample.reference, sample.uncalibrated, sample.held_out), strict=True
            )
            lines += ["[[calibration.sample]]", f"name = {_quoted(sample.name)}"]
            lines += [*(f"{key} = {list(row)}" for key, row in sizes if row), ""]
    return "\n".join(lines).rstrip() + "\n"


def _quoted(text: str) -> str:
    """TOML's strings are JSON's, but for DEL and for the stray bytes of a file's name."""
    text = text.encode(errors="replace").decode()
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
