"""Each PETSc option works, is refused with its reason, or is named as having had no effect."""

import warnings

import pytest

import cldfem
from cldfem.estimation.likelihood import Counts
from tests import slurries
from tests.inversion.problems import problem

CASE = slurries.slurry(3, eta=2)  # bimodal, so that a solve takes several steps
L2 = {"method": "l2", "delta": 0.5}


def estimate(comm, options, **settings):
    with problem(comm, 2, cells=40, petsc_options=options, **settings) as tikhonov:
        return tikhonov.estimate(CASE.counts)


@pytest.mark.parametrize("settings", [{}, L2])
@pytest.mark.parametrize("kind", ["qn", "newtontr", "ksponly"])
@pytest.mark.serial
def test_other_methods_than_newtons_are_refused(comm, settings, kind):
    with pytest.raises(cldfem.InputError, match=f"-snes_type {kind} cannot solve this fit: its"):
        estimate(comm, {"snes_type": kind}, **settings)


@pytest.mark.parametrize("settings", [{}, L2])
@pytest.mark.parametrize("option", ["snes_rtol", "snes_stol", "snes_atol"])
@pytest.mark.serial
def test_a_loose_tolerance_stops_early_and_is_marked(comm, settings, option):
    tight, loose = (estimate(comm, options, **settings) for options in ({}, {option: 0.9}))
    assert loose.iterations < tight.iterations
    assert "unsettled" in loose.warnings and "unsettled" not in tight.warnings


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        (
            {},
            {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 1, "ksp_norm_type": "none"},
        ),
        ({}, {"snes_linesearch_type": "basic", "snes_linesearch_damping": 1e-4}),
        ({}, {"snes_convergence_test": "skip", "snes_max_it": 1}),
        ({}, {"snes_max_funcs": 2}),
        (L2, {"pc_type": "jacobi"}),
        (L2 | {"nonnegative": False}, {"pc_type": "jacobi"}),
        ({"method": "smooth"}, {"tao_gatol": 1e3}),
        ({"method": "smooth"}, {"tao_type": "lmvm"}),
    ],
)
@pytest.mark.serial
def test_no_option_gives_a_wrong_size_unmarked(comm, settings, options):
    right = estimate(comm, {}, **settings).sizes["dv50"]
    try:
        result = estimate(comm, options, **settings)
    except cldfem.CldfemError:
        return
    assert "unsettled" in result.warnings or result.sizes["dv50"] == pytest.approx(right, rel=0.01)


def test_an_unknown_value_is_refused_with_the_option(comm):
    with pytest.raises(cldfem.SolverError, match=r"with -pc_type nonesuch: .*nonesuch"):
        estimate(comm, {"pc_type": "nonesuch"})


@pytest.mark.parametrize(
    ("settings", "unread"), [({}, ["snes_rtl", "tao_max_it"]), (L2, ["snes_rtl", "tao_max_it"])]
)
def test_unread_options_are_named_once(comm, settings, unread):
    options = {"snes_max_it": 99, "snes_rtl": 1e-3, "tao_max_it": 5, "ksp_type": "preonly"}
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        problem(comm, 2, cells=20, petsc_options=options, **settings) as tikhonov,
    ):
        tikhonov.estimate(CASE.counts)
        tikhonov.estimate(CASE.counts)
    named = [str(w.message).split()[5] for w in caught if w.category is cldfem.CldfemWarning]
    assert named == [f"-{name}," for name in unread]


def test_an_error_in_a_callback_comes_out_as_itself(comm, monkeypatch):
    monkeypatch.setattr(Counts, "slope", lambda self, mean: {}["in the callback"])
    with pytest.raises(KeyError, match="in the callback"):
        estimate(comm, {})
