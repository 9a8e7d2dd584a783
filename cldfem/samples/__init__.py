"""Simulated inputs that ship with the package."""

from pathlib import Path

from cldfem.errors import InputError


def sample_path(name: str) -> Path:
    """Return the path of a bundled sample.

    Args:
        name: ``"slurry.csv"``, simulated CLDs of spheroids with eta = 2; ``"batch.toml"``,
            a case of two shapes for ``cldfem simulate`` and ``cldfem observe``;
            ``"nitrate.toml"``, a crystalliser with published kinetics; or ``"slow.toml"`` and
            ``"fast.toml"``, two cooling batches for ``cldfem fit``, with their exports and logs.
    """
    folder = Path(__file__).parent
    names = sorted(path.name for path in folder.iterdir() if path.suffix in (".csv", ".toml"))
    if name not in names:
        raise InputError(f"there is no sample {name!r}; the samples are {', '.join(names)}")
    return folder / name
