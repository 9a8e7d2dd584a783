"""The sheets of an .xlsx workbook, as lines of tab-separated text."""

import datetime
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice, repeat
from typing import Any, BinaryIO

from cldfem.errors import InputError
from cldfem.io import limits

_EXCEL_ROWS = 2**20
_LARGEST_PACKING = 200  # tables of numbers pack about 5 to 20 times
_EPOCH_1900, _EPOCH_1904 = datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)/(main|relationships)")


@contextmanager
def _as_refusal() -> Iterator[None]:
    """A damaged workbook can make openpyxl raise anything, and a sound one makes it warn."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"a damaged .xlsx workbook ({str(error)[:80]}); save it again") from None


def _unpacked_size(stream: BinaryIO) -> int:
    """Check the sizes that the archive declares; zipfile never unpacks more than these."""
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    if not any(member.filename.endswith("workbook.xml") for member in members):
        raise InputError("an archive, but no .xlsx workbook; export the data as CSV or .xlsx")
    for member in members:
        streamed = "worksheets/" in member.filename or not member.filename.endswith(".xml")
        packed_tightly = member.file_size > _LARGEST_PACKING * member.compress_size + 2**22
        if packed_tightly or (not streamed and member.file_size > limits.SMALL_FILE_BYTES):
            raise InputError(
                f"its part {member.filename!r} unpacks to {member.file_size:,} bytes, "
                "past the limit for a workbook; save the table as CSV"
            )
    size = sum(member.file_size for member in members)
    if size > limits.WORKBOOK_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {limits.WORKBOOK_BYTES // 2**20:,} MiB; "
            "save the table as CSV"
        )
    return size


def _transitional(stream: BinaryIO, stack: ExitStack) -> Any:
    """Return the workbook, or a copy if it has Strict OOXML's namespaces, which openpyxl lacks."""
    with zipfile.ZipFile(stream) as archive:
        name = next(name for name in archive.namelist() if name.endswith("workbook.xml"))
        if not _STRICT.search(archive.read(name)):
            return stream
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target:
            for name in archive.namelist():
                with archive.open(name) as old, target.open(name, "w", force_zip64=True) as new:
                    new.write(
                        _STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/\2", old.read(2**20))
                    )
                    shutil.copyfileobj(old, new)
    return copy


def _text(value: Any, epoch: datetime.datetime) -> str:
    if isinstance(value, float):
        text = repr(value)
        # A fourth decimal keeps 1.234 from ever being read as a thousand.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        # No probe ran before 1915, so such a date is a duration of a day or more.
        days = value - (_EPOCH_1904 if value.year > 1903 or epoch.year > 1903 else _EPOCH_1900)
        value = days if value.year < 1915 else epoch + days
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    text = re.sub(r"[\t\r\n]", " ", str(value))
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _blocks(sheet: Any, size: int, epoch: datetime.datetime) -> Iterator[str]:
    with _as_refusal():
        sheet.reset_dimensions()  # Some programs declare them wrongly.
        rows = sheet.iter_rows(values_only=True)
    count = cells = 0
    while True:
        with _as_refusal():
            block = list(islice(rows, 500))
        if not block:
            return
        count, cells = count + len(block), cells + sum(map(len, block))
        if count > _EXCEL_ROWS or cells > size + 10**7:
            raise InputError(
                "the sheet has cells far outside its table; copy the table to a new one"
            )
        yield "".join("\t".join(map(_text, row, repeat(epoch))) + "\n" for row in block)


@contextmanager
def open_workbook(stream: BinaryIO, name: str | None) -> Iterator[dict[str, Iterator[str]]]:
    """Yield the text of the named sheet, or of each visible one, by title."""
    import openpyxl  # It takes longer to import than most text files take to read.

    with ExitStack() as stack:
        with _as_refusal():
            size = _unpacked_size(stream)
            source = _transitional(stream, stack)
            book = openpyxl.load_workbook(source, read_only=True, data_only=True, keep_links=False)
        stack.callback(book.close)
        # Days are counted from 1904, since the calendar of 1900 has a 29 February too many.
        epoch, book.epoch = book.epoch, _EPOCH_1904
        if name is None:
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        else:
            sheets = [s for s in book.worksheets if s.title.casefold() == name.casefold()]
        if not sheets:
            titles = ", ".join(map(repr, book.sheetnames))
            raise InputError(f"no such sheet to read; choose with --sheet from {titles}")
        yield {sheet.title: _blocks(sheet, size, epoch) for sheet in sheets}
