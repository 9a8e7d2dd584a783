"""The one place where bytes become text."""

import codecs
import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from cldfem.errors import InputError
from cldfem.io import limits

StrPath = str | os.PathLike[str]

_BLOCK_BYTES = 2**18
# The mark of UTF-32 begins with that of UTF-16, so the order matters.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_STRAY_BYTES = "cldfem-cp1252"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_windows_1252)


@contextmanager
def open_input(path: StrPath, limit: int) -> Iterator[BinaryIO]:
    """Open a regular file of at most ``limit`` bytes. Any refusal inside gets its name."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"this is {kind}, not a file")
        if status.st_size > limit:
            raise InputError(
                f"its {status.st_size:,} bytes are past the limit of {limit // 2**20:,} MiB"
            )
        with open(path, "rb") as stream:
            yield stream
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def checksum(stream: BinaryIO) -> str:
    """Return the SHA-256 of a whole file, in hexadecimal."""
    stream.seek(0)
    digest = hashlib.sha256()
    while data := stream.read(_BLOCK_BYTES):
        digest.update(data)
    return digest.hexdigest()


def _decoder(start: bytes, encoding: str | None) -> codecs.IncrementalDecoder:
    """Choose by the caller's word, else a byte-order mark, else where the zero bytes fall."""
    if encoding is not None:
        try:
            "".encode(encoding), b"0000".decode(encoding, "ignore")
        except (LookupError, ValueError):
            raise InputError(f"unknown encoding {encoding!r}; try cp1252 or utf-16") from None
        return codecs.getincrementaldecoder(encoding)()
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return codecs.getincrementaldecoder(name)()
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return codecs.getincrementaldecoder("utf-16-le" if odd > even else "utf-16-be")()
    # Digits and separators are the same in every code page, so a wrong guess alters labels only.
    return codecs.getincrementaldecoder("utf-8")(_STRAY_BYTES)


def is_guesswork(stream: BinaryIO) -> bool:
    """Return whether a text file starts in a code page, which no mark or rule identifies."""
    stream.seek(0)
    start = stream.read(2**20)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeError:
        return b"\0" not in start
    return False


class Lines:
    """Decodes the bytes of a file, piece by piece, into whole lines that end in line feeds.

    Attributes:
        rest: The start of a line that has not ended yet.
    """

    def __init__(self, encoding: str | None) -> None:
        self._encoding, self.rest = encoding, ""
        self._decoder: codecs.IncrementalDecoder | None = None

    def read(self, stream: BinaryIO) -> Iterator[str]:
        """Yield blocks of lines, from where the stream stands to its end."""
        while data := stream.read(_BLOCK_BYTES):
            self._decoder = self._decoder or _decoder(data[:4096], self._encoding)
            try:
                text = self._decoder.decode(data)
            except UnicodeError as error:
                raise InputError(
                    f"not valid text ({error}); name the encoding with --encoding"
                ) from None
            if "\0" in text:
                raise InputError(
                    "not a text file, or a damaged one: it holds zero bytes. Export it as CSV"
                )
            text = self.rest + text.replace("\ufeff", "")
            # A last carriage return waits, since its line feed may open the next block.
            cut = max(text.rfind("\n"), text.rfind("\r", 0, len(text.rstrip("\r")))) + 1
            self.rest = text[cut:]
            if len(self.rest) > limits.LINE_CHARACTERS:
                raise InputError(
                    f"a line is past the limit of {limits.LINE_CHARACTERS:,} characters"
                )
            if cut:
                yield _line_feeds(text[:cut])


def text_blocks(stream: BinaryIO, encoding: str | None = None) -> Iterator[str]:
    """Decode a file from its start, in blocks of whole lines whose ends are all line feeds."""
    stream.seek(0)
    lines = Lines(encoding)
    yield from lines.read(stream)
    if rest := lines.rest.rstrip("\x1a"):  # the end-of-file mark of DOS
        yield _line_feeds(rest)


def _line_feeds(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: StrPath, encoding: str | None = None) -> str:
    """Return a small file's text, with line feeds as line ends and no byte-order mark.

    Without ``encoding``, UTF-8, UTF-16 and UTF-32 are recognised, and any other byte is read as
    Windows-1252.
    """
    with open_input(path, limits.SMALL_FILE_BYTES) as stream:
        return "".join(text_blocks(stream, encoding))
