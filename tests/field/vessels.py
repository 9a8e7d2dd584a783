"""Vessels, and flows in them with known solutions, for the tests and the benchmarks."""

from functools import cache

from mpi4py import MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh

import cldfem
from cldfem import _compat
from tests.coupling.meshes import bell

SPHERE = cldfem.Spheroid(1.0, sampling="uniform")
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}


@cache
def radii(cells=20, degree=2, r_min=5.0, r_max=65.0, spacing="linear"):
    element = ("DG", degree)
    return cldfem.radius_space(
        MPI.COMM_SELF, r_min, r_max, cells=cells, spacing=spacing, element=element
    )


def box(comm, cell, n, ghosts=False, uneven=False):
    """The unit interval, square or cube; ``uneven`` moves inner vertices by up to 20% of a cell."""
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    kind = getattr(mesh.CellType, cell)
    if cell == "interval":
        made = mesh.create_unit_interval(comm, n, ghost_mode=mode)
    elif cell in ("triangle", "quadrilateral"):
        made = mesh.create_unit_square(comm, n, n, kind, ghost_mode=mode)
    else:
        made = mesh.create_unit_cube(comm, n, n, n, kind, ghost_mode=mode)
    if uneven:
        dim = made.geometry.dim
        x = made.geometry.x[:, :dim]
        index = np.rint(x * n).astype(int)
        shifts = np.random.default_rng(1).uniform(-0.2, 0.2, (*[n + 1] * dim, dim)) / n
        x += shifts[tuple(index.T)] * ((index > 0) & (index < n))
    return made


def linear(vessel, values=None):
    """A function in the field's space."""
    function = fem.Function(_compat.functionspace(vessel, ("Lagrange", 1)))
    if values:
        function.interpolate(values)
    return function


def owned(function):
    """The coordinates and the values that this rank owns."""
    count = function.function_space.dofmap.index_map.size_local
    return function.function_space.tabulate_dof_coordinates()[:count].T, function.x.array[:count]


def gathered(function):
    """All values, in an order that does not depend on the ranks."""
    x, values = owned(function)
    table = np.hstack(function.function_space.mesh.comm.allgather(np.vstack([x, values])))
    return table[3, np.lexsort(table[:3].round(9))]


def error(function, exact):
    """The relative root mean square error at the vertices."""
    x, values = owned(function)
    sums = np.array([((values - exact(x)) ** 2).sum(), (exact(x) ** 2).sum()])
    return np.sqrt(np.divide(*function.function_space.mesh.comm.allreduce(sums)))


def imbalance(field, k, start):
    """What is unaccounted for, as a share of the largest item."""
    totals = field.totals(k)
    signs = {"held": -1, "withdrawn": -1, "escaped": -1, "dissolved": -1}
    items = [start, *(signs.get(name, 1) * value for name, value in totals.items())]
    return abs(sum(items)) / max(map(abs, items))


def patch(x, centre, width):
    return np.exp(-sum((x[k] - c) ** 2 for k, c in enumerate(centre)) / (2 * width**2))


def vortex(vessel):
    """One closed cell of flow in the unit square, which takes about 3 to go round."""
    x = ufl.SpatialCoordinate(vessel)
    stream = 6 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    return ufl.as_vector([stream.dx(1), -stream.dx(0)])


def stirred(comm, ghosts=False, V=None, **more):
    """Patchy seeds that grow on one side of a vortex, and dissolve on the other."""
    vessel = box(comm, "triangle", 8, ghosts, uneven=True)
    s = linear(vessel, lambda x: 3 * x[0] - 1)
    return cldfem.PopulationField(
        vessel,
        V or radii(12),
        velocity=vortex(vessel),
        diffusivity=1e-3,
        growth=(s, lambda r: 8 + 0 * r),
        nucleation=linear(vessel, lambda x: 0.02 * x[0] ** 2),
        seeds=lambda x, r: patch(x, (0.3, 0.5), 0.2) * bell(r, 15 + 20 * x[1]),
        **more,
    )


def drifting_patch(comm, cell, n, order, *, uneven=False, axisymmetric=None, ghosts=False):
    """The error of a patch that drifts and spreads; round an axis, along that axis."""
    vessel, end, D, width = box(comm, cell, n, ghosts, uneven), 0.2, 2e-3, 0.1
    dim = vessel.geometry.dim
    start, u = np.full(dim, 0.42), np.array([0.8, 0.6, 0.4])[:dim]
    if axisymmetric:
        start[1] = u[1] = 0
    wider = np.sqrt(width**2 + 2 * D * end)
    height = (width / wider) ** (dim + bool(axisymmetric))
    with cldfem.PopulationField(
        vessel,
        radii(1, 0),
        velocity=u,
        diffusivity=D,
        seeds=(linear(vessel, lambda x: patch(x, start, width)), lambda r: 0 * r + 1 / 60),
        order=order,
        axisymmetric=axisymmetric,
    ) as field:
        held = field.totals()["held"]
        field.advance(end)
        assert imbalance(field, 0, held) < 1e-10 and field.snapshot()["density"].min(initial=0) >= 0
        return error(field.moment(0), lambda x: height * patch(x, start + end * u, wider))


def in_time(comm, steps):
    """The mean radius by place, after growth that depends on the place, in so many steps."""
    vessel = box(comm, "interval", 40)
    with cldfem.PopulationField(
        vessel,
        radii(),
        velocity=0.5,
        diffusivity=0.01,
        growth=linear(vessel, lambda x: 20 * np.sin(3 * x[0])),
        seeds=(linear(vessel, lambda x: patch(x, [0.4], 0.1)), bell),
        time_step=0.4 / steps,
    ) as field:
        field.advance(0.4)
        return gathered(field.moment(3))
