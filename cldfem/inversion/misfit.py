"""The data misfit with its derivatives, for users' own optimisation problems."""

from numpy.typing import ArrayLike

from cldfem._petsc import Owner
from cldfem._types import Floats
from cldfem.estimation.likelihood import check_counts, noise_model
from cldfem.estimation.window import select_channels
from cldfem.parallel import collective
from cldfem.probe.operator import ChordOperator
from cldfem.probe.products import Products

# isort: split
from petsc4py import PETSc


class ChordMisfit(Owner):
    """The negative log-likelihood of one CLD, up to a constant and at noise level 1.

    With the expected counts mu = A x, it is the sum over the channels of (mu - y)^2 / 2 for
    ``"gaussian"`` noise and of mu - y + y log(y / mu) for ``"counts"``, continued as a parabola
    below mu = 1e-6 y. Vectors hold the coefficients of a PSD in ``K.V``, at the scale of the
    counts; ``K.matrix.createVecRight()`` makes one. Every method is collective.

    Args:
        K: The chord operator.
        counts: The measured value of each row of ``K``, the same on every rank.
        noise: ``"counts"`` or ``"gaussian"``.
        chords: Count only the channels between these two chord lengths.
    """

    def __init__(
        self,
        K: ChordOperator,
        counts: ArrayLike,
        *,
        noise: str = "counts",
        chords: tuple[float, float] | None = None,
    ) -> None:
        with collective(K.comm):
            model = noise_model(noise)
            self._window = select_channels(K.edges, chords, least=1)
            self._likelihood = model(check_counts(counts, len(K.edges) - 1, noise)[self._window])
        self._products = self._own(Products(K.transpose))

    def value(self, x: PETSc.Vec) -> float:
        """Return the misfit."""
        return self._likelihood.deviance(self._mean(x)) / 2

    def gradient(self, x: PETSc.Vec, out: PETSc.Vec) -> float:
        """Put the derivative by each coefficient into ``out``, and return the misfit."""
        mean = self._mean(x)
        self._pull_back(self._likelihood.slope(mean), out)
        return self._likelihood.deviance(mean) / 2

    def hessian_action(self, x: PETSc.Vec, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        """Put the Hessian at ``x`` times ``direction`` into ``out``."""
        self._pull_back(self._likelihood.curvature(self._mean(x)) * self._mean(direction), out)

    def _mean(self, x: PETSc.Vec) -> Floats:
        return self._products.forward(x.array_r)[self._window]

    def _pull_back(self, values: Floats, out: PETSc.Vec) -> None:
        out.array[:] = self._products.backward(values, self._window)
