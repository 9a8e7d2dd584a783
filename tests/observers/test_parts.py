"""The observers' building blocks, each against something that shares no code with it."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import quad
from scipy.optimize import nnls

import cldfem
from cldfem.balance.growth import GrowthLaw
from cldfem.estimation.bounded import nearest_nonnegative
from cldfem.estimation.penalty import Penalty, roughness
from cldfem.observer.characteristics import Characteristics, Growth
from cldfem.observer.frames import Pools, merge_channels
from cldfem.observer.growth import Parameters
from cldfem.observer.profile import Profile, operators
from cldfem.observer.shapes import Model
from cldfem.observer.state import Meshes, State, graded
from cldfem.observer.stepper import Nudge, Stepper
from cldfem.observer.transport import Transport, assemble
from cldfem.psd.spaces import dof_radii, function_from, space_on
from tests import histories

TABLE = [[10, 2.0], [14, 0.5], [20, 1.0]]


@pytest.mark.serial
@pytest.mark.parametrize("law", [0.7, TABLE, lambda t: 2 + np.sin(t)])
def test_distance_is_the_integral_of_the_rate(law):
    growth, times = GrowthLaw(law), [19.0, 10.0, 12.0, 15.5]
    expected = [quad(growth.rate, 12, t, points=[14] if t > 14 else None)[0] for t in times]
    assert growth.distance(12.0, times) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("sampling", ["uniform", "width"])
@pytest.mark.parametrize("shift", [0.0, 13.7, 60.0])
def test_a_shifted_density_gives_the_counts_of_the_chord_operator(comm, sampling, shift):
    kernel, edges = cldfem.Spheroid(3.0, sampling=sampling), np.geomspace(1, 700, 31)
    births, seeds = np.linspace(0, 60, 21), graded(10, 100, 25)
    nodes = np.append(10 - births[:0:-1], seeds)
    values = np.random.default_rng(0).uniform(size=len(nodes))
    V = space_on(comm, np.unique(np.clip(nodes + shift, 10, 100)))
    with cldfem.ChordOperator(V, kernel, edges) as K:
        expected = K.apply(function_from(V, np.interp(dof_radii(V), nodes + shift, values)))
    (response,) = assemble(comm, [kernel], graded(10, 100, 4000), edges, None)
    moved = Characteristics(Growth(births, births), births, seeds, None).at(np.full(2, shift))
    transport = Transport(response, moved, np.zeros(2, dtype=int), np.full(2, 0.5))
    z, (seen, matrices) = np.insert(values, 20, values[20]), transport.operators()
    close = pytest.approx(expected, abs=2e-5 * expected.max())
    assert transport.counts(z)[0] == close
    assert matrices[0] @ z[seen] == close


@pytest.mark.serial
@pytest.mark.parametrize("number", range(101, 107))
@pytest.mark.parametrize("as_field", [False, True])
def test_the_characteristics_carry_what_stepped_particles_do(number, as_field):
    run = histories.draw(number, frames=9)
    population, clock = run.populations[0], np.linspace(*run.times[[0, -1]], 513)
    shape = cldfem.Shape("a", run.kernels[0], population.speed) if as_field else run.shapes(True)[0]
    growth = Growth.of(shape, clock, run.radius)
    meshes = Meshes.create([growth], run.radius, 400, run.residence)
    births = meshes.births[0][::-1]
    speed = population.speed(births, run.radius[0])
    inflow = population.births(births) / np.where(speed > 1e-12, speed, np.inf)
    found = (
        meshes.follow(0, growth)
        .at(run.times)
        .density(np.append(inflow, population.seeds(meshes.seeds)), run.grid)
    )
    truth = run.densities[0] / run.scale
    assert np.abs(found - truth).sum(axis=1).max() < 0.02 * truth.sum(axis=1).max()


@pytest.mark.serial
@pytest.mark.parametrize("number", [103, 104, 105, 106])
def test_the_gradient_by_the_growth_is_that_of_differences(number):
    run, rng = histories.draw(number, frames=12), np.random.default_rng(0)
    settings = {"noise": "counts", "cells": 30, "chords": None, "residence_time": run.residence}
    model = Model(run.space(MPI.COMM_SELF), run.shapes(), run.edges, **settings)
    given = [Growth.of(s, np.linspace(*run.times[[0, -1]], 257), run.radius) for s in model.shapes]
    parameters = Parameters(model.shapes, given, run.radius, run.radius[1], False, 7, run.times)
    theta = parameters.constant(0.1) + rng.normal(0, 0.2, parameters.size)
    problem = model.least_squares(parameters.growths(theta), Pools.of(run.clean(), run.times))
    penalty = problem.first_penalty(problem.normal(operators(problem, parameters, theta)))
    profile = Profile(problem, parameters, penalty, 1.0)
    steps = 1e-6 * np.eye(len(theta))
    expected = np.array([profile(theta + h) - profile(theta - h) for h in steps]) / 4e-6
    assert profile.derivatives(theta)[0] == pytest.approx(expected, abs=2e-3 * abs(expected).max())


@pytest.mark.serial
def test_roughness_is_the_integral_that_it_claims():
    x = graded(1, 9, 400)
    # (d/dx + 1/2)^2 sin = cos - 3/4 sin
    expected = quad(lambda s: (np.cos(s) - 0.75 * np.sin(s)) ** 2, 1, 9)[0]
    assert np.sum((roughness([x], 2.0) @ np.sin(x))[2:] ** 2) == pytest.approx(expected, rel=0.01)


@pytest.mark.serial
def test_the_banded_penalty_is_the_dense_one():
    rng, rows = np.random.default_rng(0), roughness([graded(1, 9, 6), graded(2, 3, 2)], 2.0)
    penalty, z = Penalty(rows, *rng.uniform(size=(2, 10))), rng.normal(size=10)
    dense = rows.T @ (penalty.delta[:, None] * rows.toarray()) + np.diag(penalty.hold)
    assert penalty.added_to(np.eye(10)) == pytest.approx(dense + np.eye(10))
    assert (penalty.root().T @ penalty.root()).toarray() == pytest.approx(dense)
    assert (penalty(z), penalty.log_det()) == pytest.approx(
        (z @ dense @ z, np.linalg.slogdet(dense)[1])
    )


@pytest.mark.serial
def test_merging_and_pooling_lose_and_repeat_nothing():
    edges = np.append(np.arange(0, 100, 0.25), np.arange(100, 1025))
    used = (np.arange(1324) >= 7) & (np.arange(1324) < 1300)
    matrix = merge_channels(edges, used)
    assert matrix.shape[0] <= 160
    assert matrix.toarray().sum(axis=0).tolist() == used.tolist()
    assert (np.diff(matrix.toarray().argmax(axis=0)[used]) >= 0).all()
    times = np.sort(np.random.default_rng(0).uniform(0, 100, 5000))
    pools = Pools.of(times[:, None] ** [0, 1, 2], times).joined(200, times / 100, 4)
    assert len(pools) <= 200
    assert len(pools.times) <= 800
    assert pools.counts.sum(axis=0) == pytest.approx(np.sum(times[:, None] ** [0, 1, 2], axis=0))
    for power in range(3):  # exact for a parabola, where no point is held inside the batch
        sums = np.bincount(pools.pool, pools.weights * pools.times**power)
        assert sums[1:-1] == pytest.approx(pools.counts[1:-1, power], rel=1e-6)


def test_a_sweep_is_implicit_euler_forth_and_back(comm):
    rng = np.random.default_rng(1)
    with Stepper(comm, "test_", "test_") as stepper:
        for cells in (1, 6):  # with one cell, some ranks own nothing
            nodes, size = np.linspace(1, 2, cells + 1), 2 * cells + 2
            state = State(comm, Meshes(nodes, (nodes,), (nodes,), None))
            frames = [(rng.normal(size=(3, size)), rng.normal(size=3)) for _ in "abc"]
            expected = start = rng.normal(size=size)
            for H, y in frames + frames[::-1]:
                expected = np.linalg.solve(np.eye(size) + 5 * H.T @ H, expected + 5 * H.T @ y)
            vector = state.vector(start)
            nudges = [Nudge(state, H.T[state.owned], 5 * H.T[state.owned], y) for H, y in frames]
            stepper.sweep(vector, nudges)
            assert stepper.ts.getStepNumber() == len(frames)
            assert state.gather(vector) == pytest.approx(expected, rel=1e-10)
            for item in (vector, *nudges):
                item.destroy()


@pytest.mark.serial
def test_the_bounded_fit_is_scipys(comm, small):
    batch, counts = small
    model = Model(
        batch.space(comm), batch.shapes(), batch.edges, noise="counts", cells=40, chords=None
    )
    growths = [Growth.of(shape, batch.times, batch.radius) for shape in model.shapes]
    problem = model.least_squares(growths, Pools.of(counts, batch.times))
    blocks = problem.blocks([problem.meshes.follow(*pair) for pair in enumerate(growths)])
    calibration = problem.calibrate(blocks)
    state, _ = nearest_nonnegative(comm, calibration.hessian(), calibration.fit.z, "test_")
    ((block, rows, target),), penalty = problem.equations(blocks), calibration.fit.penalty
    data = rows.reshape(target.size, -1) @ np.eye(len(state))[block.columns]
    smooth = np.sqrt(penalty.delta)[:, None] * penalty.rows.toarray()
    matrix = np.vstack([data, smooth, np.diag(np.sqrt(penalty.hold))])
    norms = np.linalg.norm(matrix, axis=0)
    expected = nnls(matrix / norms, np.append(target, np.zeros(2 * len(state))), maxiter=5000)[0]
    assert (expected == 0).any()
    assert state == pytest.approx(expected / norms, abs=1e-7 * state.max())
