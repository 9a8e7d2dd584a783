# %% [markdown]
# # A series of frames, from arrays to sizes
#
# One call inverts a whole batch, and its result prints, plots and saves itself. Editors and
# Jupytext open this file as a notebook. As a script it runs on any number of ranks:
# `mpiexec -n 2 python demos/demo_series.py [FOLDER]`.

# %%
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import cldfem

speaks = MPI.COMM_WORLD.rank == 0
in_notebook = "ipykernel" in sys.modules
out = Path(sys.argv[1] if len(sys.argv) > 1 and not in_notebook else "results")

# %% [markdown]
# ## Some counts
#
# Rods that are three times as long as wide grow for an hour. `forward` gives the chords that a
# probe would count. Its window is fouled, which adds chords of about 15 um to every frame, and the
# instrument drops one frame. With your own data, start from `cldfem.read_cld("export.csv")`.

# %%
rods = cldfem.Cylinder(3.0, sampling="width")
edges, times = np.geomspace(1, 1000, 101), np.linspace(0, 3600, 13)
radius = np.geomspace(2, 200, 300)
medians = 15 + times[:, None] / 240
psds = np.exp(-(np.log(radius / medians) ** 2) / (2 * 0.3**2)) / radius
made = cldfem.forward((radius, psds), rods, edges)

fouling = 150 * np.exp(-(np.log(edges[1:] / 15) ** 2) / (2 * 0.3**2))
counts = np.random.default_rng(0).poisson(made["cld"]["counts"].reshape(13, 100) + fouling)
counts[5] = 0

# %% [markdown]
# ## One call
#
# The counts may be any 2D array or a DataFrame. The background is what the probe counts in clear
# liquid, and the classes are a stack of sieves.

# %%
data = cldfem.Measurement(edges, counts, times)
sieves = [0, 45, 63, 90, 125, 180, np.inf]
series = cldfem.invert(data, rods, background=fouling, classes=sieves, title="Growing rods")
if speaks:
    print(series)

# %% [markdown]
# ## The tables
#
# Each is a mapping from column names to arrays, which `pandas.DataFrame(series["summary"])` takes.

# %%
errors = series["summary"]["dv50_um"] / made["true_summary"]["dv50_um"] - 1
classes = series["classes"]
last = classes["frame"] == 12
if speaks:
    print(f"Dv50 is at most {100 * np.nanmax(np.abs(errors)):.1f}% off.")
    for aperture, share in zip(sieves, classes["volume_fraction"][last], strict=False):
        print(f"At the end, {share:6.1%} of the mass lies on the {aperture:g} um sieve.")

# %% [markdown]
# ## The folder and the picture
#
# `write` gives the same folder as the command. `plot` returns a matplotlib `Figure`, which a
# notebook shows.

# %%
series.write(out)
series.plot()
