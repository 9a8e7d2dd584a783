"""Made-up results of an inversion, of any length."""

import numpy as np

from cldfem.report.inversion import InversionPicture

LOG_EDGES = np.geomspace(1, 1000, 101)
NORMAL_QUANTILES = {"10": -1.2816, "50": 0.0, "90": 1.2816}
SIGMA = 0.4


def log_normal(x, median):
    return np.exp(-0.5 * (np.log(x / median) / SIGMA) ** 2) / (x * SIGMA * np.sqrt(2 * np.pi))


def picture(frames, edges=LOG_EDGES, failed=()):
    """Log-normal PSDs whose median radius by number grows from 15 to 40 um, a frame every 10 s."""
    rng = np.random.default_rng(0)
    median = np.linspace(15, 40, frames)[:, None]
    median[list(failed)] = np.nan
    by_volume = median * np.exp(3 * SIGMA**2)
    radius, middle = np.geomspace(0.5, 500, 101), (edges[:-1] + edges[1:]) / 2
    fitted = 2e4 * log_normal(middle, 1.5 * median) * np.diff(edges)
    number, volume = log_normal(radius, median), log_normal(radius, by_volume)
    sizes = {
        f"d{basis}{level}": 2 * centre[:, 0] * np.exp(z * SIGMA)
        for basis, centre in (("n", median), ("v", by_volume))
        for level, z in NORMAL_QUANTILES.items()
    }
    solved = [frame for frame in range(frames) if frame not in failed] or [0]
    shown = np.unique([solved[0], solved[len(solved) // 2], solved[-1]])
    deltas = np.tile([1e2, 1e1, 1.0, 0.1, 2.0, np.nan], (len(shown), 1))
    volumes, median = volume, median[shown]
    fitted, number, volume = fitted[shown], number[shown], volume[shown]
    return InversionPicture(
        title="batch.csv",
        method="log",
        shape="spheroid 1",
        edges=edges,
        times=10.0 * np.arange(frames),
        measured=rng.poisson(np.nan_to_num(fitted)) + 0 * fitted,
        fitted=fitted,
        used=np.isfinite(fitted) & (middle > 3),
        radius=radius,
        volumes=volumes,
        shown=shown,
        diameter_factor=2.0,
        number=number,
        number_lo=0.8 * number,
        number_hi=1.2 * number,
        volume=volume,
        volume_lo=0.9 * volume,
        volume_hi=1.1 * volume,
        sizes=sizes,
        sizes_lo={name: 0.95 * values for name, values in sizes.items()},
        sizes_hi={name: 1.05 * values for name, values in sizes.items()},
        delta=2 + 0 * median[:, 0],
        criterion_deltas=deltas,
        criterion_values=np.log(deltas / 2) ** 2 + median,
        status=["empty" if frame in failed else "ok" for frame in range(frames)],
    )
