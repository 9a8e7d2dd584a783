"""Every difference between the supported versions of DOLFINx and PETSc."""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)

# isort: split
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc


def functionspace(mesh: Any, element: tuple[str, int]) -> fem.FunctionSpace:
    """Create a function space from a family and a degree. Collective."""
    create: Any = getattr(fem, "functionspace", fem.FunctionSpace)
    return create(mesh, element)


def jit_form(form: Any) -> Any:
    """Compile a UFL form. Collective."""
    return fem.form(form)


def assemble_matrix(form: Any) -> PETSc.Mat:
    """Compile and assemble a bilinear UFL form. Collective."""
    matrix = fem_petsc.assemble_matrix(jit_form(form))
    matrix.assemble()
    return matrix


def add_ghosts_to_owners(vector: Any) -> None:
    """Add the ghost entries of a DOLFINx vector to the entries that they mirror. Collective."""
    vector.scatter_reverse((getattr(la, "InsertMode", None) or la.ScatterMode).add)


def cell_dofs(V: fem.FunctionSpace) -> np.ndarray:
    """Return the local degrees of freedom of every cell, ghost cells included, one row a cell."""
    return _as_table(V.dofmap.list, V.dofmap.dof_layout.num_dofs)


def cell_vertices(mesh: Any) -> np.ndarray:
    """Return, for every cell, the geometry nodes at the reference coordinates 0 and 1."""
    dofmaps = getattr(mesh.geometry, "dofmaps", None)
    return _as_table(dofmaps[0] if isinstance(dofmaps, list) else mesh.geometry.dofmap, 2)[:, :2]


def option_was_read(name: str) -> bool:
    """Say whether anything has asked PETSc's database for this option, named without its dash."""
    # Older petsc4py does not wrap this call. Its extension module leads to PETSc's own symbols.
    read = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(read))
    return bool(read.value)


def _as_table(links: Any, columns: int) -> np.ndarray:
    if isinstance(links, np.ndarray):
        return links
    return np.asarray(links.array).reshape(links.num_nodes, -1 if links.num_nodes else columns)
