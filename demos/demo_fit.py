# %% [markdown]
# # From a probe's exports to the next batch
#
# Two seeded cooling batches were recorded. This fits their rate laws to the raw counts, asks
# whether a simpler law would do, and predicts a third batch. As a script it runs on any number of
# ranks: `mpiexec -n 2 python demos/demo_fit.py [FOLDER]`.

# %%
import sys
import tomllib
from pathlib import Path

from mpi4py import MPI

import cldfem

comm = MPI.COMM_WORLD
say = print if comm.rank == 0 else lambda *_: None
in_notebook = "ipykernel" in sys.modules
out = Path(sys.argv[1] if len(sys.argv) > 1 and not in_notebook else "results")

# %% [markdown]
# ## The fit
#
# Each batch has a case file. It says what is known: the solubility, the habit and the seeds. It
# names the probe's export and the reactor's log, which are simulated here. The parameters of growth
# and nucleation have only a first guess. This is `cldfem fit slow.toml fast.toml`.

# %%
cases = [cldfem.sample_path(name) for name in ("slow.toml", "fast.toml")]
result = cldfem.fit(cases, starts=1)
result.write(out / "fit")
say(result)

# %% [markdown]
# ## Would growth of the first order do?
#
# A mapping with a file's keys serves as a case too. With g fixed at 1 the residuals last, and the
# information criterion is far higher.


# %%
def keys_of(case):
    keys = tomllib.loads(case.read_text())
    keys["solution"]["temperature_c"] = str(case.parent / keys["solution"]["temperature_c"])
    keys["data"]["cld"] = str(case.parent / keys["data"]["cld"])
    return keys


first_order = [keys_of(case) for case in cases]
for keys in first_order:
    keys["parameters"]["g"] = 1
linear = cldfem.fit(first_order, starts=1)
excess = linear.run["aic"] - result.run["aic"]
say(f"First order: {linear.run['status']}, AIC higher by {excess:.0f}")

# %% [markdown]
# ## The next batch
#
# Cooling slowly at first keeps the supersaturation down while the seeds have little surface.

# %%
planned = keys_of(cases[0])
planned["solution"]["temperature_c"] = [[0, 45], [2400, 41], [4800, 28]]
truth = {"kg": 0.4, "g": 1.5, "kb": 2e7, "b": 2}  # of the simulated exports
for name, values in (("Predicted", result.run["values"]), ("True", truth)):
    sizes = cldfem.simulate(planned, parameters=values)["true_summary"]
    say(f"{name} Dv50: {sizes['dv50_um'][-1]:.2f} um")
