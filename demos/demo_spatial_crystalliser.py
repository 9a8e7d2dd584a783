# # A cooled tube, with a PSD that varies in space
#
# A warm, seeded solution flows slowly through a tube with a cold wall. Near the wall it is cold and
# slow, so that crystals grow large there; on the axis they pass quickly and stay small. Heat and
# solute are solved in plain DOLFINx, and the crystals by a `PopulationField`. The constants are
# invented. The tube is in m, crystals are in µm, time is in s, and amounts are per kg of solvent.
#
# Run it as `mpiexec -n 2 python demos/demo_spatial_crystalliser.py [FOLDER]`.

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem

import cldfem

comm = MPI.COMM_WORLD
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/spatial_crystalliser")

# ## The tube, in Poiseuille's flow with a residence time of 1000 s

LENGTH, BORE, SPEED, CELLS, DT = 2.0, 0.01, 2e-3, (24, 8), 30.0
tube = mesh.create_rectangle(comm, [[0, 0], [LENGTH, BORE]], CELLS, mesh.CellType.quadrilateral)
Q = getattr(fem, "functionspace", fem.FunctionSpace)(tube, ("Lagrange", 1))  # 0.5 has the old name
q, v = ufl.TrialFunction(Q), ufl.TestFunction(Q)
n, y = ufl.FacetNormal(tube), ufl.SpatialCoordinate(tube)[1]
u = ufl.as_vector([2 * SPEED * (1 - (y / BORE) ** 2), 0])
inlet, outlet = (ufl.max_value(sign * ufl.dot(u, n), 0) * y for sign in (-1, 1))


def transport(name, D, fed, more):
    """The problem u . grad q - div(D grad q) + more = 0, with half a cell's upwind diffusion."""
    form = u[0] * q.dx(0) * (v + LENGTH / CELLS[0] / 2 * v.dx(0)) + D * q.dx(1) * v.dx(1)
    form = form * y * ufl.dx + (q - fed) * v * inlet * ufl.ds + more
    prefix = {"petsc_options_prefix": name} if hasattr(fem, "functionspace") else {}
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    return LinearProblem(
        *ufl.system(form), u=fem.Function(Q, name=name), petsc_options=options, **prefix
    )


def solubility(T):
    return 0.011 * np.exp(3300 * (1 / 298.15 - 1 / (T + 273.15)))


def integral(form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


jacket = 8e-6 * ufl.max_value(n[1], 0) * (q - 20) * v * y * ufl.ds
T = transport("celsius", 1.4e-7, 50.0, jacket).solve()

# ## The crystals
#
# They grow at G = k_g s and nucleate at R = k_n M s^2, with the supersaturation s and the mass of
# solid M. The feed is a little undersaturated, so that its seeds begin by dissolving.

kernel = cldfem.Spheroid(2.0, sampling="width")
UNIT_MASS, FED = 1.54e-15 * kernel.volume_factor, 0.97 * solubility(50.0)  # kg for r^3; solute
V = cldfem.radius_space(MPI.COMM_SELF, 2.0, 142.0, cells=35, spacing="linear", element=("DG", 2))
G, R, c, sink, s = (fem.Function(Q, name=name) for name in ("G", "R", "c", "sink", "s"))


def seeds(r):
    return 1.5e7 / r * np.exp(-((np.log(r / 18) / 0.25) ** 2) / 2)


flow = {"velocity": u, "diffusivity": 1e-8, "axisymmetric": "x"}
field = cldfem.PopulationField(tube, V, growth=G, nucleation=R, feed=seeds, seeds=seeds, **flow)

# ## The time loop
#
# The tube starts full of feed. The solute is never set from the crystals' mass, so that the balance
# of the two, in = out + accumulated, is a real check.

solute = transport("solute", 1e-8, FED, ((q - c) / DT + UNIT_MASS * sink) * v * y * ufl.dx)
c.x.array[:], passed, start = FED, 0.0, field.totals(3)["held"]
for _ in range(70):
    s.x.array[:] = c.x.array / solubility(T.x.array) - 1
    G.x.array[:] = 0.08 * s.x.array
    R.x.array[:] = 2e6 * UNIT_MASS * field.moment(3).x.array * np.maximum(s.x.array, 0) ** 2
    field.step(DT)
    field.sink(out=sink)
    c.x.array[:] = solute.solve().x.array
    passed += DT * integral((FED - c) * outlet * ufl.ds)
cubes = field.totals(3)
made = UNIT_MASS * (cubes["held"] - start + cubes["withdrawn"] + cubes["escaped"] - cubes["fed"])
summary = {
    "mass_imbalance": abs(2 * np.pi * (passed + integral((FED - c) * y * ufl.dx)) / made - 1)
}

# ## Two probes, whose noisy CLDs are inverted with no knowledge but the crystals' shape

figure = Figure(figsize=(11, 8.5), layout="constrained")
panels = figure.subplot_mosaic("T;s;d;p", height_ratios=[1, 1, 1, 2])
edges, rng = np.geomspace(1, 1000, 101), np.random.default_rng(0)
with (
    cldfem.ChordOperator(V, kernel, edges) as probe,
    cldfem.ChordOperator(cldfem.radius_space(comm, 0.5, 500.0), kernel, edges) as K,
    cldfem.TikhonovProblem(K) as problem,
):
    for name, place, colour in ("axis", (0.96, 0.0005), "C0"), ("wall", (1.88, 0.0095), "C3"):
        chords = np.maximum(probe.apply(local := field.psd_at(place)), 1e-12)
        result = problem.solve(comm.bcast(rng.poisson(20_000 * chords / chords.sum())))
        summary[name] = {"dv50": cldfem.sizes(local, kernel)["dv50"], "found": result.sizes["dv50"]}
        panels["d"].plot(place[0], 1e3 * place[1], "o", color=colour, mec="w", clip_on=False)
        for psd, style, label in (local, "-", "true"), (result.psd, "--", "recovered"):
            r, density = cldfem.tabulate(psd, pieces=4)
            volume = r**3 * density / cldfem.moment(psd, 3)
            panels["p"].plot(r, volume, style, color=colour, label=f"{name}, {label}")

# ## Results, for ParaView and as a picture

shown = {"T": T, "s": s, "d": field.size(kernel, "dv50")}
field.destroy()
with io.VTKFile(comm, str(folder / "tube.pvd"), "w") as file:
    file.write_function(list(shown.values()), field.time)
table = np.vstack([*Q.tabulate_dof_coordinates().T[:2], *(f.x.array for f in shown.values())])
z, height, *maps = np.hstack(comm.allgather(table[:, : Q.dofmap.index_map.size_local]))
if comm.rank == 0:
    for key, values, label in zip(shown, maps, ("°C", "supersaturation", "Dv50 (µm)"), strict=True):
        image = panels[key].tricontourf(z, 1e3 * height, values, 20)
        figure.colorbar(image, ax=panels[key], label=label, pad=0.01)
        panels[key].set(xlabel="along the tube (m)", ylabel="from the axis (mm)")
    panels["p"].set(xlim=(0, 120), xlabel="equatorial radius (µm)", ylabel="volume fraction per µm")
    panels["p"].legend(frameon=False)
    figure.savefig(folder / "spatial_crystalliser.png", dpi=110)
    (folder / "summary.json").write_text(json.dumps(summary))
    print(json.dumps(summary, indent=2), f"\nResults are in {folder}.")
