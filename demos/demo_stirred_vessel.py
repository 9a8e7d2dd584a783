# # Where the probe sits, and the whole vessel from four probes
#
# A stirrer drives the liquid round a square vessel, whose left side is cold. Crystals grow
# faster there, and the large ones settle. Seeds were tipped in at two places. This demo solves the
# flow with DOLFINx, shows how far each probe's Dv50 is from the vessel's, and then recovers the PSD
# at every place from the probes' noisy counts, by Back and Forth Nudging on a coarser mesh.
#
# Run it as `mpiexec -n 2 python demos/demo_stirred_vessel.py [FOLDER]`.
# Lengths are in widths of the vessel, radii in µm, and the liquid goes round in about 4.

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import cldfem

comm = MPI.COMM_WORLD
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/stirred_vessel")

# ## The flow
#
# Stokes' equations with Taylor and Hood's elements, and no slip at the walls. The stirrer is a
# force that turns the liquid round a point. A slight compressibility fixes the pressure's level.

if hasattr(fem, "functionspace"):
    from basix.ufl import element, mixed_element

    space, named = fem.functionspace, {"petsc_options_prefix": "stokes_"}
    TH = mixed_element([element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)])
else:  # DOLFINx 0.5
    space, named = fem.FunctionSpace, {}
    TH = ufl.VectorElement("P", "triangle", 2) * ufl.FiniteElement("P", "triangle", 1)


def stokes(domain):
    """The velocity."""
    W, x = space(domain, TH), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u) - 1e-10 * p * q
    stirrer = 65 * (0.5 + x[1]) * ufl.as_vector([0.5 - x[1], x[0] - 0.5])
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    U = W.sub(0).collapse()[0]
    dofs = fem.locate_dofs_topological((W.sub(0), U), 1, walls)
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        a * ufl.dx,
        ufl.dot(stirrer, v) * ufl.dx,
        bcs=[fem.dirichletbc(fem.Function(U), dofs, W.sub(0))],
        petsc_options=direct,
        **named,
    )
    return ufl.split(problem.solve())[0]


def vessel(cells, seeds=None):
    """The crystals' model, on a mesh of its own."""
    domain = mesh.create_unit_square(comm, cells, cells)
    x = ufl.SpatialCoordinate(domain)
    return cldfem.PopulationField(
        domain,
        V,
        velocity=stokes(domain),
        diffusivity=2e-3,
        settling=lambda r: (0, -0.01 * (r / 40) ** 2),
        growth=3.2 * (1 - x[0]) ** 2,
        seeds=seeds,
        time_step=0.125,
    )


def seeds(x, r):
    def heap(a, b, median):
        near = np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / (2 * 0.17**2))
        return 500 * near * np.exp(-(((r - median) / 5) ** 2) / 2)

    return heap(0.5, 0.55, 18) + heap(0.25, 0.25, 32)


# ## What the probes read

V = cldfem.radius_space(MPI.COMM_SELF, 2.0, 68.0, cells=11, spacing="linear", element=("DG", 2))
kernel, edges = cldfem.Spheroid(1.0, sampling="uniform"), np.geomspace(2, 140, 41)
PROBES = {"bottom": (0.5, 0.07), "side": (0.84, 0.5), "top": (0.5, 0.76), "middle": (0.42, 0.53)}
times, expected, readings = np.linspace(0, 7, 29), [], []
truth = vessel(24, seeds)
with cldfem.ChordOperator(V, kernel, edges) as K:
    for time in times:
        truth.advance(time)
        psds = [truth.psd_at(point) for point in PROBES.values()]
        expected.append([K.apply(psd) for psd in psds])
        readings.append([cldfem.sizes(psd, kernel)["dv50"] for psd in (*psds, truth.mean_psd())])
scale = 10_000 / np.sum(expected, axis=2).mean()
counts = comm.bcast(np.random.default_rng(0).poisson(scale * np.maximum(expected, 0)))
readings = np.array(readings)

# ## The whole vessel, from those counts and the model, with no knowledge of the seeds

field = vessel(12)
points = list(PROBES.values())
with cldfem.BalanceNudging(field, kernel, times, edges, probes=points, nucleation=False) as nudging:
    result = nudging.solve(counts, sweeps=3)

grid = np.linspace(0, 1, 13)
maps, squares = np.zeros((2, 13, 13)), np.zeros(2)
for i, j in np.ndindex(13, 13):
    psds = [model.psd_at((grid[j], grid[i])) for model in (truth, field)]
    maps[:, i, j] = [cldfem.sizes(psd, kernel)["dv50"] for psd in psds]
    true, found = (cldfem.tabulate(psd)[1] for psd in psds)
    squares += ((found / scale - true) ** 2).sum(), (true**2).sum()
summary = {
    "field_error": np.sqrt(squares[0] / squares[1]),
    "dv50": {"vessel": readings[-1, -1], "found": cldfem.sizes(field.mean_psd(), kernel)["dv50"]},
    "probe_bias": dict(zip(PROBES, readings[-1] / readings[-1, -1] - 1, strict=False)),
    "misfits": result.misfits.tolist(),
}
truth.destroy()
field.destroy()

if comm.rank == 0:
    folder.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(13, 4), layout="constrained")
    course, *panels = figure.subplots(1, 3)
    course.plot(times, readings[:, :-1], label=list(PROBES))
    course.plot(times, readings[:, -1], "k", lw=3, label="whole vessel")
    course.plot(times[-1], summary["dv50"]["found"], "o", mfc="w", mec="k", label="by nudging")
    course.set(xlabel="time", ylabel="Dv50 (µm)", ylim=(40, 100), title="What each probe sees")
    course.legend(ncols=2, frameon=False)
    levels = np.linspace(maps[0].min(), maps[0].max(), 15).round(1)
    for panel, values, title in zip(panels, maps, ("True", "From four probes"), strict=True):
        image = panel.contourf(grid, grid, values, levels, extend="both")
        panel.scatter(*np.transpose(points), c=[f"C{k}" for k in range(4)], edgecolors="w")
        panel.set(title=f"{title}, at the end", aspect="equal")
    figure.colorbar(image, ax=panels, label="Dv50 (µm)")
    figure.savefig(folder / "stirred_vessel.png", dpi=110)
    (folder / "summary.json").write_text(json.dumps(summary))
    print(json.dumps(summary, indent=2), f"\nResults are in {folder}.")
