"""Roughness penalties on nodal values, and the basis in which they are solved for."""

import math

import numpy as np

from cldfem._types import Floats

# A CLD resolves far fewer features than these; past them a solve's cost is linear in the cells.
MAX_UNKNOWNS = 256
MAX_MODES = 128


def derivative(x: Floats, values: Floats, order: int) -> Floats:
    """Return divided differences of each column, weighted so that their squares sum to the
    integral over x of the squared derivative of that order."""
    for k in range(1, order + 1):
        values = np.diff(values, axis=0) / (x[k:] - x[:-k])[:, None]
    return values * math.factorial(order) * np.sqrt((x[order:] - x[:-order]) / order)[:, None]


def nodal_basis(x: Floats) -> Floats:
    """Return a non-negative basis for values at ascending nodes, one column a function.

    It is the identity up to ``MAX_UNKNOWNS`` nodes, and that many cubic B-splines above, with
    knots as dense as the nodes.
    """
    if len(x) <= MAX_UNKNOWNS:
        return np.eye(len(x))
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    inner = np.interp(np.linspace(0, len(x) - 1, MAX_UNKNOWNS - 2), np.arange(len(x)), x)
    knots = np.concatenate([[x[0]] * 3, inner, [x[-1]] * 3])
    return np.asarray(BSpline.design_matrix(x, knots, 3).toarray())


def penalty_modes(x: Floats, order: int) -> tuple[Floats, Floats]:
    """Diagonalise the penalty, whose range of scales would otherwise swamp the data in rounding.

    Returns:
        The smoothest orthonormal modes at the nodes, one a column, from smooth to rough,
        and the penalty of each. The first ``order`` are the polynomials, which cost nothing.
    """
    basis, _ = np.linalg.qr(nodal_basis(x))
    # A triangular factor has the same singular values and right vectors, at a fraction of the size.
    factor = np.linalg.qr(derivative(x, basis, order), mode="r")
    _, singular, right = np.linalg.svd(factor)
    rough = basis.shape[1] - order
    polynomials, _ = np.linalg.qr(np.vander(x - x.mean(), order, increasing=True))
    modes = np.hstack([polynomials, basis @ right[:rough][::-1].T])
    roughness = np.concatenate([np.zeros(order), singular[:rough][::-1] ** 2])
    # Modes with a wavelength under three cells are more than linear elements can follow.
    kept = min(max(2 * len(x) // 3, MAX_MODES // 2), MAX_MODES)
    return np.ascontiguousarray(modes[:, :kept]), roughness[:kept]
