"""The shapes of a batch, and the model that both observers make of them."""

import inspect
import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

# isort: split
from dolfinx import fem

from cldfem._types import Flags
from cldfem.balance.growth import GrowthLaw
from cldfem.errors import InputError
from cldfem.estimation.likelihood import check_background, noise_model
from cldfem.estimation.window import LEAST_CHANNELS, choose_channels, seen_radii, window_setting
from cldfem.kernels import Kernel, Optics
from cldfem.observer.characteristics import Growth
from cldfem.observer.fit import LeastSquares, Misfit
from cldfem.observer.frames import Pools, merge_channels
from cldfem.observer.state import Meshes, graded
from cldfem.observer.transport import assemble
from cldfem.parallel import collective, gather_rows
from cldfem.probe.operator import check_edges
from cldfem.psd import spaces

_MOST_SHAPES = 8
_CELLS = range(8, 401)
FEWEST_POOLS, MOST_POOLS = 36, 200
_POOLS_PER_RANGE = 16  # so that crystals cross a sixteenth of the radius range in one pool
_MOST_ENTRIES = 2e7  # of all pools' operators
_POINTS = 4


class Shape:
    """Crystals of one shape, which grow at the rate dr/dt = G(t) (1 + gamma r).

    Args:
        name: What results and messages call this shape.
        kernel: Its chord kernel, such as ``Spheroid(6.0, sampling="width")``.
        growth: G, of either sign: a number, rows of (time, rate) that are linear in between, or
            a function of time. None has it found from the frames. A function of a time and an
            array of radii is the whole rate G(t, r).
        gamma: A number, per unit of length, or ``"fit"``.

    Attributes:
        growth: G(t) as a ``GrowthLaw``, the function G(t, r), or None.
    """

    def __init__(
        self,
        name: str,
        kernel: Kernel,
        growth: ArrayLike | Callable[..., Any] | GrowthLaw | None = None,
        *,
        gamma: float | str = 0.0,
    ) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"the name of a shape must be text and not empty, got {name!r}")
        if not (gamma == "fit" or (isinstance(gamma, Real) and math.isfinite(gamma))):
            raise InputError(f"shape {name!r}: gamma must be a number or 'fit', not {gamma!r}")
        self.name, self.kernel, self.gamma = name, kernel, gamma
        self.growth: Any = growth
        if callable(growth) and not _takes(growth, 1):
            if not _takes(growth, 2):
                raise InputError(f"shape {name!r}: a growth function takes t, or t and r")
            if gamma != 0:
                raise InputError(f"shape {name!r}: a rate G(t, r) takes no gamma")
        elif growth is not None:
            try:
                self.growth = GrowthLaw(growth)
            except InputError as error:
                raise InputError(f"shape {name!r}: {error}") from None

    def __repr__(self) -> str:
        return f"Shape({self.name!r}, {self.kernel!r})"


def _takes(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # a function written in C
        pass
    return True


def check_shapes(shapes: Sequence[Shape], r_max: float) -> None:
    """Raise ``InputError`` unless an observer can take these shapes."""
    if not all(isinstance(s, Shape) and isinstance(s.kernel, Kernel) for s in shapes):
        raise InputError("shapes must be a list of cldfem.Shape, each with a kernel")
    if not 1 <= len(shapes) <= _MOST_SHAPES:
        raise InputError(f"an observer takes 1 to {_MOST_SHAPES} shapes, not {len(shapes)}")
    names = [shape.name for shape in shapes]
    for shape in shapes:
        if names.count(shape.name) > 1:
            raise InputError(f"the shape name {shape.name!r} is repeated")
        if shape.gamma != "fit" and not 1 + float(shape.gamma) * r_max > 0:
            raise InputError(
                f"shape {shape.name!r}: 1 + gamma r must be positive up to the largest radius, "
                f"so gamma must be above {-1 / r_max:g}"
            )


def index_of(shapes: Sequence[Shape], name: str) -> int:
    """Return the place of the shape with this name."""
    names = [shape.name for shape in shapes]
    if name not in names:
        raise InputError(f"there is no shape {name!r}; the shapes are {names}")
    return names.index(name)


class Model:
    """The arguments that the observers share, checked. Construction is collective.

    Attributes:
        bounds: r_min and r_max.
        reach: The radii that the meshes span; fewer than those in a rough model.
        responses: Each shape's chord operator, in all channels.
        window: The channels that may be fitted.
        radius: Where PSDs are tabulated, finely enough to follow a state that has moved.
        loose: Which shapes have an unknown G(t).
        searches: Whether anything but the state is unknown.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        shapes: Sequence[Shape],
        edges: ArrayLike,
        *,
        noise: str,
        cells: int,
        chords: tuple[float, float] | str | None,
        blind_below: float | None = None,
        fit_growth: bool = False,
        residence_time: float | None = None,
        percent: bool = False,
        background: ArrayLike | None = None,
        optics: Optics | None = None,
    ) -> None:
        spaces.check_space(V)
        self._mesh = V.mesh  # in older DOLFINx its communicator ends with it
        self.comm: MPI.Comm = V.mesh.comm
        radius = gather_rows(self.comm, spaces.owned_cells(V)[0])
        self.bounds = self.reach = float(radius.min()), float(radius.max())
        self.shapes, self.noise, self.cells = tuple(shapes), noise, cells
        self.fit_growth, self.residence, self.percent = bool(fit_growth), residence_time, percent
        with collective(self.comm):
            self.edges = check_edges(edges)
            self._check()
            self._window, self.blind_below = window_setting(self.edges, chords, blind_below, optics)
            self.background = check_background(background, len(self.edges) - 1, noise)
            if percent and self.background.any():
                raise InputError(
                    "percentages take no background: they hide its share of the chords"
                )
        self.optics, self.window = optics, np.zeros(len(self.background), dtype=bool)
        self.window[self._window] = True
        self.loose = [shape.growth is None for shape in self.shapes]
        gammas = [shape.gamma == "fit" for shape in self.shapes]
        self.searches = any([fit_growth, percent, *self.loose, *gammas])
        self.radius = graded(*self.bounds, 2 * cells)
        grid = graded(*self.bounds, max(4 * cells, 200))
        kernels = [shape.kernel for shape in self.shapes]
        self.responses = assemble(self.comm, kernels, grid, self.edges, optics)

    def _check(self) -> None:
        check_shapes(self.shapes, self.bounds[1])
        noise_model(self.noise)
        if not isinstance(self.cells, Integral) or self.cells not in _CELLS:
            raise InputError(
                f"cells must be a whole number from {_CELLS[0]} to {_CELLS[-1]}: {self.cells}"
            )
        tau = self.residence
        if tau is not None and not (isinstance(tau, Real) and 0 < tau < math.inf):
            raise InputError(f"the residence time must be a positive number, not {tau!r}")

    def top(self, frames: Pools) -> float:
        """Return a radius beyond which the frames' longest chords leave room for few crystals."""
        below = np.cumsum(np.maximum(frames.net(self.background), 0), axis=1)
        full = below[:, -1] >= 0.2 * below[:, -1].max()
        longest = np.argmax(below[full] >= 0.997 * below[full, -1:], axis=1).max()
        shorter, tops = np.arange(len(self.window)) <= frames.channels[longest].indices.max(), []
        for response in self.responses:
            fits = response.rows @ shorter >= 0.8 * response.rows.sum(axis=1)
            tops.append(response.grid[1:][fits].max(initial=response.grid[len(fits) // 10]))
        return float(max(tops))

    def rough(self, cells: int, top: float) -> "Model":
        """Return the same model with at most so many cells, for radii up to ``top``."""
        rough = copy(self)
        rough.cells = min(self.cells, cells)
        rough.responses = [response.coarser(3 * rough.cells, top) for response in self.responses]
        rough.reach = self.bounds[0], float(rough.responses[0].grid[-1])
        return rough

    def select(self, frames: Pools, used: Flags) -> Pools:
        """Return what is fitted of frames that have all channels."""
        pools = frames.on(merge_channels(self.edges, used))
        return pools.like_counts(self.noise) if self.percent else pools

    def choose_channels(
        self, frames: Pools, growths: Callable[[Flags], Sequence[Growth]]
    ) -> tuple[Flags, bool]:
        """Leave out specks and the chords that the probe misses, where the fit bears that out.

        Args:
            frames: The usable frames, with all channels.
            growths: Gives the growth by some channels. It is called once, if any are suspect.

        Returns:
            The channels to fit, and whether a speck was left out.
        """
        counts = np.where(self.window, frames.counts.sum(axis=0), 0)
        total = noise_model(self.noise)(counts, frames.frames.sum() * self.background)
        safe = self.window & (self.edges[:-1] > 1.5 * self.blind_below)
        enough = np.count_nonzero(total.net[safe] > 0) > 2 * LEAST_CHANNELS
        found = cache(lambda: growths(safe if enough else self.window))

        def fit(used: Flags) -> Misfit:
            problem = self.least_squares(found(), self.select(frames, used))
            return problem.lasting_misfit(found(), self.percent)

        used, specks, _ = choose_channels(self.edges, total, self._window, self.blind_below, fit)
        return used, bool(specks.any())

    def seen(self, used: Flags) -> list[Flags]:
        """Say for each shape which of the tabulated radii the channels ``used`` see."""
        masks = []
        for shape, response in zip(self.shapes, self.responses, strict=True):
            middle = (response.grid[1:] + response.grid[:-1]) / 2
            chords = shape.kernel.weight(middle) * np.diff(response.grid)
            share = np.interp(self.radius, middle, response.rows @ used / chords)
            try:
                masks.append(seen_radii(self.radius, share))
            except InputError:
                masks.append(share < 0)
        return masks

    def least_squares(
        self, growths: Sequence[Growth], frames: Pools, fewest: int = FEWEST_POOLS
    ) -> LeastSquares:
        """Return the equations of the frames, on meshes and in pools that suit this growth.

        There are at least ``fewest`` pools, if the frames and the memory allow.
        """
        meshes = Meshes.create(growths, self.reach, self.cells, self.residence, self.loose)
        travel = np.array(
            [np.interp(frames.middle, g.clock, g.travel(self.bounds)) for g in growths]
        )
        travel -= travel[:, :1]
        crossings = travel.max() / (self.bounds[1] - self.bounds[0])
        most = min(MOST_POOLS, _MOST_ENTRIES / (meshes.size * frames.counts.shape[1]))
        pools = min(max(_POOLS_PER_RANGE * crossings, fewest), max(most, FEWEST_POOLS))
        progress = (travel / np.where(travel[:, -1:] > 0, travel[:, -1:], 1)).mean(axis=0)
        pooled = frames.joined(round(pools), progress, _POINTS)
        return LeastSquares(self.comm, self.responses, meshes, pooled, self.noise, self.background)
