"""The observers' unknown: for each shape, two P1 functions whose meshes do not move.

The seeds are the density at the first frame, on a radius mesh. The inflow is the paper's
u(t) = psi(t, r_min), on a time mesh; the nucleation rate is G u.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from mpi4py import MPI
from scipy import sparse

# isort: split
from dolfinx import fem
from petsc4py import PETSc

from cldfem._types import Floats
from cldfem.estimation.penalty import roughness
from cldfem.observer.characteristics import Characteristics, Growth
from cldfem.parallel import gather_rows
from cldfem.probe.products import local_rows
from cldfem.psd import spaces

# The normal equations are dense. The nuclei of all shapes get at most 12 times the cells of the
# radius range, and all meshes together at most _MOST_CELLS, of which the seeds take up to 2/3.
_NUCLEUS_BUDGET, _MOST_CELLS = 12, 2400
_MOST_LOOSE = 3  # times those cells, for one shape whose growth is being searched for
_CELLS_PER_RESIDENCE = 8
_YOUNG = 3  # cells
_BLUR = 0.04  # of the cells on the radius range


def graded(r_min: float, r_max: float, cells: int) -> Floats:
    """Return nodes evenly spaced in sqrt(r): even on a narrow range, graded on a wide one."""
    nodes = np.linspace(np.sqrt(r_min), np.sqrt(r_max), cells + 1) ** 2
    nodes[[0, -1]] = r_min, r_max
    return nodes


@dataclass(frozen=True, eq=False)
class Meshes:
    """The nodes of the state z: shape by shape, the nuclei from the last back, then the seeds.

    Attributes:
        seeds: The radius mesh's nodes, which all shapes share.
        births: Each shape's time mesh.
        depths: For each of those nodes, about how far crystals travel before it is born. With
            positive growth, r_min - depth is its place on the paper's extended domain.
        residence: The residence time, or None.
    """

    seeds: Floats
    births: tuple[Floats, ...]
    depths: tuple[Floats, ...]
    residence: float | None

    @classmethod
    def create(
        cls,
        growths: Sequence[Growth],
        bounds: tuple[float, float],
        cells: int,
        residence: float | None = None,
        loose: Sequence[bool] | None = None,
    ) -> "Meshes":
        """Put ``cells`` cells on the radius range, and as many in time as the growth asks for.

        The time mesh of a ``loose`` shape is to serve growth other than this as well.
        """
        cells = min(cells, 2 * _MOST_CELLS // (3 * len(growths)))
        seeds, span = graded(*bounds, cells), bounds[1] - bounds[0]
        finest, depths, wanted = seeds[1] - seeds[0], [], []
        for growth, unsure in zip(growths, loose or [False] * len(growths), strict=True):
            travel, elapsed = growth.travel(bounds), growth.clock - growth.clock[0]
            turnovers = elapsed[-1] / residence if residence else 0.0
            even = 0.4 if unsure or turnovers > 1 else 1e-9
            reach = max(travel[-1], 0.1 * span if unsure else finest / 4)  # no cell may collapse
            depth = travel + (reach * (1 + even) - travel[-1]) * elapsed / elapsed[-1]
            depths.append(depth / (1 + even))
            # Half of ``cells`` resolves the nucleation in time, in cells no finer than the seeds'.
            in_time = np.clip(reach / finest, 2, max(cells / 2, 2))
            washed = min(_CELLS_PER_RESIDENCE * turnovers, 4 * reach / finest)
            most = _MOST_LOOSE * cells if unsure else np.inf
            wanted.append(min(max(reach / span * cells, in_time, washed), most))
        budget = min(_NUCLEUS_BUDGET * cells, _MOST_CELLS - len(growths) * cells)
        counts = np.ceil(np.multiply(wanted, min(1.0, budget / sum(wanted)) - 1e-9)).astype(int)
        nodes = [_in_time(*row) for row in zip(growths, depths, np.maximum(counts, 2), strict=True)]
        births, even_depths = zip(*nodes, strict=True)
        return cls(seeds, births, even_depths, residence)

    @property
    def bounds(self) -> tuple[float, float]:
        """r_min and r_max."""
        return float(self.seeds[0]), float(self.seeds[-1])

    @property
    def young(self) -> float:
        """The distance past r_min within which the frames have hardly seen a crystal."""
        return _YOUNG * float(np.diff(self.seeds).mean())

    @cached_property
    def labels(self) -> list[Floats]:
        """The ascending coordinates of each piece of the state, on the extended domain."""
        return [x for depth in self.depths for x in (self.seeds[0] - depth[::-1], self.seeds)]

    @cached_property
    def pieces(self) -> list[slice]:
        """Where the nuclei and the seeds of each shape lie in the state."""
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, self.labels)]).tolist())]

    @cached_property
    def parts(self) -> list[slice]:
        """Where each shape lies in the state."""
        return [
            slice(a.start, b.stop) for a, b in zip(self.pieces[::2], self.pieces[1::2], strict=True)
        ]

    @property
    def size(self) -> int:
        """The length of the state."""
        return int(self.pieces[-1].stop)

    @cached_property
    def roughness(self) -> sparse.csr_matrix:
        """The rows of the smoothing term, which does not reach from the nuclei to the seeds."""
        return roughness(self.labels, float(np.ptp(self.seeds)) / 2)

    def blur(self, values: Floats) -> Floats:
        """Average nodal values, along the first axis, over a few neighbours in the same piece."""
        pairs = zip(self._blurs, self.pieces, strict=True)
        return np.concatenate([weights @ values[piece] for weights, piece in pairs])

    @cached_property
    def _blurs(self) -> list[Floats]:
        return [blur_matrix(len(x), _BLUR * (len(self.seeds) - 1)) for x in self.labels]

    def follow(self, shape: int, growth: Growth) -> Characteristics:
        """Return the paths of one shape's nodes."""
        return Characteristics(growth, self.births[shape], self.seeds, self.residence)

    def paths(self, growths: Sequence[Growth]) -> list[Characteristics]:
        """Return those of every shape's nodes."""
        return [self.follow(shape, growth) for shape, growth in enumerate(growths)]


def blur_matrix(size: int, width: float) -> Floats:
    """Return the matrix of a Gaussian mean over ``width`` neighbours, with level ends."""
    offsets = np.arange(-int(4 * width + 0.5), int(4 * width + 0.5) + 1)
    weights, matrix = np.exp(-0.5 * (offsets / width) ** 2), np.zeros((size, size))
    rows = np.arange(size)[:, None]
    np.add.at(matrix, (rows, np.clip(rows + offsets, 0, size - 1)), weights / weights.sum())
    return matrix


def _in_time(growth: Growth, depth: Floats, cells: int) -> tuple[Floats, Floats]:
    """Return times at even steps of ``depth``, and their depths. Growth changes sign at a node."""
    births = np.interp(np.linspace(0, depth[-1], cells + 1), depth, growth.clock)
    turns = np.concatenate(growth.turns())
    nearest = np.rint(np.interp(turns, births, np.arange(cells + 1))).astype(int)
    inner = (nearest > 0) & (nearest < cells)
    births[nearest[inner]] = turns[inner]
    births[[0, -1]] = growth.clock[[0, -1]]
    return births, np.linspace(0, depth[-1], cells + 1)


class State:
    """The state as finite element functions, and PETSc's vectors of their dofs. Collective.

    A state ``like`` this one lends its radius mesh.

    Attributes:
        functions: For each shape the inflow, on its time mesh, and then the seeds.
        owned: For each dof that this rank owns, its place in z.
        sizes: How many dofs this rank owns, and how many there are.
    """

    def __init__(self, comm: MPI.Comm, meshes: Meshes, like: "State | None" = None) -> None:
        self.comm = comm
        self.functions: list[fem.Function] = []
        radius = like.functions[1].function_space if like else spaces.space_on(comm, meshes.seeds)
        self._places = []
        for births, part in zip(meshes.births, meshes.parts, strict=True):
            time, seam = spaces.space_on(comm, births), part.start + len(births)
            self.functions += [
                fem.Function(time, name="inflow"),
                fem.Function(radius, name="seeds"),
            ]
            self._places.append(seam - 1 - spaces.dof_nodes(time, births))
            self._places.append(seam + spaces.dof_nodes(radius, meshes.seeds))
        self.owned = np.concatenate(self._places)
        self._order = gather_rows(comm, self.owned)
        self.sizes = len(self.owned), len(self._order)

    def assign(self, z: Floats) -> None:
        """Set the functions."""
        for function, places in zip(self.functions, self._places, strict=True):
            function.x.array[: len(places)] = z[places]
            function.x.scatter_forward()

    def vector(self, z: Floats | None = None) -> PETSc.Vec:
        """Create a distributed vector, from a whole state or of zeros."""
        vector = PETSc.Vec().createMPI(self.sizes, comm=self.comm)
        vector.array[:] = 0.0 if z is None else z[self.owned]
        return vector

    def gather(self, vector: PETSc.Vec) -> Floats:
        """Return the whole state on every rank."""
        z = np.empty(len(self._order))
        z[self._order] = gather_rows(self.comm, vector.array_r)
        return z

    def matrix(self, rows: Floats, columns: tuple[int, int]) -> PETSc.Mat:
        """Create a dense matrix with a row for each dof, from this rank's rows."""
        matrix = PETSc.Mat().createDense((self.sizes, columns), comm=self.comm)
        matrix.setUp()
        local_rows(matrix)[:] = rows
        matrix.assemble()
        return matrix

    def square(self, whole: Floats) -> PETSc.Mat:
        """Create the distributed form of a matrix that maps z to z."""
        return self.matrix(whole.T[self._order].take(self.owned, axis=1).T, self.sizes)
