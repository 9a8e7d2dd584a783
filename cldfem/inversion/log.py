"""The ``log`` method: psi = exp(f), with a penalty on the third derivative of f in log r.

Where the data say nothing, f continues as a parabola, which is a log-normal tail.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from cldfem._petsc import Owner, reason_name
from cldfem._types import Flags, Floats
from cldfem.errors import SolverError
from cldfem.estimation import evidence
from cldfem.estimation.basis import smoothest_modes
from cldfem.estimation.dense import posterior_factor
from cldfem.estimation.evidence import Evidence, Trial
from cldfem.estimation.intervals import Posterior
from cldfem.estimation.likelihood import Likelihood
from cldfem.inversion.fit import Fit
from cldfem.inversion.form import Form
from cldfem.inversion.newton import LogNewton
from cldfem.inversion.nodal import NodalModel
from cldfem.inversion.point import Point, Quadratic
from cldfem.inversion.rivals import Rivals
from cldfem.probe.operator import ChordOperator

ORDER = 3
# Delta moves by decades from this value, for counts that sum to 1. It is low enough to keep a
# small second mode, which a stiff start can lose for good.
_START = 1e-5
_RUNGS = range(-10, 6)
_REACH = 3  # the decades over which one point's expansion is consulted
# What a Newton step may still promise, in noise levels: on the way, at a chosen and a given delta.
_ROUGH, _FINE, _EXACT = 0.5, 0.01, 1e-5
_LEVEL = 0.3  # a gain in the criterion, which levels off for a log-normal PSD as delta grows
_FEW = 36  # modes, which do for most frames
_NEGLIGIBLE = 0.05  # the data's weight on a mode, over the penalty's
_SAME = 0.005  # a delta that is typed with three digits


class LogMethod(Owner):
    """Fit frames with the ``log`` method on a P1 operator. Collective."""

    def __init__(self, K: ChordOperator, prefix: str, options: Mapping[str, Any] | None) -> None:
        self.model = self._own(NodalModel(K))
        self._modes, self._roughness = smoothest_modes(self.model.x, ORDER)
        self._local = self._modes.rows(self.model.mine)
        self._log_roughness = np.log(self._roughness[ORDER:]).cumsum()
        self._few = self._local.first(_FEW)
        self._smoothing = np.diag(_START * self._roughness[:_FEW])
        self._newton = self._own(LogNewton(K.comm, len(self._roughness), prefix, options))
        self._rivals = self._own(Rivals(self.model, self._modes, self._roughness))
        self.solver = self._newton.snes

    def fit(self, frame: Likelihood, used: Flags, delta: float | None) -> Fit:
        """Fit the channels ``used`` of one frame; choose delta if it is None.

        A given delta is reached by way of the chosen one, and if they are the same so is the fit.
        """
        total = float(np.abs(frame.data[used]).sum())
        judge, scale = Evidence(frame.on(used, total), ORDER), total**frame.power
        self._first = _START / len(judge.likelihood.data) ** (frame.power - 1)
        newton = self._newton
        newton.iterations, newton.settled = 0, True
        with newton.options:
            point, rung, curve = self._search(self._first_guess(judge, used))
            target = rung if delta is None else math.log10(delta / scale / self._first)
            if chosen := abs(target - rung) * math.log(10) < _SAME:
                point, found = self._solve(point, rung, _FINE)
            else:
                (point, found), rung = self._walk(point, rung, target), target
        final = self._foreseen(point, rung, found)
        level, spread = judge.level_and_spread(final)
        density, modes = total * point.density, self._modes.first(len(point.unknowns))
        rougher = point.quadratic(self._stiffness(point, rung - 1)).step

        def sharpened(fit: Fit) -> Fit:
            blend = self._rivals.blend(modes.expand(point.unknowns), point, found, level)
            return replace(fit, owned=total * blend[0], mean=total * blend[1]) if blend else fit

        return Fit(
            owned=density,
            mean=total * point.counts,
            delta=final.delta * scale if delta is None else delta,
            iterations=newton.iterations,
            reason=reason_name(self.solver),
            objective=found.value * scale,
            level=level * scale,
            curve=curve * [scale, 1] if delta is None else np.empty((0, 2)),
            settled=newton.settled,
            posterior=Posterior(
                self.model.gather(density), modes, found.factor / spread, rougher, True
            ),
            sharpened=sharpened if chosen else None,
        )

    def _stiffness(self, point: Point, rung: float) -> Floats:
        return self._first * 10.0**rung * self._roughness[: len(point.unknowns)]

    def _foreseen(self, point: Point, rung: float, found: Quadratic) -> Trial:
        """Return the minimum of an expansion, such that those in few modes and in all compare."""
        objective = max(found.value - found.promise, 0.0)
        log_det = found.log_det - self._log_roughness[len(point.unknowns) - ORDER - 1]
        return Trial(self._first * 10.0**rung, point.unknowns, point.mean, objective, log_det)

    def _solve(self, point: Point, rung: float, tolerance: float) -> tuple[Point, Quadratic]:
        """Minimise in the smoothest few modes, as long as the penalty holds the rest near 0."""
        held = self._stiffness(point, rung)[-6:]
        # The freedom of a mode falls with the sixth power of its number, so the last six's is
        # about that of all the rest.
        if (point.derivatives.fisher.diagonal()[-6:] > _NEGLIGIBLE * held).any():
            point = self._in_all_modes(point)
        return self._newton.minimise(point, self._stiffness(point, rung), tolerance)

    def _in_all_modes(self, point: Point) -> Point:
        if not (more := len(self._roughness) - len(point.unknowns)):
            return point
        form = Form(self.model, self._local, point.form.unit)
        return Point(form, point.evidence, point.used, np.append(point.unknowns, np.zeros(more)))

    def _first_guess(self, judge: Evidence, used: Flags) -> Point:
        """Smooth a few Richardson-Lucy steps: they put every count within reach of some radius."""
        model, likelihood = self.model, judge.likelihood
        unit, data = model.unit * model.seen(used), likelihood.signal()
        chords = model.backward(np.ones(len(data)), used) * unit
        everywhere = model.gather(chords)
        shares = np.full(len(chords), 1 / everywhere.sum())
        share = unit / (chords + 1e-6 * everywhere.max())
        for _ in range(6):
            mean = np.maximum(model.forward(shares * unit)[used] + likelihood.background, 1e-12)
            gain = share * model.backward(data / mean, used)
            shares = np.maximum(shares * gain * np.sqrt(np.abs(gain)), 1e-9)  # ^1.5 saves steps
        # If the weight lies on a few nodes, the smooth curve through them may soar elsewhere.
        for least in (1e-9, 1e-3):
            weights = shares * chords + least
            gram, right = self._few.gram(weights), self._few.project(weights * np.log(shares))
            factor, _ = posterior_factor(model.total(gram) + self._smoothing)
            unknowns = lapack.dpotrs(factor, model.total(right), lower=True)[0]
            point = Point(Form(model, self._few, unit), judge, used, unknowns)
            if point.mean.sum() < 10:  # times the counts
                break
        return point

    def _search(self, point: Point) -> tuple[Point, float, Floats]:
        """Solve on a rung, and move to the best that the expansion there shows, until that is near.

        Returns:
            A solution near the best delta, that delta as a rung, and the criterion's curve.
        """
        judge, rung = point.evidence, 0
        point, found = self._solve(point, rung, _ROUGH)
        for _ in _RUNGS:
            freedom = judge.freedom(self._foreseen(point, rung, found))
            best, values = self._descend(point, found, rung, freedom)
            target = evidence.vertex(values, best)
            if abs(target - rung) <= 1 or values[rung] - values[best] < _LEVEL:
                break
            try:
                there, found = self._solve(point, best, _ROUGH)
            except SolverError:
                self._newton.settled, target = False, rung
                break
            values[best] = judge.criterion(self._foreseen(there, best, found), freedom)
            if values[best] > values[rung] - _LEVEL:  # the expansion promised too much
                target = (rung + best) / 2
                break
            point, rung = there, best
        return point, target, evidence.curve(values, self._first)

    def _descend(
        self, point: Point, found: Quadratic, rung: int, freedom: float
    ) -> tuple[int, dict[int, float]]:
        """Go downhill on the criterion of the expansion about a solution, a decade at a time."""
        criterion = point.evidence.criterion
        values = {rung: criterion(self._foreseen(point, rung, found), freedom)}
        for step, least in ((1, _LEVEL / 3), (-1, 0.0)):
            for k in range(rung + step, rung + step * (_REACH + 1), step):
                if k not in _RUNGS:
                    break
                there = point.quadratic(self._stiffness(point, k))
                values[k] = criterion(self._foreseen(point, k, there), freedom)
                if values[k - step] - values[k] <= least:
                    break
            if len(values) > 2:  # the way up has led downhill
                break
        return min(values, key=values.__getitem__), values

    def _walk(self, point: Point, rung: float, target: float) -> tuple[Point, Quadratic]:
        """Go from one delta to another a decade at a time, and solve there in all the modes."""
        for way in np.linspace(rung, target, math.ceil(abs(target - rung)) + 1)[1:-1]:
            point, _ = self._solve(point, way, _ROUGH)
        return self._solve(self._in_all_modes(point), target, _EXACT)
