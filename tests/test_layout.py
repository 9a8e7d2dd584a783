"""Imports point one way, and every public name exists."""

import ast

import pytest

import cldfem
from tests.launch import ROOT

pytestmark = pytest.mark.serial
# A module may import from its own layer and from those after it.
ABOVE = ["__main__", "cli", "runs", "report", "io"]
SOLVERS = ["kinetics", "observer", "inversion", "estimation", "balance", "probe", "psd"]
BELOW = [
    "kernels",
    "samples",
    "_petsc",
    "parallel",
    "_compat",
    "_counts",
    "_types",
    "errors",
    "__version__",
]
LAYERS = ABOVE + SOLVERS + BELOW
NUMERICS = {"dolfinx", "petsc4py", "mpi4py", "ufl", "_petsc", "parallel", *SOLVERS}


def imported(path):
    """The cldfem layers and the other packages that a file imports."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in ((prefix + alias.name).split(".") for alias in node.names):
                yield parts[1] if parts[0] == "cldfem" else parts[0]


def test_imports_point_downwards():
    package = ROOT / "cldfem"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        forbidden = set(LAYERS[: LAYERS.index(layer)])
        if layer in ("io", "report"):
            forbidden |= NUMERICS
        assert not forbidden & set(imported(path)), path


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name in cldfem.__all__:
        assert getattr(cldfem, name).__doc__ and f"`{name}" in manual
