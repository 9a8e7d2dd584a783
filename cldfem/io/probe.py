"""probe.toml: a probe's optics, and the samples that they were fitted to."""

from cldfem.io import toml
from cldfem.io.text import StrPath, read_text
from cldfem.kernels import Optics


def read_probe(path: StrPath) -> Optics:
    """Return the optics in a probe.toml, with lengths in um."""
    top = toml.parse(read_text(path), str(path))
    return Optics(**{key.removesuffix("_um"): v for key, v in top.section("optics").values.items()})
