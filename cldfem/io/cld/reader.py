"""From a file to a measurement."""

import re
from dataclasses import replace
from functools import partial

from cldfem.io.cld.assembly import assemble
from cldfem.io.measurement import Measurement
from cldfem.io.sheet import labels
from cldfem.io.sheet.layout import recognise
from cldfem.io.sheet.lines import check_options, open_sheet
from cldfem.io.sheet.stacked import read_frames
from cldfem.io.sheet.weighting import POWERS, is_per_channel, weighting_in
from cldfem.io.text import StrPath, checksum, is_guesswork

_DERIVED = re.compile(r"\b(cum\w*|fitted|used|error|std\w*|sigma|variance|width)\b")


def read_cld(
    path: StrPath,
    *,
    weighting: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    channels: str | None = None,
    frame_interval: float | None = None,
    allow_negative: bool = False,
    length_unit: str | None = None,
    time_unit: str | None = None,
) -> Measurement:
    """Read chord length distributions from CSV, tab-separated text or an .xlsx workbook.

    The layout is recognised from the content. The options are needed only where a file is
    ambiguous, and then the error names the one to give.

    Args:
        path: The file.
        weighting: "none", "length", "square" or "cube": the weighting to take out.
        decimal: "point" or "comma".
        date_order: "dmy", "mdy" or "ymd".
        encoding: The name of a text encoding.
        sheet: The title of a workbook's sheet.
        channels: "across" or "down": which way the channels run in a wide table.
        frame_interval: Seconds between frames, to use in place of the file's times.
        allow_negative: Whether a frame with a negative value can be used.
        length_unit: "nm", "um", "mm", "cm" or "m": the unit of the channels' bare numbers.
        time_unit: "ms", "s", "min", "h" or "d": that of the times, or of the last field of 00:30.

    Raises:
        InputError: If the file is not a CLD, is ambiguous, or has no usable frame.
    """
    options = dict(locals())
    check_options(options)
    with open_sheet(path, partial(recognise, direction=channels), options) as (table, layout):
        result = assemble(read_frames(table, layout, plainest, allow_negative), table, options)
        notes = result.notes
        if encoding is None and not "".join(result.names).isascii() and is_guesswork(table.stream):
            note = "The names were read as Windows-1252; if they look wrong, set --encoding."
            notes = (note, *notes)
        return replace(result, checksum=checksum(table.stream), notes=notes)


def plainest(names: list[str], columns: bool) -> list[int]:
    """Of columns that show the same counts in several ways, keep those nearest to plain counts."""
    counts = [labels.role(name) == "counts" for name in names]
    weightings = list(map(weighting_in, names))
    views = any(counts) or set(weightings) & set(POWERS) or not all(map(is_per_channel, names))
    if not (views and columns):
        return list(range(len(names)))
    named = any(re.fullmatch("counts?|measured", labels.words(name)) for name in names)
    ranks = [
        (
            bool(_DERIVED.search(labels.words(name))) or not is_per_channel(name),
            POWERS.get(weighting or "none", len(POWERS)),
            bool(re.search("%|percent|fraction", name.casefold())),
            named and not count and not weighting,
        )
        for name, count, weighting in zip(names, counts, weightings, strict=True)
    ]
    return [k for k, rank in enumerate(ranks) if rank == min(ranks)]
