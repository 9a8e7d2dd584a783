"""Radius meshes as a user's own program might make them."""

from mpi4py import MPI  # noqa: F401  (MPI must be loaded before DOLFINx)

# isort: split
import dolfinx
import numpy as np
import ufl

from cldfem import _compat


def scrambled_space(comm, nodes, element):
    """A space on cells in random order and orientation, without ghost cells."""
    rng = np.random.default_rng(3)
    label = rng.permutation(len(nodes))
    x = np.empty((len(nodes), 1))
    x[label, 0] = nodes
    cells = rng.permuted(rng.permutation(np.column_stack([label[:-1], label[1:]])), axis=1)
    if comm.rank > 0:
        cells, x = cells[:0], x[:0]
    if hasattr(ufl, "VectorElement"):
        domain = ufl.Mesh(ufl.VectorElement("Lagrange", ufl.interval, 1))
        mesh = dolfinx.mesh.create_mesh(comm, cells, x, domain, dolfinx.mesh.GhostMode.none)
    else:
        from basix.ufl import element as basix_element

        domain = ufl.Mesh(basix_element("Lagrange", "interval", 1, shape=(1,)))
        mesh = dolfinx.mesh.create_mesh(comm, cells=cells, x=x, e=domain)
    assert mesh.topology.index_map(1).num_ghosts == 0
    return _compat.functionspace(mesh, element)


def bell(r, centre=30.0, width=5.0):
    """A normal density."""
    return np.exp(-(((r - centre) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


def jacobian_error(ts, t):
    """How far the TS's Jacobian is from central differences, in a random direction."""
    x, jacobian = ts.getSolution().copy(), ts.getRHSJacobian()[0].duplicate()
    direction, product, above, below = (x.duplicate() for _ in range(4))
    direction.array[:] = x.array * np.random.default_rng(0).normal(size=x.getLocalSize())
    ts.computeRHSJacobian(t, x, jacobian, jacobian)
    jacobian.mult(direction, product)
    for rate, step in ((above, 1e-6), (below, -1e-6)):
        ts.computeRHSFunction(t, x + step * direction, rate)
    error = (above - below) * 5e5 - product
    return error.norm() / product.norm()
