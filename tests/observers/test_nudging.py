"""BackAndForthNudging as a library object: ranks, units, options, first guesses and refusals."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
from dolfinx import fem
from petsc4py import PETSc

import cldfem
from cldfem import BackAndForthNudging, CldfemWarning, InputError, Shape, SolverError

SPHERE = cldfem.Spheroid(1.0, sampling="width")
quiet = pytest.mark.filterwarnings("ignore::cldfem.CldfemWarning")


def densities(history):
    return np.array([history.density(shape.name) for shape in history.shapes])


def problem_of(comm, batch, **options):
    arguments = batch.space(comm, 20), batch.shapes(), batch.times, batch.edges
    return BackAndForthNudging(*arguments, cells=30, **options)


@quiet
@pytest.mark.parametrize(
    "options", [{}, {"method": "batch", "fit_growth": True}, {"method": "plain", "sweeps": 2}]
)
def test_any_number_of_ranks_gives_the_result_of_one(comm, small, options):
    batch, counts = small
    together, alone = (batch.solve(c, counts, cells=30, **options) for c in (comm, MPI.COMM_SELF))
    expected = densities(alone)
    assert densities(together) == pytest.approx(expected, abs=1e-8 * expected.max())
    assert together.residuals == pytest.approx(alone.residuals, abs=1e-7)
    assert together.status("needle") == alone.status("needle")
    tables = [cldfem.tabulate(history.psd("needle", 2))[1] for history in (together, alone)]
    assert tables[0] == pytest.approx(tables[1], abs=1e-8 * expected.max())


class Shelf(dict):
    save, load = dict.__setitem__, dict.get


@quiet
def test_sweeps_saved_by_one_rank_are_replayed_by_all(comm, small):
    batch, counts = small
    shelf = Shelf()
    with problem_of(MPI.COMM_SELF, batch) as problem:
        expected = densities(problem.solve(counts, checkpoint=shelf))
    assert len(shelf) > 2
    shelf.popitem()
    with problem_of(comm, batch) as problem:
        passes = []
        problem.ts.setMonitor(lambda ts, step, *_: passes.append(step == 0))
        found = densities(problem.solve(counts, checkpoint=shelf))
    assert sum(passes) == 2  # the one sweep that was missing, forth and back
    assert found == pytest.approx(expected, abs=1e-8 * expected.max())


@quiet
@pytest.mark.serial
@pytest.mark.parametrize(
    "options", [{"fit_growth": True}, {"method": "batch"}, {"method": "plain", "sweeps": 3}]
)
def test_neither_units_nor_the_scale_of_the_counts_matter(comm, small, options):
    batch, counts = small
    expected = densities(batch.solve(comm, counts, cells=30, **options))
    # Metres and hours, on a clock that starts late.
    shapes = [
        Shape(s.name, s.kernel, np.multiply(c.growth, [1 / 3600, 3600e-6]) + np.array([7, 0]))
        for s, c in zip(batch.shapes(), batch.crystals, strict=True)
    ]
    V = cldfem.radius_space(comm, *np.multiply(batch.radius, 1e-6), cells=7, element=("DG", 1))
    times, edges = batch.times / 3600 + 7, batch.edges * 1e-6
    with BackAndForthNudging(V, shapes, times, edges, cells=30, **options) as problem:
        found = densities(problem.solve(counts * 1e-9)) * 1e-12 * 1e9
    assert found == pytest.approx(expected, abs=1e-7 * expected.max())


@quiet
@pytest.mark.serial
def test_options_reach_the_solvers_and_leave_no_trace(comm, small):
    batch, counts = small
    before = PETSc.Options().getAll()
    expected = densities(batch.solve(comm, counts, cells=30))
    options = {"ksp_type": "gmres", "ts_type": "cn"}
    with problem_of(comm, batch, petsc_options=options) as problem:
        found = densities(problem.solve(counts))
        assert (problem.ksp.getType(), problem.ts.getType()) == ("gmres", "cn")
        assert densities(problem.solve(counts)) == pytest.approx(found)
    assert found == pytest.approx(expected, abs=1e-3 * expected.max())
    assert PETSc.Options().getAll() == before
    with pytest.raises(InputError, match="destroyed"):
        problem.solve(counts)


@pytest.mark.parametrize(
    ("method", "options", "solver"),
    [
        ("bfn", {"ksp_max_it": 1}, "KSP"),
        ("bfn", {"ts_max_steps": 2}, "TS"),
        ("batch", {"tao_max_it": 1}, "TAO"),
    ],
)
def test_a_solver_that_stops_short_is_an_error_on_every_rank(comm, small, method, options, solver):
    problem = problem_of(comm, small[0], method=method, petsc_options=options)
    with problem, pytest.raises(SolverError, match=solver):
        problem.solve(small[1])


@pytest.mark.parametrize(
    ("method", "options", "reason"),
    [
        ("bfn", {"ts_dt": 3}, "would skip frames"),
        ("bfn", {"ts_dt": 0.4}, "would skip frames"),
        ("bfn", {"ts_max_time": 2}, "counts the frames"),
        ("bfn", {"ts_type": "euler"}, "euler"),
        ("bfn", {"pc_type": "jacobi"}, "no assembled matrix"),
        ("plain", {"pc_type": "jacobi"}, "no assembled matrix"),
        ("plain", {"pc_type": "none"}, "gmres"),
        ("batch", {"tao_type": "nls"}, "TAO"),
        ("batch", {"tao_type": "blmvm", "tao_gatol": 1e-2}, "TAO"),
    ],
)
@pytest.mark.serial
def test_an_option_that_would_spoil_the_answer_is_refused(comm, small, method, options, reason):
    with pytest.raises(cldfem.CldfemError, match=reason):  # noqa: SIM117
        with problem_of(comm, small[0], method=method, petsc_options=options) as problem:
            problem.solve(small[1])


@pytest.mark.serial
def test_other_options_work_or_are_named(comm, small):
    batch, counts = small
    with pytest.warns(CldfemWarning) as caught:
        expected = densities(batch.solve(comm, counts, cells=30))
        options = {"ts_dt": 0.5, "tao_type": "bntr", "snes_rtol": 0.1}
        found = densities(batch.solve(comm, counts, cells=30, petsc_options=options))
        early = batch.solve(comm, counts, cells=30, petsc_options={"ksp_type": "preonly"})
    assert found == pytest.approx(expected, abs=1e-3 * expected.max())
    assert "not_converged" in early.status("block")[0]
    unread = [str(w.message) for w in caught if "no solver read" in str(w.message)]
    assert len(unread) == 1 and "-snes_rtol" in unread[0]


@pytest.mark.serial
@pytest.mark.parametrize("sweeps", [1, 2])
def test_a_limit_on_the_sweeps_is_kept_and_reported(comm, small, sweeps):
    with pytest.warns(CldfemWarning, match="--sweeps"):
        history = small[0].solve(comm, small[1], sweeps=sweeps)
    assert len(history.residuals) == sweeps
    assert "not_converged" in history.status("block")[0]


@quiet
@pytest.mark.serial
def test_the_papers_iteration_stops_by_itself(comm, small):
    history = small[0].solve(comm, small[1], method="plain", cells=30)
    last, before = (densities(history.after(len(history.residuals) - k)) for k in (0, 1))
    assert history.converged
    assert last == pytest.approx(before, abs=2e-3 * last.max())


@quiet
@pytest.mark.serial
def test_the_first_guess_moves_the_start_and_not_the_limit(comm, small):
    batch, counts = small
    block, needle = batch.crystals
    seeds = fem.Function(batch.space(comm))
    seeds.interpolate(lambda x: batch.density(block, 0.0, x[0]))
    guess = {"block": seeds, "needle": lambda r: batch.density(needle, 0.0, r)}
    with problem_of(comm, batch, method="plain", sweeps=1) as problem:
        cold, warm = (batch.error(problem.solve(counts, guess=g), 0) for g in (None, guess))
    assert warm < cold / 2
    with problem_of(comm, batch) as problem:
        cold, warm = (densities(problem.solve(counts, guess=g)) for g in (None, guess))
    assert warm == pytest.approx(cold, abs=1e-5 * cold.max())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [0.0]}, "single frame"),
        ({"times": [0, 2, 1]}, "ascending"),
        ({"shapes": [Shape("a", SPHERE, 1.0)] * 2}, "'a' is repeated"),
        ({"shapes": [Shape("a", SPHERE, [[0, 1], [1, 1]])]}, "'a'.*does not cover"),
        ({"shapes": [Shape("a", SPHERE, 1.0, gamma=-0.1)]}, "'a': 1 . gamma r must be positive"),
        ({"shapes": [Shape("a", SPHERE, lambda t, r: np.nan * r)]}, "'a'.*not finite"),
        ({"shapes": [Shape("a", SPHERE)], "method": "plain"}, "cannot fit"),
        ({"shapes": [Shape("a", SPHERE, lambda t, r: [1, 2])]}, "for each radius"),
        ({"residence_time": 0}, "residence time"),
        ({"background": [1.0]}, "background"),
        ({"background": np.ones(29), "percent": True}, "no background"),
        ({"shapes": []}, "1 to 8 shapes"),
        ({"method": "log"}, "method"),
        ({"noise": "poisson"}, "noise"),
        ({"gain": 1.0}, "takes a gain"),
        ({"sweeps": 0}, "sweeps"),
        ({"cells": 10**6}, "cells"),
        ({"method": "plain", "fit_growth": True}, "cannot fit"),
    ],
)
@pytest.mark.serial
def test_refusals(comm, change, message):
    arguments = {"shapes": [Shape("a", SPHERE, 1.0)], "times": [0, 1, 2], "edges": range(30)}
    with pytest.raises(InputError, match=message):
        BackAndForthNudging(cldfem.radius_space(comm, 1, 10), **(arguments | change))


def test_counts_that_cannot_be_used_are_refused_on_every_rank(comm, small):
    batch, counts = small
    with problem_of(comm, batch) as problem:
        with pytest.raises(InputError, match="shape"):
            problem.solve(counts.T if comm.rank == 0 else counts)
        with pytest.raises(InputError, match="1 of 5 frames"):
            problem.solve(counts * np.eye(5)[0][:, None])
    tiny = replace(batch, radius=(5e-6, 170e-6))
    with problem_of(comm, tiny) as problem, pytest.raises(InputError, match="unit"):
        problem.solve(counts)
