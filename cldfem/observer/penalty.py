"""The smoothing term, and the rules that take its weights from the data."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cldfem._types import Floats
from cldfem.observer.domain import Domain
from cldfem.observer.frames import Block
from cldfem.observer.normal import Factor, Normal

# No model is trusted further than this, which keeps clean data from making P singular.
_LEAST_NOISE = 1e-4
_RIDGE = 1e-11
_ENVELOPE_SLACK = 4.0
_BORROWED = 8.0  # degrees of freedom with which the single delta counts in that of a piece
_STIFFEST = 100.0  # the weight where a density vanishes, over the weight at its peak
_ROWS_IN_A_BLOCK = 128


@dataclass(frozen=True, eq=False)
class Penalty:
    """z' R z = sum of delta (D z)^2 + sum of hold z^2, with weights that vary from node to node.

    Attributes:
        rows: D.
        delta: The weight of each row of D.
        hold: How firmly each node is held at zero.
    """

    rows: sparse.csr_matrix
    delta: Floats
    hold: Floats

    @classmethod
    def initial(cls, rows: sparse.csr_matrix, normal: Normal) -> "Penalty":
        """Return an even penalty that weighs as much as the data."""
        diagonal = np.diag(normal.matrix)
        delta = diagonal.sum() / rows.power(2).sum()
        return cls(rows, np.full(len(diagonal), delta), _RIDGE * diagonal)

    def __call__(self, state: Floats) -> float:
        return float(np.sum(self.residual(state) ** 2))

    def residual(self, state: Floats) -> Floats:
        """Return the vector whose sum of squares is the penalty."""
        return np.append(np.sqrt(self.delta) * (self.rows @ state), np.sqrt(self.hold) * state)

    def added_to(self, matrix: Floats) -> Floats:
        """Return matrix + R."""
        band = (self.rows.T @ self.rows.multiply(self.delta[:, None])).tocoo()
        total = matrix.copy()
        total[band.row, band.col] += band.data
        total[np.diag_indices_from(total)] += self.hold
        return total

    def blocks(self) -> list[Block]:
        """Return the penalty as measurements whose outcome is zero."""
        size, blocks = len(self.delta), []
        for start in range(0, size, _ROWS_IN_A_BLOCK):
            own = slice(start, min(start + _ROWS_IN_A_BLOCK, size))
            wider, zeros = slice(max(start - 2, 0), own.stop), np.zeros(own.stop - start)
            smooth = Block([wider], self.rows[own, wider].toarray(), zeros)
            held = Block([own], np.eye(len(zeros)), zeros)
            blocks += [smooth.weighted(self.delta[own]), held.weighted(self.hold[own])]
        return blocks


class Pilot:
    """The direct fit for one penalty, with what the marginal likelihood needs of it. One rank.

    Args:
        normal: The weighted data.
        penalty: The smoothing term.
        count: How many of the data carry noise.
        domain: If given, ``leeway`` is worked out.

    Attributes:
        state: The minimiser of misfit plus penalty.
        noise_level: The variance of a weighted residual.
        variance: The posterior variance at each node.
        leeway: The posterior standard deviation of the blurred state.
    """

    def __init__(
        self, normal: Normal, penalty: Penalty, count: float, domain: Domain | None = None
    ) -> None:
        self.penalty, self._ridge = penalty, _RIDGE * np.diag(normal.matrix)
        with Factor(penalty.added_to(normal.matrix)) as factor:
            self.state, spread = factor.solve(normal.right), factor.inverse_root
        least = normal.misfit(self.state) + penalty(self.state) + _LEAST_NOISE**2 * normal.total
        self.noise_level = least / count
        diagonal, rough = np.einsum("ij,ij->i", spread, spread), penalty.rows @ spread
        self.variance = self.noise_level * diagonal
        if domain is not None:
            self.leeway = np.sqrt(self.noise_level * np.sum(domain.blur(spread) ** 2, axis=1))
        # Each row's share of the degrees of freedom that the data determine.
        taken = penalty.delta * np.einsum("ij,ij->i", rough, rough) + penalty.hold * diagonal
        self._freedom = 1 - taken
        self._energy = (penalty.rows @ self.state) ** 2 / self.noise_level

    def relative_error(self, weights: Floats) -> float:
        """Return the expected relative error, in the L2 norm with these nodal weights."""
        size = weights @ np.maximum(self.state, 0) ** 2
        return math.sqrt(weights @ self.variance / size) if size > 0 else math.inf

    def even_penalty(self) -> Penalty:
        """Return the next step of MacKay's iteration towards the likeliest single delta."""
        delta = max(self._freedom.sum(), 1.0) / self._energy.sum()
        return replace(self.penalty, delta=np.full(len(self.state), delta), hold=self._ridge)

    def shaped_penalty(self, domain: Domain, even: "Pilot") -> Penalty:
        """Return a penalty that follows the density's envelope, with a delta for each piece.

        An even penalty leaves ripples where there are no crystals, and r^3 turns those into
        volume. So the weight rises as the envelope falls, and a node may not stray from zero by
        more than a few times the envelope. The envelope is the blurred positive part of the state,
        and never less than its own uncertainty, so that crystals which are hard to see survive.
        """
        peak, single = np.abs(self.state).max(), even.penalty.delta[0]
        leeway = even.leeway * np.sqrt(self.variance / even.variance)
        envelope = np.hypot(domain.blur(np.maximum(self.state, 0)), leeway) + 1e-7 * peak
        delta = np.empty(len(self.state))
        for piece in domain.pieces:
            room = envelope[piece] / max(envelope[piece].max(), 1e-3 * peak) + 1 / _STIFFEST
            freedom = np.maximum(self._freedom[piece], 0).sum() + _BORROWED
            delta[piece] = (
                freedom / (np.sum(self._energy[piece] / room) + _BORROWED / single) / room
            )
        hold = self._ridge + self.noise_level / (_ENVELOPE_SLACK * envelope) ** 2
        return replace(self.penalty, delta=delta, hold=hold)


def fit_even(normal: Normal, count: float, penalty: Penalty, domain: Domain, passes: int) -> Pilot:
    """Start from an even penalty, and move its weight towards the likeliest."""
    for _ in range(passes - 1):
        penalty = Pilot(normal, penalty, count).even_penalty()
    return Pilot(normal, penalty, count, domain)
