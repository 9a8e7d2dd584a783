# # Crystals on your own mesh
#
# Seeds enter a channel on the left, and grow as the liquid carries them along. The liquid is slow
# near the walls, so the crystals there are older and larger. Put your own mesh and velocity in
# place of these. The channel is in m, radii are in µm, and time is in s.
#
# Run it as `python demos/demo_channel.py [FOLDER]`, on any number of ranks.

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import io, mesh

import cldfem

comm = MPI.COMM_WORLD
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/channel")

# ## The mesh and the velocity
#
# The velocity may also be the `fem.Function` of a flow solver. The field finds the inlet and the
# outlet from it.

channel = mesh.create_rectangle(comm, [(0, 0), (4, 1)], (24, 12))
y = ufl.SpatialCoordinate(channel)[1]
u = ufl.as_vector([0.6 * y * (1 - y), 0])

# ## The crystals
#
# The PSD at each place is a function in `V`, on a second mesh: that of the radius.


def feed(r):
    return np.exp(-(((r - 20) / 6) ** 2))


V = cldfem.radius_space(MPI.COMM_SELF, 5.0, 65.0, cells=12, spacing="linear", element=("DG", 2))
kernel = cldfem.Spheroid(1.0, sampling="width")
with cldfem.PopulationField(
    channel, V, velocity=u, diffusivity=2e-3, growth=0.3, feed=feed
) as field:
    field.advance(120.0)
    dv50 = field.size(kernel, "dv50")
    places = {"Middle": (3.5, 0.5), "Wall": (3.5, 0.05)}
    psds = {name: cldfem.tabulate(field.psd_at(point)) for name, point in places.items()}
    product = field.mean_psd(outflow=True)
    radius = cldfem.moment(product, 1) / cldfem.moment(product, 0)

# ## A file for ParaView, and a picture

folder.mkdir(parents=True, exist_ok=True)
with io.XDMFFile(comm, str(folder / "dv50.xdmf"), "w") as file:
    file.write_mesh(channel)
    file.write_function(dv50)

points = dv50.function_space.tabulate_dof_coordinates()[:, :2]
parts = comm.gather(np.column_stack([points, dv50.x.array]))
if comm.rank == 0:
    figure = Figure(figsize=(12, 3), layout="constrained")
    plan, sizes = figure.subplots(1, 2, width_ratios=(3, 1))
    figure.colorbar(plan.tricontourf(*np.vstack(parts).T, 12), label="Dv50 (µm)")
    plan.set(xlabel="x (m)", ylabel="y (m)", title="The liquid flows from left to right")
    r = np.linspace(5, 65, 200)
    sizes.plot(r, feed(r), "k:", label="Feed")
    for name, point in places.items():
        plan.scatter(*point, edgecolors="w")
        sizes.plot(*psds[name], label=name)
    sizes.set(xlabel="radius (µm)", ylabel="number density", title="PSDs at the dots")
    sizes.legend(frameon=False)
    figure.savefig(folder / "channel.png", dpi=110)
    print(f"The mean radius grows from 20 to {radius:.2f} um. The picture is in {folder}.")
