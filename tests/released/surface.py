"""Describe what programs rely on: names, arguments, flags, columns and some results.

``python -m tests.released.surface`` writes the description to ``interface.json``. Do that at a
release only, once the test against the old file passes.
"""

import inspect
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI

import cldfem
from cldfem.cli.parser import build
from tests import launch

PINNED = Path(__file__).with_name("interface.json")
CASE = """
radius_um = [5, 120]
[[shape]]
name = "blocks"
eta = 1.0
growth_um_per_s = 0.02
seeds = {distribution = "lognormal", number = 1000, median_um = 40, sigma = 0.15}
[[shape]]
name = "needles"
eta = 6.0
growth_um_per_s = [[0, 0.03], [1800, 0.01]]
nucleation_per_s = [[0, 0], [600, 0.8], [1800, 0]]
[simulate]
times_s = {start = 0, stop = 1800, frames = 16}
chords = 30000
noise = "none"
cells = 100
"""
SLURRY = str(cldfem.sample_path("slurry.csv"))
SOLIDS = ["--solid-concentration", "0.05", "--solid-density", "1300", "--solvent-mass", "2"]
# In order: observe reads what simulate wrote.
RUNS = {
    "invert": ["invert", SLURRY, "--eta", "2", "--paraview", *SOLIDS],
    "smooth": ["invert", SLURRY, "--eta", "2", "--method", "smooth"],
    "l2": ["invert", SLURRY, "--eta", "2", "--method", "l2", "--delta", "0.22"],
    "scan": ["scan", SLURRY, "--stop", "0", "--etas", "1", "2", "7"],
    "forward": ["forward", "--lognormal", "30", "0.4", "--eta", "3"],
    "simulate": ["simulate", "case.toml", "--paraview"],
    "observe": ["observe", "simulate/cld.csv", "--case", "case.toml", "--cells", "50"],
}


def arguments(function):
    """Rows of name, kind and default; the default is None if the argument is required."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception's constructor
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def members(item):
    """Each public attribute, with the arguments of those that are methods."""
    static = {name: inspect.getattr_static(item, name) for name in dir(item) if name[0] != "_"}
    return {
        name: arguments(getattr(item, name)) if inspect.isfunction(value) else None
        for name, value in static.items()
    }


def names():
    exported = {name: getattr(cldfem, name) for name in cldfem.__all__}
    for module in (cldfem.io, cldfem.kernels):
        exported |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return {name: arguments(value) for name, value in exported.items()}


def objects(folder):
    """The attributes of one instance of each class that users get hold of."""
    comm, data = MPI.COMM_SELF, cldfem.read_cld(SLURRY)
    batch, kernel = (
        cldfem.read_cld(folder / "simulate/cld.csv"),
        cldfem.Spheroid(2, sampling="width"),
    )
    V, shapes = cldfem.radius_space(comm, 5, 120, cells=30), [cldfem.Shape("a", kernel, 0.02)]
    with (
        warnings.catch_warnings(action="ignore"),
        cldfem.RankGroups(comm) as groups,
        cldfem.ChordOperator(V, kernel, data.edges) as K,
        cldfem.TikhonovProblem(K) as problem,
        cldfem.ChordMisfit(K, data.counts[0]) as misfit,
        cldfem.PopulationBalance(V, growth=1.0) as balance,
        cldfem.HistoryWriter(comm, folder / "history.pvd") as writer,
        cldfem.BackAndForthNudging(V, shapes, batch.times, batch.edges, cells=12) as nudging,
        cldfem.ForwardObserver(V, shapes, batch.edges, cells=12) as online,
    ):
        history = nudging.solve(batch.counts)
        scan = cldfem.scan_eta(comm, lambda _: V, data.edges, data.counts[0], [2], sampling="width")
        built = (groups, kernel, K, problem, misfit, balance, writer, shapes[0], nudging, online)
        found = {type(item).__name__: item for item in built} | {
            "read_cld()": data,
            "read_results()": cldfem.read_results(folder / "invert"),
            "solve()": problem.solve(data.counts[0]),
            "estimate()": problem.estimate(data.counts[0]),
            "scan_eta()": scan,
            "history": history,
            "history.after()": history.after(1),
            "observability()": nudging.observability(),
            "shape.growth": shapes[0].growth,
        }
        return {name: members(item) for name, item in found.items()}


def flags():
    return {
        command: {
            (action.option_strings or [action.dest])[-1]: {
                "nargs": action.nargs,
                "choices": list(action.choices or []),
                "default": str(action.default),
                "required": action.required,
            }
            for action in parser._actions
        }
        for command, parser in build()[1].items()
    }


def keys(record, prefix=""):
    """The paths of the keys of run.json."""
    for key, value in record.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys(value, f"{prefix}{key}.")


def outputs(folder):
    (folder / "case.toml").write_text(CASE)
    found = {}
    for name, words in RUNS.items():
        run = launch.run_cli(*words, "--no-plot", "--out", name, cwd=folder)
        assert run.returncode == 0, run.stderr
        results = cldfem.read_results(folder / name)
        table = next(results[s] for s in ("summary", "true_summary", "scan") if s in results.tables)
        found[name] = {
            "files": results.run["files"],
            "columns": {stem: list(columns) for stem, columns in results.tables.items()},
            "record": list(keys(results.run)),
            "dv50_um": np.round(table["dv50_um"][-3:], 3).tolist(),
        }
    return found


def describe(folder):
    described = {"outputs": outputs(folder), "objects": objects(folder)}
    return described | {"names": names(), "flags": flags()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parts = describe(Path(scratch))
    sections = (
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in parts.items()
    )
    PINNED.write_text("{\n" + ",\n".join(sections) + "\n}\n")
