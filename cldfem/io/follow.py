"""Read a CLD file while the instrument writes it."""

import hashlib
import inspect
import os
import re
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from cldfem.errors import InputError
from cldfem.io import limits
from cldfem.io.cld.assembly import assemble
from cldfem.io.cld.reader import plainest, read_cld
from cldfem.io.measurement import Measurement
from cldfem.io.sheet.layout import recognise
from cldfem.io.sheet.lines import Sheet, check_options, is_workbook
from cldfem.io.sheet.stacked import read_frames
from cldfem.io.text import Lines, StrPath, open_input

_CONTEXT = 6  # frames that are read again with the new ones, since a clock is read by its steps
_WATCHED_BYTES = 2**16  # at each end of what has been read


class News(NamedTuple):
    """New frames. If ``rewritten``, they are all that the file has, and replace the earlier."""

    frames: Measurement
    rewritten: bool


def _marks(data: Measurement) -> list[bytes]:
    """Return a fingerprint of each frame."""
    rows = zip(data.counts, data.times.tolist(), data.names, data.problems, strict=True)
    start = data.edges.tobytes()
    return [
        hashlib.sha256(start + row.tobytes() + repr(rest).encode()).digest() for row, *rest in rows
    ]


class Tail:
    """Follows a CLD file, at a constant cost for each frame that is appended to it.

    Only the header, the last few frames and the new lines are read. If those frames come out as
    before, the new ones are believed. If not, or if frames cannot be appended to the layout, the
    whole file is read again. The options are those of ``read_cld``.

    Attributes:
        waiting: Why the last poll could not read the file, or "".
        whole: After a final poll, what ``read_cld`` gives.
    """

    def __init__(self, path: StrPath, **options: Any) -> None:
        self._options = inspect.signature(read_cld).bind(path, **options).arguments
        check_options(options)
        self.waiting = ""
        self.whole: Measurement | None = None
        self._given: list[bytes] = []
        self._seen: tuple[int, ...] = ()  # the file's identity, size and time of change
        self._still: tuple[int, ...] = ()
        self._recent: Measurement | None = None  # the given frames with which _text starts
        self._channels = 0
        self._lines, self._offset, self._ends = Lines(None), 0, b""
        self._header = self._text = ""
        self._skipped = 0  # lines between the two

    def poll(self, *, final: bool = False) -> News | None:
        """Return the frames that have been finished since the last poll, if there are any.

        With ``final`` the writer is done. The whole file is then read once more, so that the frames
        given are exactly those of ``read_cld``, and a refusal is raised rather than waited out.
        """
        if final:
            self.whole, self._recent = read_cld(**self._options), None
            return self._compare(self.whole)
        try:
            with open_input(self._options["path"], limits.FILE_BYTES) as stream:
                status = os.fstat(stream.fileno())
                before, self._seen = self._seen, (status.st_ino, status.st_size, status.st_mtime_ns)
                grown = before[:1] == self._seen[:1] and status.st_size > before[1]
                if self._seen == before and self._watched(stream) == self._ends:
                    return None
                self.waiting = ""
                if self._recent and grown and self._watched(stream) == self._ends:
                    try:
                        return self._append(stream, self._recent)
                    except InputError:
                        pass  # The whole file will tell.
                return self._reread(stream)
        except InputError as error:
            name = f"{self._options['path']}: "
            self.waiting = str(error).replace(name + name, name)
            return None

    def _watched(self, stream: BinaryIO) -> bytes:
        size = min(self._offset, _WATCHED_BYTES)
        return b"".join(os.pread(stream.fileno(), size, k) for k in (0, self._offset - size))

    def _take(self, stream: BinaryIO) -> str:
        """Return the lines that have been ended since the last call."""
        stream.seek(self._offset)
        text = "".join(self._lines.read(stream))
        self._offset = stream.tell()
        self._ends = self._watched(stream)
        return text

    def _parse(self, text: str, known: Measurement | None) -> tuple[Measurement, list[int]]:
        """Return the finished frames, and the lines where all start if more can follow them."""
        options = self._options
        sheet = Sheet(re.findall(r"(?s).{0,1000000}\n|.*?\n", text), options.get("decimal"))
        layout = recognise(sheet.head, options.get("channels"))
        frames = read_frames(sheet, layout, plainest, options.get("allow_negative", False))
        data, lines = assemble(frames, sheet, options, known), frames.lines
        done = len(lines) or len(data.times)
        if layout.keys:  # The first frame shows its last channel only when the second begins.
            done -= done == 1 or bool(data.problems[-1])
        while done > 1 and data.problems[done - 1] and data.times[done - 1] == data.times[done - 2]:
            done -= 1  # An unreadable time will be placed between its neighbours.
        moved = any("put in order" in note for note in data.notes)
        return data.part(slice(done)), [] if moved else lines

    def _reread(self, stream: BinaryIO) -> News | None:
        self._recent, self._skipped = None, 0
        self._lines, self._offset, self._ends = Lines(self._options.get("encoding")), 0, b""
        text = "" if is_workbook(stream) else self._take(stream)
        data, lines = self._parse(text, None) if text else (read_cld(**self._options), [])
        if lines:
            self._header = "\n".join([*text.split("\n", lines[0] - 1)[:-1], ""])
            self._text = text[len(self._header) :]
            self._keep_end(data, lines)
        elif self._lines.rest or len(data.edges) < self._channels:
            # Channels that run down may still be coming, so the file must first hold still.
            if self._still != self._seen:
                self._still, self._seen = self._seen, ()
                return None
            data = read_cld(**self._options)
        return self._compare(data) if data.problems else None

    def _keep_end(self, data: Measurement, lines: list[int]) -> None:
        first = max(len(data.times) - _CONTEXT, 0)
        count = lines[first] - 1 - self._header.count("\n")
        self._text, self._skipped = self._text.split("\n", count)[-1], self._skipped + count
        self._recent = data.part(slice(first, None)) if len(data.times) >= _CONTEXT else None

    def _append(self, stream: BinaryIO, recent: Measurement) -> News | None:
        if not (text := self._take(stream)):
            return None
        self._text += text
        data, lines = self._parse(self._header + self._text, recent)
        times, known = data.times, len(recent.times)
        if interval := self._options.get("frame_interval"):
            times = (np.arange(len(times)) + len(self._given) - known) * float(interval)
        elif len(times) and times[0] != recent.times[0]:
            times = np.round(times + (recent.times[0] - times[0]), 6)
        problems = [
            re.sub(r"(?<=\bline )\d+", lambda n: str(int(n[0]) + self._skipped), p)
            for p in data.problems
        ]
        data = replace(data, times=times, problems=tuple(problems), notes=recent.notes)
        marks = _marks(data)
        if not lines or marks[:known] != self._given[-known:]:
            raise InputError("the new lines change how the old ones read")
        limits.check_size(len(self._given) + len(marks) - known, len(data.edges) - 1)
        self._given += marks[known:]
        self._keep_end(data, lines)
        return News(data.part(slice(known, None)), False) if marks[known:] else None

    def _compare(self, data: Measurement) -> News | None:
        """Return what a reading of the whole file has beyond the frames given."""
        old, self._given, self._channels = self._given, _marks(data), len(data.edges)
        if self._given[: len(old)] != old:
            return News(data, True)
        return News(data.part(slice(len(old), None)), False) if self._given[len(old) :] else None
