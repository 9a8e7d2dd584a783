"""The ``log`` method: psi = exp(f), with a penalty on the third derivative of f in log r.

Where the data say nothing, f continues as a parabola, which is a log-normal tail.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from cldfem._petsc import Owner, reason_name
from cldfem._types import Flags, Floats
from cldfem.errors import SolverError
from cldfem.estimation import evidence
from cldfem.estimation.dense import posterior_factor
from cldfem.estimation.evidence import Evidence, Trial
from cldfem.estimation.intervals import Posterior
from cldfem.estimation.likelihood import Likelihood
from cldfem.inversion.fit import Fit
from cldfem.inversion.newton import ORDER, LogNewton
from cldfem.inversion.nodal import NodalModel
from cldfem.probe.operator import ChordOperator

# Delta moves by decades from this value, for counts that sum to 1. It is low enough to keep a
# small second mode, which a stiff start can lose for good.
_START = 1e-6
_RUNGS = range(-9, 7)
_ROUGH, _FINE = 0.2, 1e-4


class LogMethod(Owner):
    """Fit frames with the ``log`` method on a P1 operator. Collective."""

    def __init__(self, K: ChordOperator, prefix: str, options: Mapping[str, Any] | None) -> None:
        self.model = self._own(NodalModel(K))
        self._newton = self._own(LogNewton(self.model, prefix, options))
        self.solver = self._newton.snes

    def fit(self, frame: Likelihood, used: Flags, delta: float | None) -> Fit:
        """Fit the channels ``used`` of one frame; choose delta if it is None."""
        total = float(np.abs(frame.data[used]).sum())
        likelihood, scale = frame.on(used, total), total**frame.power
        self._evidence = Evidence(likelihood, ORDER)
        self._first = _START / len(likelihood.data) ** (frame.power - 1)
        self._settled, newton, seen = True, self._newton, self.model.seen(used)
        unit = self.model.unit * seen
        newton.start(likelihood, self._evidence, used, unit)
        with newton.options:
            trials = {0: self._trial(self._first_guess(likelihood, used, unit), 0)}
            if delta is None:
                best, values = self._search(trials)
                rung, curve = evidence.vertex(values, best), evidence.curve(trials, values, scale)
            else:
                rung, curve = math.log10(delta / scale / self._first), np.empty((0, 2))
                best = self._walk(trials, rung)
            chosen = self._first * 10**rung
            final, factor = newton.minimise(trials[best].coefficients, chosen, _FINE)
        spread, density = self._evidence.spread(final), total * newton.density(final.coefficients)
        return Fit(
            owned=density,
            mean=self.model.forward(density),
            delta=chosen * scale if delta is None else delta,
            iterations=newton.iterations,
            reason=reason_name(self.solver),
            objective=final.objective * scale,
            level=self._evidence.level(final) * scale,
            curve=curve,
            settled=self._settled and newton.settled,
            posterior=Posterior(
                self.model.gather(density),
                newton.modes,
                factor / spread,
                self._rougher(trials, rung),
                True,
            ),
        )

    def _first_guess(self, likelihood: Likelihood, used: Flags, unit: Floats) -> Floats:
        """Smooth a few Richardson-Lucy steps: they put every count within reach of some radius."""
        model, newton = self.model, self._newton
        data = np.maximum(likelihood.data, 0)
        chords = model.backward(np.ones_like(data), used) * unit
        everywhere = model.gather(chords)
        shares, floor = np.full(len(chords), 1 / everywhere.sum()), 1e-6 * everywhere.max()
        for _ in range(6):
            mean = np.maximum(model.forward(shares * unit)[used] + likelihood.background, 1e-12)
            gain = model.backward(data / mean, used) * unit / (chords + floor)
            shares = np.maximum(shares * gain, 1e-9)
        weights = shares * chords + 1e-9
        gram, right = newton.local.gram(weights), newton.local.project(weights * np.log(shares))
        factor, _ = posterior_factor(model.total(gram) + np.diag(_START * newton.roughness))
        return np.asarray(cho_solve((factor, True), model.total(right), check_finite=False))

    def _trial(self, start: Floats, rung: int) -> Trial:
        return self._newton.minimise(start, self._first * 10.0**rung, _ROUGH)[0]

    def _extend(self, trials: dict[int, Trial], rung: int, step: int) -> bool:
        """Add the trial next to ``rung``, unless that is off the ladder or cannot be solved."""
        if rung + step in _RUNGS and rung + step not in trials:
            try:
                trials[rung + step] = self._trial(trials[rung].coefficients, rung + step)
            except SolverError:
                self._settled = False
        return rung + step in trials

    def _search(self, trials: dict[int, Trial]) -> tuple[int, dict[int, float]]:
        """Go downhill on the criterion, one decade at a time."""
        best = 0
        for step in (-1, 1):
            while self._extend(trials, best, step):
                values = self._evidence.criterion(trials, best)
                gain = values[best] - values[best + step]
                best += step if gain > 0 else 0
                # The criterion of a log-normal PSD levels off as delta grows.
                if gain <= (0.1 if step > 0 else 0):
                    break
        return best, self._evidence.criterion(trials, best)

    def _walk(self, trials: dict[int, Trial], target: float) -> int:
        """Take the search's own way to a given delta, so that both reach the same solution."""
        rung, step = 0, 1 if target > 0 else -1
        while rung != round(target) and self._extend(trials, rung, step):
            rung += step
        self._extend(trials, rung, -1)
        return rung

    def _rougher(self, trials: dict[int, Trial], rung: float) -> Floats | None:
        trial = trials.get(round(rung) - 1)
        return (
            None if trial is None else self.model.gather(self._newton.density(trial.coefficients))
        )
