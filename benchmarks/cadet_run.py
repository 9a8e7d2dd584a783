"""Run CADET on jobs, one line of JSON each, in its own environment: see ``peer_balance``.

A job has ``edges``, ``start`` (the cells' mean densities), ``stop``, ``rtol``, and its ``kind``
with that kind's constants. Each gets back ``density`` and ``seconds``: those of the whole call,
made in memory through CADET's shared library, and those of the integration by its own clock.
"""

import json
import sys
import time
from pathlib import Path

import cadet_core
from addict import Dict
from cadet import Cadet


def reaction(job):
    """The keys of CADET's crystallisation module."""
    if job["kind"] == "sum kernel":
        return {"cry_mode": 2, "cry_aggregation_index": 3, "cry_aggregation_rate_constant": 1.0}
    if job["kind"] == "breakage":
        keys = {"rate_constant": 1.0, "kernel_gamma": 2.0, "selection_function_alpha": 1.0}
        return {"cry_mode": 4} | {f"cry_fragmentation_{key}": value for key, value in keys.items()}
    # The crystals have no mass, so that the supersaturation stays 1 and the rates are constant.
    keys = {"primary_nucleation_rate": job["nucleation"], "growth_rate_constant": job["growth"]}
    keys |= dict.fromkeys(["nuclei_mass_density", "secondary_nucleation_rate"], 0.0)
    keys |= dict.fromkeys(["growth_constant", "growth_dispersion_rate", "p"], 0.0)
    keys |= dict.fromkeys(["vol_shape_factor", "a", "g", "u", "b", "k"], 1.0)
    keys |= {"mode": 1, "growth_scheme_order": job["scheme"]}
    return {f"cry_{key}": value for key, value in keys.items()}


def solve(job):
    tank = job["kind"] == "tank"
    start = [2.0, *job["start"], 1.0] if tank else job["start"]
    feed, size = [2.0, *[0.0] * len(job["start"]), 1.0] if tank else [0.0] * len(start), len(start)
    flow = 1 / job["residence_time"] if tank else 0.0
    zero = dict.fromkeys(["lin_coeff", "quad_coeff", "cube_coeff"], [0.0] * size)
    model = Cadet(Path(cadet_core.__file__).parent, use_dll=True)
    model.root.input = Dict(
        {
            "model": {
                "nunits": 3,
                "unit_000": {
                    "unit_type": "INLET",
                    "inlet_type": "PIECEWISE_CUBIC_POLY",
                    "ncomp": size,
                    "sec_000": {"const_coeff": feed} | zero,
                },
                "unit_001": {
                    "unit_type": "CSTR",
                    "ncomp": size,
                    "init_c": start,
                    "init_liquid_volume": 1.0,
                    "const_solid_volume": 0.0,
                    "use_analytic_jacobian": 1,
                    "adsorption_model": "NONE",
                    "reaction_model": "CRYSTALLIZATION",
                    "reaction_bulk": reaction(job) | {"cry_bins": job["edges"]},
                },
                "unit_002": {"unit_type": "OUTLET", "ncomp": size},
                "connections": {
                    "nswitches": 1,
                    "switch_000": {
                        "section": 0,
                        "connections": [0, 1, -1, -1, flow, 1, 2, -1, -1, flow],
                    },
                },
                "solver": {"gs_type": 1, "max_krylov": 0, "max_restarts": 10, "schur_safety": 1e-8},
            },
            "solver": {
                "nthreads": 1,
                "user_solution_times": [0.0, job["stop"]],
                "sections": {
                    "nsec": 1,
                    "section_times": [0.0, job["stop"]],
                    "section_continuity": [],
                },
                "time_integrator": {
                    "abstol": job["rtol"] * (1e-4 if job["kind"] == "sum kernel" else 1e-2),
                    "reltol": job["rtol"],
                    "algtol": 1e-10,
                    "init_step_size": 1e-4,
                    "max_steps": 1_000_000,
                },
            },
            "return": {"split_components_data": 0, "split_ports_data": 0}
            | {f"unit_00{unit}": {"write_solution_outlet": int(unit == 1)} for unit in range(3)},
        }
    )
    times = []
    while len(times) < job["repeat"] and sum(whole for whole, _ in times) < 2:
        start = time.perf_counter()
        if model.run_simulation().return_code:
            return None
        times.append((time.perf_counter() - start, float(model.root.meta.time_sim)))
    density = model.root.output.solution.unit_001.solution_outlet[-1].ravel().tolist()
    seconds = [min(column) for column in zip(*times, strict=True)]
    return {"seconds": seconds, "density": density[1:-1] if tank else density}


if __name__ == "__main__":
    for line in sys.stdin:
        print("answer", json.dumps(solve(json.loads(line))), flush=True)
