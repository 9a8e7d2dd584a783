"""Write the simulated exports in cldfem/samples. Run as ``python -m scripts.make_sample``.

Their chords are cast by rays, and their batches come from the tests' own solver.
"""

from pathlib import Path

import numpy as np

from tests import raycast, slurries
from tests.kinetics import batches

FOLDER = Path("cldfem/samples")
TIMES = (0, 1800, 3600)
COOLING = {"slow": ((0, 4800), (45, 30)), "fast": ((0, 2400), (45, 28))}  # of the jacket


def write(name: str, *lines: str) -> None:
    (FOLDER / name).write_text("\n".join(lines) + "\n")


def density(time: float) -> np.ndarray:
    """Seeds that grow, and a second mode of fines that appears."""
    seeds = slurries.log_normal(30 + time / 120, 0.3)
    return seeds + 2 * time / 3600 * slurries.log_normal(10 + time / 400, 0.35)


def write_slurry() -> None:
    rng, edges = np.random.default_rng(0), slurries.EDGES
    rows, truth = [], []
    for time in TIMES:
        counts = raycast.slurry_counts(rng, slurries.RADIUS, density(time), 2, edges, 30000)
        truth.append(f"{slurries.Slurry('', 2, density(time), counts).dv(0.5):.1f}")
        for lower, upper, count in zip(edges, edges[1:], counts, strict=False):
            rows.append(f"{time},{lower:.6g},{upper:.6g},{count:.0f}")
    note = f"# Simulated by ray casting for eta = 2; the true Dv50 is {' / '.join(truth)} um."
    write("slurry.csv", note, "time_s,lower_um,upper_um,counts", *rows)


def write_batch(name: str, seed: int) -> None:
    """A probe's export and a reactor's log of a cooling batch, which lags behind its jacket."""
    times = np.arange(0, 4801, 240)
    jacket, reactor = np.interp(times, *COOLING[name]), [45.0]
    for outside in jacket[1:]:
        reactor.append(round((reactor[-1] + 2 * outside) / 3, 2))
    log = (f"{t // 60},{a:.2f},{b:.2f}" for t, a, b in zip(times, reactor, jacket, strict=True))
    write(f"{name}-log.csv", "Time (min),Tr (C),Tj (C)", *log)

    batch = batches.Batch(tuple(zip(times, reactor, strict=True)), frames=len(times))
    counts = np.random.default_rng(seed).poisson(batches.expected_counts(batch))
    truth = ", ".join(f"{key} = {value:g}" for key, value in batch.truth.items())
    midpoints = np.sqrt(batches.EDGES[1:] * batches.EDGES[:-1])
    write(
        f"{name}.csv",
        f"# Simulated by ray casting; the truth is {truth}.",
        ",".join(["time_s", *(f"{length:.5g}" for length in midpoints)]),
        *(",".join(map(str, row)) for row in np.column_stack([times, counts])),
    )


if __name__ == "__main__":
    write_slurry()
    for seed, name in enumerate(COOLING):
        write_batch(name, seed)
