"""Radius meshes, and what the rest of the package needs to know of a space on one."""

import math

import numpy as np
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from cldfem import _compat
from cldfem._types import Floats
from cldfem.errors import InputError
from cldfem.parallel import collective, gather_rows

MAX_CELLS = 2_000_000


def radius_space(
    comm: MPI.Comm,
    r_min: float,
    r_max: float,
    *,
    cells: int = 100,
    spacing: str = "log",
    element: tuple[str, int] = ("Lagrange", 1),
) -> fem.FunctionSpace:
    """Create a distributed mesh of [r_min, r_max] and a function space on it. Collective.

    Args:
        comm: The ranks that share the mesh.
        r_min: The smallest radius; positive for ``"log"`` spacing.
        r_max: The largest radius.
        cells: The number of cells.
        spacing: ``"log"`` or ``"linear"``.
        element: The family, ``"Lagrange"`` or ``"DG"``, and the degree.
    """
    if spacing not in ("log", "linear"):
        raise InputError(f"spacing must be 'log' or 'linear', not {spacing!r}")
    if not 0 <= r_min < r_max < math.inf or (spacing == "log" and r_min == 0):
        least = "0 <" if spacing == "log" else "0 <="
        raise InputError(f"the radius range needs {least} r_min < r_max, not {r_min} to {r_max}")
    if not isinstance(cells, int | np.integer) or not 1 <= cells <= MAX_CELLS:
        raise InputError(f"cells must be a whole number from 1 to {MAX_CELLS:,}, not {cells}")
    nodes = (np.geomspace if spacing == "log" else np.linspace)(r_min, r_max, cells + 1)
    return space_on(comm, nodes, element)


def space_on(
    comm: MPI.Comm, nodes: Floats, element: tuple[str, int] = ("Lagrange", 1)
) -> fem.FunctionSpace:
    """Create a function space on the mesh with these ascending vertices. Collective."""
    cells = len(nodes) - 1
    domain = mesh.create_interval(comm, cells, [0.0, 1.0])
    x = domain.geometry.x[:, 0]
    x[:] = nodes[np.rint(x * cells).astype(int)]
    return _compat.functionspace(domain, element)


def check_space(V: fem.FunctionSpace) -> None:
    """Refuse anything but a real scalar space on a 1D mesh of radii. Collective."""
    with collective(V.mesh.comm):
        if V.mesh.topology.dim != 1 or V.mesh.geometry.dim != 1:
            raise InputError("a PSD lives on a 1D mesh of radii; this mesh is not an interval")
        if ufl.TestFunction(V).ufl_shape != () or len(V.component()):
            raise InputError("a PSD needs a scalar function space; collapse a sub-space first")
        if V.mesh.geometry.x.dtype != np.float64 or PETSc.ScalarType != np.float64:
            raise InputError("cldfem needs real double precision, in PETSc and in the mesh")
        if not (V.mesh.geometry.x[:, 0] >= 0).all():
            raise InputError("the radius mesh has negative coordinates")


def degree_of(V: fem.FunctionSpace) -> int:
    """Return the polynomial degree of the space."""
    return int(V.element.basix_element.degree)


def owned_size(V: fem.FunctionSpace) -> int:
    """Return how many degrees of freedom this rank owns."""
    return int(V.dofmap.index_map.size_local)


def owned_cells(V: fem.FunctionSpace) -> tuple[Floats, np.ndarray]:
    """Describe this rank's cells.

    Returns:
        The radii at the reference coordinates 0 and 1, which need not ascend, and the local
        degrees of freedom, each with one row a cell.
    """
    count = V.mesh.topology.index_map(1).size_local
    ends = V.mesh.geometry.x[:, 0][_compat.cell_vertices(V.mesh)[:count]]
    return ends, _compat.cell_dofs(V)[:count]


def basis_at(V: fem.FunctionSpace, reference: Floats) -> Floats:
    """Return a cell's basis functions at reference points in [0, 1], one row a point."""
    points = np.ascontiguousarray(reference[:, None])
    return np.array(V.element.basix_element.tabulate(0, points)[0, :, :, 0])


def dof_radii(V: fem.FunctionSpace) -> Floats:
    """Return the radius of each degree of freedom that this rank owns. They are not sorted."""
    return np.array(V.tabulate_dof_coordinates()[: owned_size(V), 0])


def dof_nodes(V: fem.FunctionSpace, nodes: Floats) -> np.ndarray:
    """Return which of the ascending ``nodes`` is nearest to each dof that this rank owns."""
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, dof_radii(V))


def basis_integrals(V: fem.FunctionSpace) -> Floats:
    """Return the integral of each basis function that this rank owns. Collective."""
    x, weights = np.polynomial.legendre.leggauss(degree_of(V) // 2 + 1)
    ends, dofs = owned_cells(V)
    sums = fem.Function(V).x
    np.add.at(sums.array, dofs, np.abs(np.diff(ends)) * (weights / 2 @ basis_at(V, (1 + x) / 2)))
    _compat.add_ghosts_to_owners(sums)
    return np.array(sums.array[: owned_size(V)])


def mass_matrix(V: fem.FunctionSpace) -> PETSc.Mat:
    """Assemble the matrix of the L2 inner product. Collective."""
    return _compat.assemble_matrix(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)


def function_from(V: fem.FunctionSpace, owned: Floats, name: str = "psd") -> fem.Function:
    """Create a function from the values that this rank owns. Collective."""
    function = fem.Function(V, name=name)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function


def sample(psd: fem.Function, reference: Floats) -> tuple[Floats, Floats]:
    """Return radii and values at reference points of this rank's cells, one row a cell."""
    V = psd.function_space
    ends, dofs = owned_cells(V)
    radius = ends[:, :1] * (1 - reference) + ends[:, 1:] * reference
    return radius, psd.x.array[dofs] @ basis_at(V, reference).T


def tabulate(psd: fem.Function, *, pieces: int | None = None) -> tuple[Floats, Floats]:
    """Return ascending radii and the function's values there, on every rank. Collective.

    Straight lines between the points follow the function. Where it is discontinuous, each inner
    vertex comes twice.

    Args:
        psd: A function on a radius mesh, with its ghost values up to date.
        pieces: Straight pieces in a cell. The default is 1 up to degree 1, and 16 above.
    """
    V = psd.function_space
    pieces = pieces or (1 if degree_of(V) <= 1 else 16)
    table = gather_rows(V.mesh.comm, np.stack(sample(psd, np.linspace(0, 1, pieces + 1)), axis=2))
    backwards = table[:, 0, 0] > table[:, -1, 0]
    table[backwards] = table[backwards, ::-1]
    table = table[np.argsort(table[:, 0, 0])]
    if V.element.basix_element.discontinuous:
        points = table.reshape(-1, 2)
    else:
        points = np.vstack([table[0, :1], table[:, 1:].reshape(-1, 2)])
    return points[:, 0].copy(), points[:, 1].copy()
