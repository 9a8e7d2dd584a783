# # A polymorphic transformation, with no growth rate given
#
# Seeded prisms of a metastable form grow in a supersaturated solution. Needles of the stable form
# nucleate, and draw the concentration below the prisms' solubility. The prisms then dissolve, and
# feed the needles. The observer is told the two habits and a range of radii, and nothing else.
#
# Run it as `python demos/demo_nudging_polymorphs.py [FOLDER]`, on any number of ranks.
# Units are µm and s.

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import cldfem

comm = MPI.COMM_WORLD
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/nudging_polymorphs")
rng = np.random.default_rng(0)  # the same numbers on every rank

# ## The true batch
#
# It shares nothing with the observer: cohorts of crystals grow in proportion to their form's
# supersaturation, and take their mass from the solution. Concentrations are relative to the
# needles' solubility.

R_MIN, R_MAX, STEP, STEPS = 3.0, 130.0, 5.0, 1440
KERNELS = {
    "prisms": cldfem.Spheroid(1.3, sampling="width"),
    "needles": cldfem.Spheroid(6.0, sampling="width"),
}
SOLUBILITY, CONSTANT = np.array([1.3, 1.0]), np.array([0.09, 0.028])
factors = np.array([kernel.volume_factor for kernel in KERNELS.values()])

radii = np.array([np.linspace(R_MIN, 90, STEPS + 1), np.full(STEPS + 1, R_MIN)])
numbers = np.array([np.exp(-0.5 * ((radii[0] - 42) / 8) ** 2), np.zeros(STEPS + 1)])
density = 0.25 / (factors @ np.sum(numbers * radii**3, axis=1))  # the seeds weigh 0.25
edges, times, counts, rates, volumes = np.geomspace(1, 1000, 101), [], [], [], []
for step in range(STEPS + 1):
    solids = density * factors * np.sum(numbers * radii**3, axis=1)
    growth = CONSTANT * ((1.85 - solids.sum()) / SOLUBILITY - 1)
    if step % 12 == 0:
        chords = [
            (number * kernel.weight(radius)) @ np.diff(kernel.cdf(edges, radius[:, None]))
            for kernel, number, radius in zip(KERNELS.values(), numbers, radii, strict=True)
        ]
        times.append(step * STEP)
        counts.append(sum(chords))
        rates.append(growth)
        volumes.append(solids / solids.sum())
    radii += STEP * growth[:, None]
    radii[1, step:] = R_MIN
    numbers[1, step] = 1.2 * np.exp(-0.5 * ((step * STEP - 1900) / 600) ** 2)
    numbers[radii < R_MIN] = 0.0  # dissolved for good
    radii = np.maximum(radii, R_MIN)
times, rates, volumes = np.array(times), np.array(rates), np.array(volumes)
counts = rng.poisson(30_000 * np.array(counts) / np.sum(counts, axis=1).mean())

# ## The estimate
#
# A `Shape` without a growth rate has it found. The result holds the tables of `cldfem observe`,
# with a row for each frame and shape, and draws its report.

shapes = [cldfem.Shape(name, kernel) for name, kernel in KERNELS.items()]
result = cldfem.observe(cldfem.Measurement(edges, counts, times), shapes, radius=(R_MIN, R_MAX))
result.write(folder / "observed")
found, low, high = (result["growth"][key].reshape(-1, 2) for key in ("rate", "rate_lo", "rate_hi"))
shares = result["summary"]["volume_share"].reshape(-1, 2)

# ## Against the truth
#
# A growth rate shows only while there are crystals that grow at it.

seen = np.char.find(result["summary"]["status"].astype(str), "trace").reshape(-1, 2) < 0
if comm.rank == 0:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for k, name in enumerate(KERNELS):
        minutes, own = times[seen[:, k]] / 60, seen[:, k]
        left.plot(times / 60, rates[:, k], color="0.8", lw=5, zorder=0)
        left.plot(minutes, found[own, k], f"C{k}", label=name)
        left.fill_between(minutes, low[own, k], high[own, k], color=f"C{k}", alpha=0.3, lw=0)
        right.plot(times / 60, volumes[:, k], color="0.8", lw=5, label=None if k else "true")
        right.plot(times / 60, shares[:, k], f"C{k}", label=name)
    left.axhline(0, color="k", lw=0.5)
    left.set(title="growth rate, with its 95% band", xlabel="time (min)", ylabel="dr/dt (µm/s)")
    right.set(title="share of the crystals' volume", xlabel="time (min)")
    right.legend()
    figure.savefig(folder / "polymorphs.png", dpi=110)

    errors = np.linalg.norm((found - rates) * seen, axis=0) / np.linalg.norm(rates * seen, axis=0)
    figures = {"growth": errors.tolist(), "share": np.abs(shares - volumes).max()}
    (folder / "figures.json").write_text(json.dumps(figures, indent=2))
    print(result)
    print(f"Errors of G(t): {errors[0]:.1%} and {errors[1]:.1%}. See {folder}")
