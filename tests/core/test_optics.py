"""The optics in the chord operator, against the same laws drawn chord by chord; and probe.toml."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI

import cldfem
from cldfem.io.probe import format_probe
from cldfem.kernels.optics import Calibration, Sample, fingerprint
from cldfem.probe.trust import allow_for_calibration
from tests import solids

EDGES = np.geomspace(1, 150, 31)
OPTICS = cldfem.Optics(
    depth=100, graze=8, split_share=0.5, split_length=30, pieces=3, piece_gap=1, piece_share=0.8,
    missed=4, joined_share=0.1, stretch=0.9, blur=0.05, beam=5, beam_power=2, beam_scatter=1,
    threshold=7,
)  # fmt: skip


def density(r):
    return np.exp(-(((r - 35) / 15) ** 2))


def counts(comm, optics, unit=1.0, **more):
    V = cldfem.radius_space(comm, 5 * unit, 80 * unit, cells=30, element=("Lagrange", 2))
    psd = fem.Function(V)
    psd.interpolate(lambda x: density(x[0] / unit))
    with cldfem.ChordOperator(
        V, solids.kernel("box 1 1 2"), EDGES * unit, optics=optics, **more
    ) as K:
        return K.apply(psd) / unit**2


@pytest.mark.serial
def test_against_the_laws_drawn_chord_by_chord():
    rng, radius, number = np.random.default_rng(0), np.linspace(5, 80, 2000), 400_000
    size = radius * solids.diameter("box 1 1 2")
    met = density(radius) * (1 + 8 / (size + 8)) * (1 + size / 100)
    lengths, _ = solids.slurry_chords(rng, radius, met, "box 1 1 2", number)

    def chance(p):
        return rng.uniform(size=np.shape(p)) < p

    cut = chance(0.5 * (1 - 0.5 ** (lengths / 30)))
    parts = (rng.dirichlet([1, 1, 1], cut.sum()) * lengths[cut, None]).ravel() - 1
    lengths = np.append(lengths[~cut], parts[chance(0.8 * (parts > 0))])
    lengths = 0.9 * lengths[chance(1 - 0.5 ** ((lengths / 4) ** 2))]
    joined = chance(np.full(len(lengths), 0.1))
    lengths *= np.where(joined, 1.5, 1)
    scatter = np.hypot(np.hypot(0.05, 0.25 * joined) * lengths, 1) / np.hypot(lengths, 5)
    lengths = np.hypot(lengths, 5) * rng.lognormal(0, scatter)
    drawn = np.histogram(lengths[chance(1 / (1 + (7 / lengths) ** 4))], EDGES)[0]
    rate = (met * 4 * radius).mean() * 75  # the mean width of this box is 4 r
    expected = counts(MPI.COMM_SELF, OPTICS) * number / rate
    assert (np.abs(drawn - expected) < 4 * np.sqrt(expected + 1) + 0.005 * expected).all()


def test_ideal_optics_change_nothing_and_a_sharp_beam_shifts_the_edges(comm):
    plain = counts(comm, None)
    np.testing.assert_allclose(counts(comm, cldfem.Optics()), plain, rtol=1e-7)
    V = cldfem.radius_space(comm, 5, 80, cells=20)
    kernel, psd = solids.kernel("spheroid 2"), fem.Function(V)
    psd.x.array[:] = 1
    with (
        cldfem.ChordOperator(V, kernel, EDGES) as K,
        cldfem.ChordOperator(
            V, kernel, 2 * EDGES + 3, optics=cldfem.Optics(stretch=2, beam=3)
        ) as B,
    ):
        np.testing.assert_allclose(B.apply(psd), K.apply(psd), rtol=1e-7)


def test_any_ranks_any_unit_and_the_cumulative_form(comm):
    alone = counts(MPI.COMM_SELF, OPTICS)
    np.testing.assert_allclose(counts(comm, OPTICS), alone, rtol=1e-9, atol=1e-9)
    summed = counts(comm, OPTICS, cumulative=True)
    np.testing.assert_allclose(summed, np.cumsum(alone), rtol=1e-9, atol=1e-9)
    lengths = {name: 1e-6 * getattr(OPTICS, name) for name in cldfem.kernels.optics.LENGTHS}
    in_metres = counts(comm, replace(OPTICS, **lengths), 1e-6)
    np.testing.assert_allclose(in_metres, alone, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("cumulative", [False, True])
def test_the_adjoint_has_the_optics(comm, cumulative):
    V = cldfem.radius_space(comm, 5, 80, cells=12, element=("DG", 1))
    kernel = solids.kernel("spheroid 0.5")
    with cldfem.ChordOperator(V, kernel, EDGES, optics=OPTICS, cumulative=cumulative) as K:
        x, y = K.matrix.createVecs()
        x.setRandom(), y.setRandom()
        weighted = y.copy()
        weighted.array[:] *= K.channel_weights[slice(*y.getOwnershipRange())]
        assert (K.mass * x).dot(K.adjoint * y) == pytest.approx((K.matrix * x).dot(weighted))


def calibrated(*errors, chords=None):
    samples = tuple(
        Sample(
            'a "b"\n\x7fµ',
            (40.0, 50.0, 60.0),
            (20.0, 30.0, 40.0),
            () if e is None else (40.0, 50 * e, 60.0),
        )
        for e in errors
    )
    shares = tuple(fingerprint(solids.kernel("box 1 1 2")).tolist())
    return replace(OPTICS, calibration=Calibration("box", shares, (40.0, 200.0), samples, chords))


@pytest.mark.serial
def test_later_results_allow_for_the_held_out_error():
    def judge(optics, habit="box 4 2 2", sampling="width", dv50=100, span=1.1):
        sizes = {"dv10": dv50 / span, "dv50": dv50, "dv90": dv50 * span}
        bounds = {"dv50": (dv50, dv50), "dv90": (np.nan, np.nan)}
        wider, doubts = allow_for_calibration(optics, solids.kernel(habit, sampling), sizes, bounds)
        assert np.isnan(wider["dv90"]).all()
        return np.log(wider["dv50"][1] / dv50), doubts

    three = calibrated(*np.exp([0.02, -0.02, 0.02]))
    assert judge(None) == judge(OPTICS) == (0, ())
    assert judge(three) == (pytest.approx(3.182 * 0.02, rel=1e-3), ())
    assert judge(three, span=2)[0] > 0.12
    assert judge(three, dv50=30)[1] == judge(three, dv50=250)[1] == ("outside_calibration",)
    assert judge(three, "box 1 1 3")[1] == judge(three, sampling="uniform")[1] == ("other_habit",)
    assert judge(calibrated(None)) == (pytest.approx(np.log(5 / 3)), ("unchecked_probe",))


@pytest.mark.serial
@pytest.mark.parametrize("optics", [cldfem.Optics(), calibrated(1.1, None, chords=(5.0, 90.0))])
def test_probe_file_round_trip(optics, tmp_path):
    (tmp_path / "probe.toml").write_text(format_probe(optics), encoding="utf-8")
    assert cldfem.read_probe(tmp_path / "probe.toml") == cldfem.read_probe(tmp_path) == optics


@pytest.mark.serial
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 2\nnew = 1", "version 2.*update cldfem"),
        ("format_version = 1", "", "no format_version"),
        ("beam_um", "beam", "did you mean beam_um"),
        ("beam_um = 5.0", "beam_um = -5", "beam must be a length"),
        ("beam_um = 5.0", "beam_um = inf", "beam must be a length"),
        ("blur = 0.05", 'blur = "0.05"', "blur must be from 0 to 1"),
        ("[40.0, 200.0]", "[200.0, 40.0]", "size_range_um must be"),
        ("[40.0, 50.0, 60.0]", "[40.0, 0, 60.0]", "reference_um must be a list of 3 sizes"),
        ("[optics]", "[optics]" + " " * 2**20, "past the limit"),
    ],
    ids=range(9),
)
def test_refuses_a_probe_file(old, new, message, tmp_path):
    text = format_probe(calibrated(1.1)).replace(old, new)
    (tmp_path / "probe.toml").write_text(text, encoding="utf-8")
    with pytest.raises(cldfem.InputError, match=f"probe.toml.*{message}"):
        cldfem.read_probe(tmp_path / "probe.toml")
