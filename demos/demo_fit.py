# %% [markdown]
# # From a probe's exports to the next batch
#
# Two seeded cooling batches were recorded. This fits their rate laws to the raw counts, asks
# whether a simpler law would do, and predicts a third batch. As a script it runs on any number of
# ranks: `mpiexec -n 2 python demos/demo_fit.py [FOLDER]`.

# %%
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import cldfem

comm = MPI.COMM_WORLD
say = print if comm.rank == 0 else lambda *_: None
in_notebook = "ipykernel" in sys.modules
out = Path(sys.argv[1] if len(sys.argv) > 1 and not in_notebook else "results")

# %% [markdown]
# ## A case file for each batch
#
# It says what is known: the solubility, the habit, the seeds and the cooling curve. What is not
# known has a start, here 5 to 10 times off, and `[data]` names the exports.

# %%
CASE = """
radius_um = [1, 200]

[parameters]
kg = {{start = 3.0}}
g = {order}
kb = {{start = 3e6}}

[solution]
temperature_c = {cooling}
concentration = 0.195

[[shape]]
name = "prisms"
eta = 1.5
density_kg_per_m3 = 1300
solubility = "0.05 * exp(0.03 * T)"
growth_um_per_s = "kg * s**g"
nucleation_per_s = "kb * solid * s**2"
seeds = {{distribution = "lognormal", mass = 0.003, median_um = 30, sigma = 0.25}}

[simulate]
times_s = {{stop = 4800, frames = 17}}
chords = 30000
cells = 30

[data]
cld = "{name}.csv"
concentration = "{name}-solute.csv"
"""
COOLING = {"slow": [[0, 45], [4800, 30]], "fast": [[0, 45], [2400, 28], [4800, 28]]}
lab = out / "lab"


def write_case(name, cooling, order="{start = 1.0, min = 0.5, max = 3}"):
    path = lab / f"{name}.toml"
    comm.barrier()
    if comm.rank == 0:
        lab.mkdir(parents=True, exist_ok=True)
        path.write_text(CASE.format(name=name, cooling=cooling, order=order))
    return path


cases = [write_case(name, cooling) for name, cooling in COOLING.items()]

# %% [markdown]
# ## The exports
#
# Here a simulation stands in for the laboratory. Your own files may have any layout that
# `read_cld` knows, and the log may be on a clock of its own.

# %%
truth = {"kg": 0.4, "g": 1.5, "kb": 2e7}
for seed, case in enumerate(cases):
    made = cldfem.simulate(case, parameters=truth, seed=seed)
    times, solute = made["true_solution"]["time_s"], made["true_solution"]["concentration"]
    log = np.column_stack([times, np.random.default_rng(seed).normal(solute, 3e-4)])[1::2]
    if comm.rank == 0:
        counts = made["cld"]["counts"].reshape(len(times), -1)
        cldfem.write_cld(lab / f"{case.stem}.csv", np.geomspace(1, 1000, 101), counts, times)
        head = "time_s,concentration"
        np.savetxt(lab / f"{case.stem}-solute.csv", log, "%.6g", ",", header=head, comments="")

# %% [markdown]
# ## The fit
#
# This is `cldfem fit slow.toml fast.toml`. Parameters of one name are shared between the runs.

# %%
result = cldfem.fit(cases, starts=1)
result.write(out / "fit")
say(result)

# %% [markdown]
# ## Would growth of the first order do?
#
# No: its residuals last, and its information criterion is far higher.

# %%
linear = cldfem.fit([write_case(*run, order=1) for run in COOLING.items()], starts=1)
excess = linear.run["aic"] - result.run["aic"]
say(f"First order: {linear.run['status']}, AIC higher by {excess:.0f}")

# %% [markdown]
# ## The next batch
#
# Cooling slowly at first keeps the supersaturation down while the seeds have little surface.

# %%
planned = write_case("planned", [[0, 45], [2400, 41], [4800, 28]])
for name, values in (("Predicted", result.run["values"]), ("True", truth)):
    sizes = cldfem.simulate(planned, parameters=values)["true_summary"]
    say(f"{name} Dv50: {sizes['dv50_um'][-1]:.2f} um")
