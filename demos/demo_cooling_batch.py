# # Two polymorphs in a seeded cooling batch
#
# A solution is cooled from 50 to 25 °C. Its solute crystallises in two forms: compact prisms, which
# are metastable and grow fast, and needles, which are less soluble. The constants are invented, at
# the scale of an amino acid in water. This demo
#
# - runs both forms and their solute in one `Crystalliser`,
# - records the batch with a virtual probe, which cannot tell the two forms apart,
# - recovers both PSDs from those noisy CLDs by Back and Forth Nudging, and
# - turns them into numbers of crystals, from the mass of solid.
#
# Run it as `mpiexec -n 2 python demos/demo_cooling_batch.py [FOLDER]`.
# Units are µm, s and kg, and amounts are per kg of solvent.

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import cldfem

comm = MPI.COMM_WORLD
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/cooling_batch")

# ## The crystals
#
# Each form has a solubility c*(T) after van 't Hoff, and so a supersaturation of its own,
#
#     c*(T) = c*(25 °C) exp(H (1/298.15 - 1/T)),        s = c / c*(T) - 1.
#
# That drives growth, and secondary nucleation in proportion to the mass M of all solid:
#
#     G = k_g s,        R = k_n M s^b.

DENSITY = 1.54e-15  # of the solid, in kg/µm^3


def solubility(at_25, T):
    return at_25 * np.exp(3300 * (1 / 298.15 - 1 / (T + 273.15)))


def polymorph(name, eta, at_25, k_g, k_n, seed_radius):
    return cldfem.Crystals(
        name,
        cldfem.Spheroid(eta, sampling="width"),
        density=DENSITY,
        solubility=lambda x: solubility(at_25, x.T),
        growth=lambda x: k_g * x.s,
        nucleation=lambda x: k_n * (x["prisms"].solid + x["needles"].solid) * x.s**4,
        seeds=lambda r: np.exp(-((6 * (r / seed_radius - 1)) ** 2) / 2),
        seed_mass=7e-4,
    )


K_G = {"prisms": 0.050, "needles": 0.014}
forms = [
    polymorph("prisms", 1.0, 0.0110, K_G["prisms"], k_n=2e6, seed_radius=36.0),
    polymorph("needles", 6.0, 0.0100, K_G["needles"], k_n=1e6, seed_radius=24.0),
]

# ## The batch
#
# The solution loses what the crystals take up. With channel edges, the crystalliser has a probe.

V = cldfem.radius_space(comm, 5.0, 125.0, cells=80, spacing="linear", element=("DG", 2))
edges, times = np.geomspace(1, 1000, 101), np.linspace(0, 7200, 121)
batch = cldfem.Crystalliser(
    V,
    forms,
    temperature=lambda t: 25 + 25 * max(1 - t / 7200, 0) ** 1.3,
    concentration=1.05 * solubility(0.0110, 50),
    edges=edges,
)
seeds = {name: cldfem.tabulate(batch.psd(name))[1] for name in K_G}
with cldfem.HistoryWriter(comm, folder / "psd.pvd") as paraview:

    def write(batch):  # a controller that only watches
        paraview.write(batch.time, {name: batch.psd(name) for name in K_G})

    record = batch.run(times, write)
    write(batch)
concentration, chords, s = record["concentration"], record["counts"], record["supersaturation"]
mass = sum(record["solid"].values())

# ## The measurement
#
# The probe sees an unknown small part of the slurry, 30,000 chords in the mean frame, and its
# counts are Poisson. All ranks draw the same numbers.

expected = np.maximum(chords * 30_000 / chords.sum(axis=1).mean(), 1e-12)
counts = np.random.default_rng(0).poisson(expected)

# ## Back and Forth Nudging
#
# The observer knows each form's shape, and its growth rate, which a lab would compute from the
# measured concentration and temperature. It knows nothing of the seeds or of nucleation. Here the
# rates are exact; a lab's are not, and call for `fit_growth=True`.

growth = {name: np.column_stack([times, k_g * s[name]]) for name, k_g in K_G.items()}
shapes = [cldfem.Shape(form.name, form.kernel, growth[form.name]) for form in forms]
with cldfem.BackAndForthNudging(V, shapes, times, edges) as observer:
    history = observer.solve(counts)

# ## Absolute numbers
#
# The PSDs come back at the probe's scale. The solid concentration, which is the seeds plus what the
# solution has lost, fixes the true one. Each form takes its estimated share of that solid:
#
#     N = share * solid / (density * mean volume of a crystal).

solid = mass[0] + concentration[0] - concentration[-1]
imbalance = np.abs(record["imbalance"]).max()
summary = {"solute_imbalance": imbalance, "forms": {}}
curves = []
for form in forms:
    psd = history.psd(form.name)
    number = cldfem.particle_count(
        psd,
        form.kernel,
        concentration=history.volume_share(form.name)[-1] * solid,
        solid_density=DENSITY,
        solvent_mass=1.0,
    )
    psd.x.array[:] *= number / cldfem.moment(psd, 0)
    radius, estimate = cldfem.tabulate(psd)
    truth = cldfem.tabulate(batch.psd(form.name))[1]
    curves.append((seeds[form.name], truth, estimate))
    summary["forms"][form.name] = {
        "psd_error": np.linalg.norm(estimate - truth) / np.linalg.norm(truth),
        "number": record["number"][form.name][-1],
        "estimated_number": number,
        "born": record["born"][form.name][-1],
        "seeded": record["number"][form.name][0],
        "last_supersaturation": s[form.name][-1],
    }
summary["solid"] = {"first": mass[0], "last": mass[-1]}
batch.destroy()

# ## Results

if comm.rank == 0:
    print(f"The solute balance closes to {imbalance:.0e}.")
    for name, found in summary["forms"].items():
        print(
            f"{name}: PSD recovered to {found['psd_error']:.1%}; {found['estimated_number']:.3g} "
            f"crystals per kg of solvent (true: {found['number']:.3g})"
        )
    (folder / "summary.json").write_text(json.dumps(summary, indent=2))

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    (solute, probe), (shares, psds) = figure.subplots(2, 2)
    minutes = times / 60
    solute.plot(minutes, 1e3 * concentration, "k", label="solution")
    solute.plot(minutes, 1e3 * (concentration + mass), "k:", label="solution + solid")
    for i, form in enumerate(forms):
        colour, (first, truth, estimate) = ("#0072B2", "#D55E00")[i], curves[i]
        saturated = 1e3 * concentration / (1 + s[form.name])
        solute.plot(minutes, saturated, "--", color=colour, label=f"solubility of {form.name}")
        true_share = record["solid"][form.name] / mass
        shares.plot(minutes, true_share, color=colour, lw=4, alpha=0.3, label=f"{form.name}, true")
        shares.plot(minutes, history.volume_share(form.name), color=colour, label="recovered")
        psds.plot(radius, first, ":", color=colour, label=f"{form.name}, seeds")
        psds.plot(radius, truth, color=colour, lw=4, alpha=0.3, label="true")
        psds.plot(radius, estimate, color=colour, label="recovered")
    for frame, grey in ((0, "0.7"), (60, "0.45"), (120, "0")):
        probe.stairs(counts[frame], edges, color=grey, label=f"{minutes[frame]:.0f} min")
    solute.set(title="Cooling from 50 to 25 °C", xlabel="time (min)", ylabel="g per kg of solvent")
    probe.set(title="What the probe records", xlabel="chord length (µm)", xscale="log")
    probe.set(ylabel="counts per channel")
    shares.set(title="Share of the solid", xlabel="time (min)", ylabel="by volume", ylim=(0, 1))
    psds.set(title="PSDs at the end", xlabel="equatorial radius (µm)")
    psds.set(ylabel="crystals per µm and per kg of solvent", ylim=(0, 1.35 * np.max(curves)))
    for panel in (solute, probe, shares):
        panel.legend(frameon=False)
    psds.legend(frameon=False, ncols=2, loc="upper center")
    figure.savefig(folder / "cooling_batch.png", dpi=110)
    print(f"Results are in {folder}; open psd.pvd in ParaView.")
