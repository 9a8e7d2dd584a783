"""Simple PSDs that compete with a smooth fit: sieved material, and two or three separate modes.

One penalty for all radii rounds a cut, and the weak one that a cut or a deep valley asks for lets
noise into the rest. Stiff peaks and cuts hold both with a few unknowns. Where the smooth fit shows
the marks of one, it is fitted too, and the fits are averaged with Akaike's weights.
"""

import numpy as np

from cldfem._petsc import Owner
from cldfem._types import Floats
from cldfem.errors import SolverError
from cldfem.estimation.basis import Basis
from cldfem.estimation.dense import inverse_root
from cldfem.inversion.form import Form
from cldfem.inversion.newton import LogNewton
from cldfem.inversion.nodal import NodalModel
from cldfem.inversion.outline import MOST_PEAKS, Outline
from cldfem.inversion.point import Point, Quadratic

_MODES = 12  # of each peak
_STIFF = 0.3  # a peak's delta over the noise level, which leaves it nearly log-normal
_LOOSE = 0.5  # the prior standard deviation of a cut's shift, in log r
_HANDICAP = 2.0  # on a rival's score, so that the smooth fit wins a tie
_HOPELESS = 6.0  # a score above the best, at which a rival's weight is 5% of the best's
_TOLERANCE, _STEPS = 0.1, 12


class Rivals(Owner):
    """Fit the rivals of smooth fits in ``modes``, of which the first three are the parabolas."""

    def __init__(self, model: NodalModel, modes: Basis, roughness: Floats) -> None:
        self._model, self._prior = model, _STIFF * roughness[:_MODES]
        stiff = modes.first(_MODES)
        self._local = stiff.rows(model.mine)
        self._nodes, rows = stiff.sample()  # of a fine mesh, enough for an outline
        radius, x, unit = (
            v[self._nodes] for v in (model.radius, model.x, model.gather(model.unit))
        )
        self._outline, powers = Outline(radius, x, unit), np.vander(x, 3, increasing=True)
        self._from_powers = np.zeros((len(self._prior), 3))
        self._from_powers[:3] = np.linalg.lstsq(rows[:, :3], powers, rcond=None)[0]
        size = MOST_PEAKS * len(self._prior)
        self._newton = self._own(LogNewton(model.comm, size, "cldfem_rival_", None, _STEPS))

    def blend(
        self, f: Floats, smooth: Point, found: Quadratic, level: float
    ) -> tuple[Floats, Floats] | None:
        """Return the mean PSD at this rank's nodes and its counts; None if there is no rival.

        Collective. ``f`` is that of the smooth fit, at all nodes. A rival is left out if its solve
        fails or looks hopeless.
        """
        model, newton, points = self._model, self._newton, [smooth]
        scores: list[float] = []
        u = model.gather(smooth.density / model.unit)
        for peaks, cuts in self._outline.guesses(f[self._nodes], u[self._nodes]):
            scores = scores or [_score(found, level)]
            form = Form(model, self._local, smooth.form.unit, len(peaks), cuts)
            unknowns = np.concatenate([*(self._from_powers @ p for p in peaks), [0.0] * len(cuts)])
            penalty = level * np.concatenate(
                [self._prior] * len(peaks) + [[_LOOSE**-2] * len(cuts)]
            )
            least = _HANDICAP + 2 * (3 * len(peaks) + len(cuts))  # what it adds to its objective
            ceiling = level * (min(scores) + _HOPELESS - least)
            start = Point(form, smooth.evidence, smooth.used, unknowns)
            try:
                with newton.options:
                    point, there = newton.minimise(start, penalty, _TOLERANCE, ceiling)
            except SolverError:
                continue
            points.append(point)
            scores.append(_score(there, level) + _HANDICAP)
            if scores[-1] < scores[0]:
                break
        if len(points) == 1:
            return None
        weights = np.exp((min(scores) - np.array(scores)) / 2)
        weights /= weights.sum()
        return weights @ [p.density for p in points], weights @ [p.counts for p in points]


def _score(found: Quadratic, level: float) -> float:
    """Return the objective in noise levels, plus twice the degrees of freedom that the data set."""
    root = inverse_root(found.factor)
    held = found.stiffness @ np.einsum("ij,ij->i", root, root)
    return found.value / level + 2 * float(len(root) - held)
