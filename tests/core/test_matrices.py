"""The operator and its adjoint are ordinary assembled matrices, on any number of ranks."""

import numpy as np
import pytest

import cldfem
from cldfem.parallel import gather_rows

# isort: split
from dolfinx import fem
from petsc4py import PETSc

EDGES = np.geomspace(1, 400, 13)


def entries(matrix):
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    columns = np.arange(matrix.getSize()[1], dtype=PETSc.IntType)
    local = matrix.getValues(rows, columns).reshape(len(rows), len(columns))
    return gather_rows(matrix.getComm().tompi4py(), local)


# With two channels, one of three ranks owns no row.
@pytest.fixture(
    params=[(("Lagrange", 1), EDGES), (("DG", 2), EDGES), (("Lagrange", 2), EDGES[::6])]
)
def K(request, comm):
    element, edges = request.param
    V = cldfem.radius_space(comm, 2, 100, cells=9, element=element)
    with cldfem.ChordOperator(V, cldfem.Spheroid(2, sampling="width"), edges) as K:
        yield K


def test_entries_and_norms(K):
    assert "matrix" not in vars(K) and "adjoint" not in vars(K)  # built on first use
    A, psd = entries(K.matrix), fem.Function(K.V)
    psd.interpolate(lambda x: np.exp(-x[0] / 20))
    values = gather_rows(K.comm, psd.x.array[: K.V.dofmap.index_map.size_local])
    np.testing.assert_allclose(A @ values, K.apply(psd), rtol=1e-12)
    adjoint = np.linalg.solve(entries(K.mass), A.T * K.channel_weights)
    np.testing.assert_allclose(entries(K.adjoint), adjoint, atol=1e-11 * np.abs(adjoint).max())
    for matrix, expected in ((K.matrix, A), (K.adjoint, adjoint)):
        assert matrix.isAssembled() and matrix.getType().endswith("dense")
        assert matrix.norm() == pytest.approx(np.linalg.norm(expected), rel=1e-10)


def test_products_of_matrices(K):
    for left, right in ((K.matrix, K.adjoint), (K.adjoint, K.matrix), (K.mass, K.adjoint)):
        product, expected = left.matMult(right), entries(left) @ entries(right)
        np.testing.assert_allclose(entries(product), expected, atol=1e-12 * np.abs(expected).max())
        product.destroy()


def test_binary_viewer(K, shared_tmp):
    for matrix in (K.matrix, K.adjoint):
        viewer = PETSc.Viewer().createBinary(str(shared_tmp / "matrix"), "w", comm=K.comm)
        matrix.view(viewer)
        viewer.destroy()
        viewer = PETSc.Viewer().createBinary(str(shared_tmp / "matrix"), "r", comm=K.comm)
        loaded = PETSc.Mat().create(K.comm).load(viewer)
        viewer.destroy()
        np.testing.assert_array_equal(entries(loaded), entries(matrix))
        loaded.destroy()
