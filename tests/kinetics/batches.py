"""Seeded cooling batches from a solver of their own, with ray-cast chords.

The crystals sit on pivots that move with the growth, so there is no numerical diffusion. Nuclei and
agglomerates are shared between two pivots, so as to keep their number and their mass. The solute
follows from the mass balance. Nothing here uses cldfem.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy.special import ndtr

from tests import raycast

EDGES = np.geomspace(1, 1000, 101)
R_MIN, R_MAX, DENSITY = 1.0, 200.0, 1300.0
TRUTH = {"kg": 0.4, "g": 1.5, "kb": 2e7, "b": 2.0}
BOUNDS = {"g": (0.5, 3), "b": (0.5, 4)}


@dataclass(frozen=True)
class Form:
    """One shape. Its rates are formulas, which a case file takes as they are."""

    name: str = "prisms"
    eta: float = 1.5
    solubility: str = "0.05 * exp(0.03 * T)"
    growth: str = "kg * s**g"
    nucleation: str = "kb * solid * s**b"
    dissolution: str = ""
    agglomeration: str = ""
    seeds: tuple[float, float, float] = (1e7, 30.0, 0.2)  # number, median and sigma

    @property
    def unit_mass(self):
        return DENSITY * 1e-18 * 4 / 3 * math.pi * self.eta


@dataclass(frozen=True)
class Batch:
    temperature: tuple[tuple[float, float], ...]
    concentration: float = 0.195
    forms: tuple[Form, ...] = (Form(),)
    truth: dict = field(default_factory=lambda: TRUTH, hash=False)
    frames: int = 120
    spacing: float = 0.1  # of the pivots

    @property
    def times(self):
        return np.linspace(0, self.temperature[-1][0], self.frames)


SLOW = Batch(((0, 45), (7200, 25)))
FAST = Batch(((0, 45), (2400, 25), (4800, 25)), forms=(Form(seeds=(2e7, 22.0, 0.25)),))
CURVED = Batch(((0, 45), (2000, 43), (4000, 36), (5000, 22), (6000, 22)))

_STICKY = {"agglomeration": "ka * s"}
STICKY = tuple(
    replace(b, forms=(replace(b.forms[0], **_STICKY),), truth=TRUTH | {"ka": 5e-11}, spacing=0.5)
    for b in (SLOW, FAST)
)
# Prisms grow, and then dissolve as needles, which are less soluble, take over.
_PRISMS = Form(nucleation="", dissolution="-kd * s", seeds=(2e7, 30.0, 0.2))
_NEEDLES = Form("needles", 4.0, "0.042 * exp(0.03 * T)", "kn * s", seeds=(2e6, 10.0, 0.2))
_TWO = {"kg": 0.4, "g": 1.5, "kd": 0.3, "kn": 0.03, "kb": 2e7, "b": 2.0}
POLYMORPHS = tuple(
    Batch(curve, forms=(_PRISMS, _NEEDLES), truth=_TWO)
    for curve in (((0, 45), (2400, 30), (9000, 30)), ((0, 45), (4800, 25), (9000, 25)))
)


@dataclass
class History:
    """At each frame: the concentration, and each form's pivots and their numbers."""

    batch: Batch
    concentration: np.ndarray
    radius: np.ndarray  # by frame, form and pivot
    number: np.ndarray

    def undersize(self, diameters, form=0, frame=-1):
        """The share of a form's volume that lies below each diameter of equal volume."""
        r = self.radius[frame, form]
        volume = self.number[frame, form] * r**3
        ends = 2 * self.batch.forms[form].eta ** (1 / 3) * (r + self.batch.spacing / 2)
        return np.interp(diameters, ends, np.cumsum(volume) / volume.sum())

    def dv50(self, form=0, frame=-1):
        diameters = np.linspace(1, 800, 8000)
        return np.interp(0.5, self.undersize(diameters, form, frame), diameters)


def _share(r, cubes, amounts):
    """Put crystals of these r^3 on the pivots on either side."""
    pivots = r**3
    i = np.clip(np.searchsorted(pivots, cubes) - 1, 0, len(r) - 2)
    up = amounts * (cubes - pivots[i]) / (pivots[i + 1] - pivots[i])
    return np.bincount(i, amounts - up, len(r)) + np.bincount(i + 1, up, len(r))


@cache
def solve(batch, step=10.0):
    """Integrate the shifts and the numbers by the classical Runge-Kutta method."""
    h, forms = batch.spacing, batch.forms
    labels = np.arange(-R_MAX / 2, R_MAX, h)
    rule = cache(lambda text: compile(text or "0.0", "rate", "eval"))
    state = np.zeros((len(forms), 1 + len(labels)))
    for row, form in zip(state, forms, strict=True):
        number, median, sigma = form.seeds
        ends = np.maximum([labels - h / 2, labels + h / 2], 1e-9)
        row[1:] = number * np.diff(ndtr(np.log(ends / median) / sigma), axis=0)

    def look(y):
        r = labels + y[:, :1]
        # No shape here grows again once it has dissolved.
        n = np.where(r > R_MIN - h, y[:, 1:], 0)
        return r, n, [form.unit_mass for form in forms] * (n * r * r * r).sum(axis=1)

    content = batch.concentration + look(state)[2].sum()

    def rate(t, y):
        (radius, number, solid), out = look(y), np.zeros_like(y)
        names = batch.truth | {
            "exp": math.exp,
            "T": np.interp(t, *zip(*batch.temperature, strict=True)),
        }
        for form, r, n, mass, row in zip(forms, radius, number, solid, out, strict=True):
            s = (content - solid.sum()) / eval(rule(form.solubility), names) - 1
            names |= {"s": s, "solid": mass}
            row[0] = (
                eval(rule(form.growth), names) if s > 0 else -eval(rule(form.dissolution), names)
            )
            if s > 0:
                row[1:] += _share(r, np.array([R_MIN**3]), eval(rule(form.nucleation), names))
            if form.agglomeration:
                (live,) = np.nonzero(n > 1e-3)
                i, j = (live[k] for k in np.triu_indices(len(live)))
                beta = eval(rule(form.agglomeration), names | {"r1": r[i], "r2": r[j]})
                events = beta * n[i] * n[j] * np.where(i == j, 0.5, 1)
                cubes = r**3
                row[1:] += _share(r, cubes[i] + cubes[j], events)
                row[1:] -= np.bincount(i, events, len(r)) + np.bincount(j, events, len(r))
        return out

    frames, times = [look(state)], batch.times
    count = math.ceil(times[1] / step)
    dt = times[1] / count
    for k in range((len(times) - 1) * count):
        a = rate(t := k * dt, state)
        b = rate(t + dt / 2, state + dt / 2 * a)
        c = rate(t + dt / 2, state + dt / 2 * b)
        state = state + dt / 6 * (a + 2 * b + 2 * c + rate(t + dt, state + dt * c))
        if (k + 1) % count == 0:
            frames.append(look(state))
    radius, number, solid = map(np.array, zip(*frames, strict=True))
    return History(batch, content - solid.sum(axis=1), radius, number)


@cache
def _hits(eta):
    """Chord lengths, and the scan lines that cut a shorter one from a spheroid of radius 1.

    Single rays leave errors of a percent in the rare short chords, which bias the nucleation. So
    only the axis is sampled. A chord's square is a parabola in the height of its scan line.
    """
    cosine, turn = np.meshgrid(*[(np.arange(48) + 0.5) / 48] * 2)
    sine, angle = np.sqrt(1 - cosine**2), np.pi / 2 * turn
    axis = np.array([sine * np.cos(angle), sine * np.sin(angle), cosine]).reshape(3, -1)
    y = min(1, eta) / 2
    longest, other = (raycast.scan(raycast.quadrics(axis, eta), height) for height in (0.0, y))
    width, grid = 2 * y / np.sqrt(1 - (other / longest) ** 2), np.linspace(0, 2 * max(1, eta), 4001)
    shorter = [width @ (1 - np.sqrt(np.maximum(1 - (x / longest) ** 2, 0))) for x in grid]
    return grid, np.array(shorter) / len(width)


def chord_counts(radius, number, eta, edges=EDGES):
    """The chords that rays cut from these numbers of spheroids, in each channel."""
    live = (number > 0) & (radius > 0)
    r = radius[live, None]
    return number[live] @ (r * np.diff(np.interp(edges / r, *_hits(eta))))


@cache
def expected_counts(batch, chords=30_000):
    """By frame and channel, with ``chords`` in the mean frame."""
    history, etas = solve(batch), [form.eta for form in batch.forms]
    frames = zip(history.radius, history.number, strict=True)
    counts = np.array([sum(map(chord_counts, r, n, etas)) for r, n in frames])
    return counts * chords / counts.sum(axis=1).mean()


def case_text(batch, starts, cells=None, data=""):
    """A case file. The parameters in ``starts`` are to be found, and the others are true."""
    lines = [f"radius_um = [{R_MIN}, {R_MAX}]", "[parameters]"]
    for name, value in (batch.truth | starts).items():
        bounds = ", min = {}, max = {}".format(*BOUNDS[name]) if name in BOUNDS else ""
        lines.append(
            f"{name} = {{start = {value}{bounds}}}" if name in starts else f"{name} = {value}"
        )
    lines += ["[solution]", f"temperature_c = {[list(row) for row in batch.temperature]}"]
    lines.append(f"concentration = {batch.concentration}")
    for form in batch.forms:
        lines += ["[[shape]]", f'name = "{form.name}"', f"eta = {form.eta}"]
        lines += [f"density_kg_per_m3 = {DENSITY}", f'solubility = "{form.solubility}"']
        for rate, unit in (
            *(("growth", "um_per_s"), ("dissolution", "um_per_s")),
            *(("nucleation", "per_s"), ("agglomeration", "per_s")),
        ):
            lines += [f'{rate}_{unit} = "{getattr(form, rate)}"'] * bool(getattr(form, rate))
        seeds = 'seeds = {{distribution = "lognormal", number = {}, median_um = {}, sigma = {}}}'
        lines.append(seeds.format(*form.seeds))
    lines += ["[simulate]", f"times_s = {{stop = {batch.times[-1]}, frames = {batch.frames}}}"]
    lines += [f"cells = {cells}"] * bool(cells)
    return "\n".join([*lines, "[data]" * bool(data), data, ""])
