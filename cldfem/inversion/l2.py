"""The ``l2`` method, the paper's: minimise ||K u - Q||^2 + delta ||u||^2 over u >= 0.

Q is the cumulative CLD of the fitted channels, normalised to end at 1, and u = w psi is the
density of the particles that the beam meets. With both norms taken by the rule of their nodes and
absorbed into the unknown x, the data q and the operator Z^T, the minimiser is x = max(Z y, 0),
where y minimises

    |max(Z y, 0)|^2 / 2 + delta |y|^2 / 2 - q . y.

That problem is convex, has no bounds, and has at most one unknown a channel, so Newton's method
needs about as many steps on any mesh. TAO's active-set methods on x need hundreds at small delta.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cldfem._petsc import Options, Owner, check_converged, reason_name
from cldfem._types import Flags, Floats
from cldfem.errors import InputError
from cldfem.estimation import stopping
from cldfem.estimation.dense import DenseSystem
from cldfem.estimation.likelihood import Likelihood
from cldfem.inversion.fit import Fit
from cldfem.inversion.nodal import sight
from cldfem.parallel import collective, sum_over
from cldfem.probe.operator import ChordOperator, trapezoid_weights
from cldfem.probe.products import Products
from cldfem.psd import spaces

# isort: split
from petsc4py import PETSc

_BLOCK = 2048  # rows of the operator at a time, which bounds the work space
_POOLS = 256  # more channels than this enter the misfit as the means of neighbours
_EASY = 1e-5  # a scaled delta at which Newton's method starts well from 0


class L2Method(Owner):
    """Fit frames with the ``l2`` method, by SNES with u >= 0 or by KSP without. Collective.

    Lengths count in units of the last channel edge, so that tolerances hold in any unit.
    """

    def __init__(
        self, K: ChordOperator, prefix: str, options: Mapping[str, Any] | None, nonnegative: bool
    ) -> None:
        self._K, self._length, self._nonnegative = K, float(K.edges[-1]), nonnegative
        mass, radius = spaces.basis_integrals(K.V), spaces.dof_radii(K.V)
        with collective(K.comm):
            weight = np.asarray(K.kernel.weight(radius))
            if not (weight > 0).all():
                raise InputError("method 'l2' divides by w(r), so it needs positive radii")
            if not (mass > 0).all():
                raise InputError("method 'l2' needs basis functions with positive integrals")
        self._unit = 1 / (weight * np.sqrt(mass * self._length))
        self._products = self._own(Products(K.transpose))
        self._seen, self._used = sight(K, self._products), np.empty(0, dtype=bool)
        size = min(len(K.edges) - 1, _POOLS)
        self._system = system = self._own(DenseSystem(K.comm, size))
        defaults = system.direct_options()
        if nonnegative:
            defaults |= {**stopping.DEFAULTS, "snes_atol": 1e-12, "snes_max_it": 500}
            self.solver = self._own(PETSc.SNES().create(K.comm))
            self.solver.setObjective(self._objective)
            self.solver.setFunction(self._gradient, system.residual)
            self.solver.setJacobian(self._hessian, system.matrix)
            self.solver.setConvergenceTest(self._converged)
        else:
            self.solver = self._own(PETSc.KSP().create(K.comm))
            self.solver.setOperators(system.matrix)
        self.solver.setOptionsPrefix(prefix)
        self._options = Options(prefix, defaults, options)
        with self._options:
            self.solver.setFromOptions()
        if nonnegative:
            stopping.require_line_search(self.solver)
        self._tolerances = stopping.Tolerances()

    def fit(self, frame: Likelihood, used: Flags, delta: float | None) -> Fit:
        """Fit the channels ``used`` of one frame. The noise model plays no part."""
        assert delta is not None
        if not np.array_equal(used, self._used):
            self._set_window(used)
        total, scaled = float(frame.net[used].sum()), delta / self._length**2
        self._data = frame.net / total @ self._channels
        self._free: Flags = np.zeros(len(self._z), dtype=bool)
        self._local: Floats = np.zeros((len(self._data), len(self._data)))
        with self._options:
            iterations = (self._bounded if self._nonnegative else self._unbounded)(scaled)
        y = self._system.read(self._system.solution)
        owned = total * self._to_psi * self._primal(y)
        mean = self._products.forward(owned)
        # A user's tolerance may stop anywhere. The error of x is below residual / sqrt(delta).
        residual = mean / total @ self._channels + scaled * y - self._data
        size = math.sqrt(sum_over(self._K.comm, self._primal(y) @ self._primal(y)))
        settled = bool(np.linalg.norm(residual) <= 0.01 * math.sqrt(scaled) * size + 1e-9)
        return Fit(owned, mean, delta, iterations, reason_name(self.solver), settled=settled)

    def _set_window(self, used: Flags) -> None:
        """Find T, which cumulates, weights and pools channels, and Z = diag(to_psi) A^T T."""
        K, size = self._K, self._system.matrix.getSize()[0]
        ends = np.append(K.edges[np.argmax(used)], K.edges[1:][used])
        weights = trapezoid_weights(ends) / self._length
        pools = np.zeros((len(weights), size))
        pool = np.arange(len(weights)) * min(size, len(weights)) // len(weights)
        pools[np.arange(len(weights)), pool] = weights / np.sqrt(np.bincount(pool, weights))[pool]
        self._channels = np.zeros((len(K.edges) - 1, size))
        self._channels[used] = np.cumsum(pools[::-1], axis=0)[::-1]
        self._last: tuple[Floats, Floats] = (np.empty(0), np.empty(0))
        self._used, self._to_psi = used, self._unit * self._seen(used)
        self._z = self._products.rows @ self._channels
        self._z *= self._to_psi[:, None]

    def _unbounded(self, delta: float) -> int:
        self._delta, system = delta, self._system
        system.fill(self._gram(np.ones_like(self._free)))
        system.write(system.residual, self._data)
        self.solver.solve(system.residual, system.solution)
        check_converged(self.solver, "the fit")
        return int(self.solver.getIterationNumber())

    def _bounded(self, delta: float) -> int:
        """Come down to a small delta by decades, each solution starting the next."""
        self._system.solution.set(0.0)
        self._iterate: tuple[Floats, Floats] = (0 * self._data, 0 * self._to_psi)
        iterations = 0
        for decades in reversed(range(max(math.ceil(math.log10(_EASY / delta) - 1e-9), 0) + 1)):
            self._delta = delta * 10.0**decades
            self.solver.solve(None, self._system.solution)
            check_converged(self.solver, "the fit")
            iterations += self.solver.getIterationNumber()
        return iterations

    def _image(self, y: Floats) -> Floats:
        """Return this rank's part of Z y."""
        if not y.any():
            return np.zeros_like(self._to_psi)
        if not np.array_equal(y, self._last[0]):
            self._last = y, self._to_psi * self._products.backward(self._channels @ y)
        return self._last[1]

    def _primal(self, y: Floats) -> Floats:
        return np.maximum(self._image(y), 0) if self._nonnegative else self._image(y)

    def _gram(self, free: Flags) -> Floats:
        """Return delta I + Z^T Z, over this rank's rows ``free`` and those of the others."""
        # Few rows change sides in a late Newton step, so on a fine mesh the sum is updated.
        if free.sum() < max(4 * (free != self._free).sum(), _BLOCK):
            self._free, self._local = np.zeros_like(free), np.zeros_like(self._local)
        for sign, changed in ((1, free & ~self._free), (-1, self._free & ~free)):
            rows = np.flatnonzero(changed)
            for start in range(0, len(rows), _BLOCK):
                block = self._z[rows[start : start + _BLOCK]]
                self._local += sign * (block.T @ block)
        self._free, gram = free, sum_over(self._K.comm, self._local)
        # The floor keeps the matrix definite in rounding when delta is next to nothing.
        return gram + max(self._delta, 1e-15 * gram.trace()) * np.eye(len(gram))

    def _objective(self, _: PETSc.SNES, vector: PETSc.Vec) -> float:
        """Return the change since the last iterate; the value itself would drown the last steps."""
        y, image = self._iterate
        step = self._system.read(vector) - y
        before, change = np.maximum(image, 0), self._image(step)
        rise = np.where(image > 0, np.maximum(change, -image), np.maximum(image + change, 0))
        squares = sum_over(self._K.comm, rise @ (before + rise / 2))
        return float(squares + step @ (self._delta * (y + step / 2) - self._data))

    def _gradient(self, _: PETSc.SNES, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        y = self._system.read(vector)
        fitted = self._products.forward(self._to_psi * self._primal(y)) @ self._channels
        self._system.write(out, fitted + self._delta * y - self._data)

    def _hessian(self, _: PETSc.SNES, vector: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        y = self._system.read(vector)
        self._iterate = y, self._image(y)
        self._system.fill(self._gram(self._iterate[1] >= 0))

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        """Stop at the tolerances, less the rounding error of Z y, which grows with y."""
        residual = max(norms[2] - 2e-16 * snes.getSolution().norm(), 0.0)
        return self._tolerances.reason(snes, iteration, (*norms[:2], residual))
