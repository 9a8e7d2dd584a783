# # Direct nucleation control
#
# A seeded batch that is cooled quickly makes many fine crystals. Direct nucleation control needs no
# kinetics to prevent that: it cools while the probe counts few chords, and heats while it counts
# too many, which dissolves the fines. The constants are invented. This demo
#
# - runs one batch with a straight cooling ramp, and one under the controller,
# - gives the controller only what a probe would: noisy counts, once a minute, and
# - compares the two products.
#
# Run it as `mpiexec -n 2 python demos/demo_nucleation_control.py [FOLDER]`.
# Units are µm, s and kg, and amounts are per kg of solvent.

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import cldfem

comm = MPI.COMM_WORLD
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/nucleation_control")

# ## The crystalliser
#
# Each rate is a function of the conditions `x`. Growth and nucleation hold while the solution is
# supersaturated, s > 0, and dissolution while it is not. Small crystals dissolve faster.

HOT, COLD = 45.0, 20.0


def solubility(T):
    return 0.05 * np.exp(0.03 * T)


prisms = cldfem.Crystals(
    "prisms",
    cldfem.Spheroid(1.5, sampling="width"),
    density=1.3e-15,
    solubility=lambda x: solubility(x.T),
    growth=lambda x: 0.3 * x.s,
    dissolution=lambda x, r: -0.6 * x.s * (1 + 20 / r),
    nucleation=lambda x: 4e9 * x.solid * x.s**3,
    seeds=lambda r: np.exp(-(((r - 40) / 8) ** 2) / 2),
    seed_mass=0.004,
)
V = cldfem.radius_space(comm, 4.0, 204.0, cells=60, spacing="linear", element=("DG", 2))
edges = np.geomspace(1, 1000, 61)
times = np.arange(0, 7 * 3600 + 1, 60.0)

# ## The controller
#
# The probe sees a small part of the slurry, and its counts are Poisson. All ranks draw the same
# numbers. The controller returns the temperature to reach by the next frame.

SEEN, TARGET, BAND, RAMP = 1e-5, 45_000, 0.05, 0.5  # the last in K for each frame


class Controller:
    def __init__(self):
        self.rng, self.heating = np.random.default_rng(0), False

    def __call__(self, batch):
        chords = self.rng.poisson(SEEN * batch.counts().sum())
        if abs(chords / TARGET - 1) > BAND:
            self.heating = chords > TARGET
        return np.clip(batch.temperature + (RAMP if self.heating else -RAMP), COLD, HOT)


def cool(batch):
    return max(batch.temperature - RAMP, COLD)


# ## Two batches

histories, products, summary = {}, {}, {}
for name, controller in {"ramp": cool, "controlled": Controller()}.items():
    with cldfem.Crystalliser(
        V, prisms, temperature=HOT, concentration=solubility(HOT), edges=edges
    ) as batch:
        histories[name] = history = batch.run(times, controller)
        products[name] = cldfem.tabulate(batch.psd("prisms"))
        summary[name] = {
            "dv50": cldfem.sizes(batch.psd("prisms"), prisms.kernel)["dv50"],
            "yield": history["yield"][-1],
            "number": history["number"]["prisms"][-1],
            "dissolved": history["dissolved"]["prisms"][-1],
            "chords": SEEN * history["counts"][-1].sum(),
            "imbalance": np.abs(history["imbalance"]).max(),
        }

# ## Results

if comm.rank == 0:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "summary.json").write_text(json.dumps(summary, indent=2))
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    (temperature, counts), (driving, product) = panels = figure.subplots(2, 2)
    for (name, history), colour in zip(histories.items(), ("#D55E00", "#0072B2"), strict=True):
        found, (radius, density) = summary[name], products[name]
        print(f"{name}: Dv50 {found['dv50']:.0f} µm, yield {found['yield']:.1%}")
        line = {"color": colour, "label": name}
        temperature.plot(times / 60, history["temperature"], **line)
        counts.plot(times / 60, SEEN * history["counts"].sum(axis=1), **line)
        driving.plot(times / 60, history["supersaturation"]["prisms"], **line)
        product.plot(radius, prisms.unit_mass * radius**3 * density * 1e3, **line)
    counts.axhspan(TARGET * (1 - BAND), TARGET * (1 + BAND), color="0.85", label="target")
    temperature.set(title="Temperature", xlabel="time (min)", ylabel="°C")
    counts.set(title="What the probe counts", xlabel="time (min)", ylabel="chords a frame")
    driving.set(title="Supersaturation", xlabel="time (min)", ylabel="c / solubility - 1")
    product.set(title="The product, by mass", xlabel="radius (µm)", ylabel="g per µm and kg")
    for panel in panels.flat:
        panel.legend(frameon=False)
    figure.savefig(folder / "nucleation_control.png", dpi=110)
    print(f"Results are in {folder}.")
