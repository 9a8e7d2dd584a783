import numpy as np
import pytest
from petsc4py import PETSc
from scipy import stats

import cldfem
from cldfem.psd import spaces
from tests import slurries

COUNTS = slurries.slurry(0, 2000, eta=2).counts


@pytest.fixture
def K(comm):
    V = cldfem.radius_space(comm, 1, 600, cells=12, element=("DG", 1))
    with cldfem.ChordOperator(V, cldfem.Spheroid(2, sampling="width"), slurries.EDGES) as K:
        yield K


@pytest.mark.parametrize("noise", ["counts", "gaussian"])
@pytest.mark.parametrize("scale", [1.0, -1e-8])  # the second is past the deviance's turn
def test_derivatives_against_finite_differences(K, noise, scale):
    radius = spaces.dof_radii(K.V)
    x, direction, gradient, action, ahead, behind = (K.matrix.createVecRight() for _ in range(6))
    x.setArray(scale * 100 / radius**2)
    direction.setArray(x.array * np.cos(radius))
    step = 1e-5 if scale > 0 else 1e-1 if noise == "counts" else 1e4
    with cldfem.ChordMisfit(K, COUNTS, noise=noise, chords=(2, 800)) as misfit:
        assert misfit.gradient(x, gradient) == misfit.value(x)
        misfit.hessian_action(x, direction, action)
        change = misfit.gradient(x + step * direction, ahead)
        change -= misfit.gradient(x - step * direction, behind)
    assert change / (2 * step) == pytest.approx(gradient.dot(direction), rel=1e-6)
    difference = (ahead - behind) / (2 * step) - action
    assert difference.norm() < 1e-6 * action.norm()


def test_value_is_the_poisson_likelihood(K):
    psd = spaces.function_from(K.V, 100 / spaces.dof_radii(K.V) ** 2)
    x = K.matrix.createVecRight()
    x.setArray(psd.x.array[: x.local_size])
    expected = stats.poisson.logpmf(COUNTS, COUNTS) - stats.poisson.logpmf(COUNTS, K.apply(psd))
    assert cldfem.ChordMisfit(K, COUNTS).value(x) == pytest.approx(expected.sum())
    assert isinstance(K.matrix, PETSc.Mat)
