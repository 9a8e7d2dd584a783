"""The observers' building blocks, each against something that shares no code with it."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import nnls

import cldfem
from cldfem.balance.growth import GrowthLaw
from cldfem.observer.bounded import nearest_nonnegative
from cldfem.observer.domain import Domain, graded, roughness
from cldfem.observer.frames import Block, merge_channels, pool_frames
from cldfem.observer.layout import Layout
from cldfem.observer.model import BatchModel
from cldfem.observer.response import Response
from cldfem.observer.sweep import Nudge, Stepper
from cldfem.psd.spaces import dof_radii, function_from, space_on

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
    nodes = np.append(np.linspace(-50, 10, 21)[:-1], graded(10, 100, 25))
    values = np.random.default_rng(0).uniform(size=len(nodes))
    V = space_on(comm, np.unique(np.clip(nodes + shift, 10, 100)))
    with cldfem.ChordOperator(V, kernel, edges) as K:
        expected = K.apply(function_from(V, np.interp(dof_radii(V), nodes + shift, values)))
    response = Response.assemble(comm, kernel, graded(10, 100, 200), edges)
    seen, matrix = response.matrix(nodes, np.array([shift, shift]))
    close = pytest.approx(expected, abs=2e-5 * expected.max())
    assert response.counts(nodes, values, np.array([shift]))[0] == close
    assert matrix @ values[seen] / 2 == close


@pytest.mark.serial
def test_roughness_is_the_integral_that_it_claims():
    x = graded(1, 9, 400)
    # (d/dx + 1/2)^2 sin = cos - 3/4 sin
    expected = quad(lambda s: (np.cos(s) - 0.75 * np.sin(s)) ** 2, 1, 9)[0]
    assert np.sum((roughness([x], 2.0) @ np.sin(x))[2:] ** 2) == pytest.approx(expected, rel=0.01)


@pytest.mark.serial
def test_merging_and_pooling_lose_and_repeat_nothing():
    edges = np.append(np.arange(0, 100, 0.25), np.arange(100, 1025))
    merged, matrix = merge_channels(edges, slice(7, 1300))
    assert len(merged) <= 161
    assert matrix @ np.diff(edges) == pytest.approx(np.diff(merged))
    assert merged[[0, -1]].tolist() == edges[[7, 1300]].tolist()
    times = np.sort(np.random.default_rng(0).uniform(0, 100, 5000))
    shape = cldfem.Shape("a", cldfem.Spheroid(1.0, sampling="width"), 0.5)
    usable = np.arange(5000) % 7 > 0
    pools = pool_frames(Domain.create([shape], times, (1.0, 100.0), 50), usable)
    assert len(pools) <= 200
    assert np.concatenate(pools).tolist() == np.flatnonzero(usable).tolist()


@pytest.mark.parametrize("cells", [1, 6])  # with one cell, some ranks own nothing
def test_a_sweep_is_implicit_euler_forth_and_back(comm, cells):
    rng, size = np.random.default_rng(1), cells + 1
    layout = Layout(comm, [np.linspace(-1, 1, size)])
    blocks = [
        Block([slice(0, size)], rng.normal(size=(3, size)), rng.normal(size=3)) for _ in "abc"
    ]
    expected = start = rng.normal(size=size)
    for block in blocks + blocks[::-1]:
        H = block.matrix
        expected = np.linalg.solve(np.eye(size) + 5 * H.T @ H, expected + 5 * H.T @ block.target)
    state = layout.vector(start)
    with Stepper(layout, "test_", "test_") as stepper:
        stepper.sweep(state, [Nudge(b, layout, 5 * b.matrix.T[layout.owned]) for b in blocks])
        assert stepper.ts.getStepNumber() == len(blocks)
    assert layout.gather(state) == pytest.approx(expected, rel=1e-10)
    state.destroy()


@pytest.mark.serial
def test_the_bounded_fit_is_scipys(comm, small):
    batch, counts = small
    domain = Domain.create(batch.shapes(), batch.times, batch.radius, 40)
    model = BatchModel(comm, batch.shapes(), domain, batch.edges, "counts")
    fit = model.calibrate(model.pool(counts, np.ones(5, dtype=bool), slice(0, 40)), domain)
    layout = Layout(comm, domain.nodes)
    state, _ = nearest_nonnegative(layout, fit.precision(), fit.pilot.state, "test_")
    blocks = fit.blocks + fit.pilot.penalty.blocks()
    matrix = np.vstack([block.matrix @ np.eye(domain.size)[block.columns] for block in blocks])
    norms = np.linalg.norm(matrix, axis=0)
    expected = nnls(matrix / norms, np.concatenate([b.target for b in blocks]), maxiter=5000)[0]
    assert (expected == 0).any()
    assert state == pytest.approx(expected / norms, abs=1e-7 * state.max())
