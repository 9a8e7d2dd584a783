"""The objective of the ``log`` method and its derivatives, at one set of unknowns."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from cldfem._types import Flags, Floats
from cldfem.estimation.dense import cholesky, posterior_factor
from cldfem.estimation.evidence import Evidence
from cldfem.inversion.form import Form


class Quadratic(NamedTuple):
    """The objective about one point, with Fisher's Hessian.

    Attributes:
        value: Deviance plus penalty.
        stiffness: The penalty's weights.
        hessian: Half the Hessian, and ``factor`` its lower Cholesky factor.
        whitened: Half the gradient, solved with that factor.
        promise: By how much a full Newton step would lower the value.
    """

    value: float
    stiffness: Floats
    hessian: Floats
    factor: Floats
    log_det: float
    whitened: Floats
    promise: float

    @property
    def step(self) -> Floats:
        """The full Newton step."""
        return -blas.dtrsv(self.factor, self.whitened, lower=True, trans=1)


class Derivatives(NamedTuple):
    """The counts' Jacobian, and half the deviance's slope by count, gradient and Fisher Hessian."""

    jacobian: Floats
    residual: Floats
    pull: Floats
    fisher: Floats


class Point:
    """A form at one set of unknowns, against the channels ``used`` of one frame. Collective."""

    def __init__(self, form: Form, evidence: Evidence, used: Flags, unknowns: Floats) -> None:
        self.form, self.evidence, self.used, self.unknowns = form, evidence, used, unknowns
        self._values = form.values(unknowns)
        self.density = self._values.density
        self.counts = form.model.forward(self.density)
        self.mean = self.counts[used]
        self.deviance = evidence.likelihood.deviance(self.mean)
        self._squares = unknowns * unknowns

    @cached_property
    def derivatives(self) -> Derivatives:
        """Those of the deviance, which a line search does not need."""
        likelihood = self.evidence.likelihood
        jacobian = self.form.jacobian(self._values).compress(self.used, axis=0)
        residual = likelihood.slope(self.mean)
        weighted = jacobian * (likelihood.variance(self.mean) ** -0.5)[:, None]
        return Derivatives(jacobian, residual, residual @ jacobian, weighted.T @ weighted)

    def moved(self, unknowns: Floats) -> "Point":
        """Return the same form and frame at other unknowns."""
        return Point(self.form, self.evidence, self.used, unknowns)

    def value(self, stiffness: Floats) -> float:
        """Return the deviance plus the penalty, which is the sum of stiffness * unknowns^2."""
        return self.deviance + float(stiffness.dot(self._squares))

    def slope(self, stiffness: Floats) -> Floats:
        """Return half the gradient of ``value``."""
        return self.derivatives.pull + stiffness * self.unknowns

    def quadratic(self, stiffness: Floats) -> Quadratic:
        """Expand ``value``. For another stiffness, that costs one more small factorisation."""
        hessian = _penalised(self.derivatives.fisher.copy(), stiffness)
        factor, log_det = posterior_factor(hessian)
        whitened = blas.dtrsv(factor, self.slope(stiffness), lower=True)
        promise = float(whitened.dot(whitened))
        return Quadratic(
            self.value(stiffness), stiffness, hessian, factor, log_det, whitened, promise
        )

    def exact_hessian(self, stiffness: Floats) -> Floats:
        """Return half the Hessian of one uncut peak; if that is not definite, its definite part."""
        model, curvature = self.form.model, self.evidence.likelihood.curvature(self.mean)
        weighted = self.derivatives.jacobian * np.sqrt(curvature)[:, None]
        outer = _penalised(weighted.T @ weighted, stiffness)
        by_node = self.density * model.backward(self.derivatives.residual, self.used)
        hessian = outer + model.total(self.form.modes.gram(by_node))
        if cholesky(hessian) is None:
            hessian = outer + model.total(self.form.modes.gram(np.maximum(by_node, 0)))
        return hessian


def _penalised(hessian: Floats, stiffness: Floats) -> Floats:
    # The ridge keeps the matrix definite where the data say nothing at all.
    diagonal = hessian.ravel()[:: len(hessian) + 1]
    diagonal += stiffness + 1e-12 * diagonal[0]
    return hessian
