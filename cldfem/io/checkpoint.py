"""Partial results of a long run, from which the same command resumes."""

import hashlib
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cldfem import __version__
from cldfem.errors import InputError
from cldfem.io.results import FORMAT_VERSION
from cldfem.io.text import StrPath


def _key_part(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


class Checkpoint:
    """Named sets of arrays in a hidden folder of ``out``. No method is collective.

    Args:
        out: The result folder.
        key: All that the results depend on: the input's checksum and the settings, but not the
            number of ranks. Runs with another key do not see these arrays.
        version: Of cldfem; it is part of the key.
    """

    def __init__(self, out: StrPath, key: Mapping[str, Any], version: str = __version__) -> None:
        identity = json.dumps([version, dict(key)], sort_keys=True, default=_key_part)
        digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
        self.out, self._fresh = Path(out), not os.path.lexists(out)
        self._folder = self.out / f".cldfem-checkpoint-{FORMAT_VERSION}-{digest}"

    def _path(self, name: str) -> Path:
        return self._folder / f"{quote(name, safe='')}.npz"

    def save(self, name: str, arrays: Mapping[str, ArrayLike]) -> None:
        """Store numeric or text arrays under a name, all or nothing."""
        partial = self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with zipfile.ZipFile(partial, "w") as archive:
                for key, array in arrays.items():
                    with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            os.replace(partial, self._path(name))
        except OSError as error:
            raise InputError(
                f"cannot save progress in {self._folder.parent}: {error.strerror}"
            ) from None
        finally:
            with suppress(OSError):
                partial.unlink()

    def load(self, name: str) -> dict[str, NDArray[Any]] | None:
        """Return what was saved under a name; None if it is missing or fails its checksum."""
        try:
            with self._path(name).open("rb") as stream, np.load(stream) as archive:
                return {key: archive[key] for key in archive.files}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def names(self) -> list[str]:
        """Return the sorted names that have been saved."""
        return sorted(unquote(path.stem) for path in self._folder.glob("*.npz"))

    def adopt(self, other: "Checkpoint") -> None:
        """Take over what was saved under another key, unless this one has arrays of its own."""
        with suppress(OSError):
            other._folder.rename(self._folder)

    def clear(self) -> None:
        """Remove all that was saved under this key, and ``out`` if it was made for that alone."""
        shutil.rmtree(self._folder, ignore_errors=True)
        if self._fresh:
            with suppress(OSError):
                self.out.rmdir()
