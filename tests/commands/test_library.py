"""``cldfem.invert`` and ``cldfem.forward`` on any ranks."""

import base64
from xml.etree import ElementTree

import numpy as np
import pytest
from mpi4py import MPI
from scipy import stats

import cldfem
from cldfem.psd.statistics import table_undersize
from cldfem.runs import invert_series, rounds
from tests import raycast, slurries, solids
from tests.commands.tables import assert_same_tables
from tests.slurries import EDGES, RADIUS

KERNEL = cldfem.Spheroid(2, sampling="width")
DENSITY = slurries.log_normal(30, 0.3)
BY_NUMBER = stats.lognorm(0.3, scale=60 * 2 ** (1 / 3))
BY_VOLUME = stats.lognorm(0.3, scale=BY_NUMBER.median() * np.exp(3 * 0.3**2))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    counts = [raycast.slurry_counts(rng, RADIUS, DENSITY, 2, EDGES) for _ in range(5)]
    return cldfem.Measurement(EDGES, [*counts[:2], -counts[0], *counts[2:]], 10.0 * np.arange(6))


def test_every_rank_has_the_tables_of_one_rank_and_of_the_folder(data, comm, shared_tmp):
    series = cldfem.invert(data, KERNEL, comm=comm, classes=True)
    assert_same_tables(cldfem.invert(data, KERNEL, comm=MPI.COMM_SELF, classes=True), series)
    series.write(shared_tmp, plot=False, paraview=True)
    stored = cldfem.read_results(shared_tmp)
    np.testing.assert_equal(dict(series.tables), stored.tables)
    assert series["summary"]["status"][2] == "bad_frame" and "bad_frame (frame 2)" in str(series)
    assert np.nanmax(np.abs(series["summary"]["dv50_um"] / BY_VOLUME.median() - 1)) < 0.02
    assert series["classes"]["volume_fraction"].reshape(5, 100).sum(1) == pytest.approx(1)
    arrays = {a.get("Name"): a.text for a in ElementTree.parse(shared_tmp / "psd.vtr").iter()}
    for name in ("number_density", "volume_density"):
        grid = np.frombuffer(base64.b64decode(arrays[name])[8:]).reshape(6, -1)
        np.testing.assert_allclose(np.delete(grid, 2, 0).ravel(), series["psd"][name], rtol=1e-11)
    comm.Barrier()


@pytest.mark.serial
def test_sieve_fractions_against_the_log_normal(data):
    series = cldfem.invert(data.part(slice(1)), KERNEL, classes=[np.inf, 125, 90, 63, 0])
    edges, classes = np.array([0, 63, 90, 125, np.inf]), series["classes"]
    assert list(classes) == [
        *("frame", "lower_um", "upper_um"),
        *("volume_fraction", "number_fraction", "volume_undersize"),
    ]
    np.testing.assert_array_equal(classes["upper_um"], edges[1:])
    np.testing.assert_allclose(classes["volume_undersize"], BY_VOLUME.cdf(edges[1:]), atol=0.02)
    np.testing.assert_allclose(classes["volume_fraction"], np.diff(BY_VOLUME.cdf(edges)), atol=0.02)
    np.testing.assert_allclose(classes["number_fraction"], np.diff(BY_NUMBER.cdf(edges)), atol=0.03)
    assert not series.advice
    partial = cldfem.invert(data.part(slice(1)), KERNEL, classes=[63, 90])
    assert f"{1 - classes['volume_fraction'][1]:.0%} of the volume lies outside" in str(partial)
    panel = next(ax for ax in series.plot().axes if "each class" in ax.get_title(loc="left"))
    heights = [bar.get_height() for bar in panel.patches]
    np.testing.assert_allclose(heights, 100 * classes["volume_fraction"])


def test_undersize_is_exact_for_a_linear_density():
    radius, cuts = np.array([1.0, 1.5, 3, 4]), np.array([0, 1.2, 3, 3.9, np.inf])
    expected = (np.clip(cuts, 1, 4) ** 5 - 1) / (4**5 - 1)
    np.testing.assert_allclose(table_undersize(radius, radius, 3, cuts), expected, atol=1e-14)


@pytest.mark.serial
def test_a_background_on_other_channels_is_added_to_the_model(data):
    rng, fine = np.random.default_rng(1), np.geomspace(0.5, 2000, 301)
    film = stats.lognorm(0.3, scale=300)
    clear = cldfem.Measurement(fine, rng.poisson(600 * np.diff(film.cdf(fine)), (40, 300)))
    fouled = cldfem.Measurement(EDGES, data.counts[0] + rng.poisson(600 * np.diff(film.cdf(EDGES))))
    without, known = (cldfem.invert(fouled, KERNEL, background=each) for each in (None, clear))
    assert without["summary"]["dv90_um"] > 1.5 * BY_VOLUME.ppf(0.9)
    assert known["summary"]["dv50_um"] == pytest.approx(BY_VOLUME.median(), rel=0.03)
    np.testing.assert_array_equal(known["fit"]["measured"], fouled.counts[0])


@pytest.mark.serial
def test_a_box_in_metres_has_its_length_and_width():
    rng = np.random.default_rng(2)
    counts = solids.slurry_counts(rng, RADIUS, slurries.log_normal(15, 0.3), "box 1 1 4", EDGES)
    data = cldfem.Measurement(1e-6 * EDGES, counts)
    summary = cldfem.invert(data, cldfem.Box(1, 1, 4, sampling="width"))["summary"]
    width = 30e-6 * np.exp(3 * 0.3**2)
    assert summary["width50_um"] == pytest.approx(width, rel=0.03)
    assert summary["length50_um"] == pytest.approx(4 * width, rel=0.03)


def test_forward_adds_the_beam_to_each_chord(comm):
    edges, sphere = np.linspace(0, 200, 201), cldfem.Spheroid(1, sampling="uniform")
    psd = ([49.99, 50.01], [1, 1])
    for beam in (0, 6):
        optics = cldfem.Optics(beam=beam) if beam else None
        counts = cldfem.forward(psd, sphere, edges, optics=optics, comm=comm)["cld"]["counts"]
        mean = counts @ (edges[1:] - 0.5) / 20000
        assert mean == pytest.approx(np.pi / 4 * 100 + beam, abs=0.3)


def test_an_interrupted_call_resumes_and_solves_a_damaged_batch_again(
    data, comm, shared_tmp, monkeypatch
):
    for name in ("_FIRST_ROUND", "_SHORTEST_ROUND", "_LONGEST_ROUND", "_WORTH_SAVING"):
        monkeypatch.setattr(rounds, name, -1)
    seen = []

    def progress(done, total, what):
        seen.append(done)
        if done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cldfem.invert(data, KERNEL, comm=comm, checkpoint=shared_tmp, progress=progress)
    if comm.rank == 0:
        next(shared_tmp.glob("*/from-3.npz")).write_bytes(b"cut short")
    seen.clear()
    series = cldfem.invert(
        data, KERNEL, comm=comm, checkpoint=shared_tmp, progress=lambda done, *_: seen.append(done)
    )
    assert seen == [6]
    assert_same_tables(cldfem.invert(data, KERNEL, comm=comm), series)
    series.write(shared_tmp, plot=False)
    assert not list(shared_tmp.glob(".*"))
    comm.Barrier()


@pytest.mark.serial
def test_a_long_series_is_thinned_for_the_picture_and_keeps_its_last_row(data, monkeypatch):
    monkeypatch.setattr(invert_series, "_MOST_DRAWN", 10)
    series = cldfem.invert(cldfem.Measurement(EDGES, np.tile(data.counts[0], (24, 1))), KERNEL)
    assert "one in 4" in series.plot().texts[1].get_text()
    assert [line.split()[0] for line in str(series).splitlines()[6:9]] == ["20", "23", "These"]


def test_an_option_is_named_if_no_rank_read_it(data, comm):
    options = {"snes_max_it": 200, "snes_max_itt": 1}
    with pytest.warns(cldfem.CldfemWarning) as caught:
        cldfem.invert(data.part(slice(1)), KERNEL, comm=comm, petsc_options=options)
    assert [str(warning.message) for warning in caught] == [
        "no solver read the option -snes_max_itt, so it had no effect"
    ]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"solid_concentration": 0.05, "solid_density": 1.3, "solvent_mass": 2}, "give 1300"),
        ({"solid_concentration": [[99, 1]], "solid_density": 1e3, "solvent_mass": 2}, "none of"),
        ({"solid_concentration": [[0, -1]], "solid_density": 1e3, "solvent_mass": 2}, "negative"),
        ({"solid_density": 1300}, "solvent_mass"),
        ({"classes": [63, 63]}, "different edges"),
        ({"classes": 100}, "different edges"),
        ({"radius": (9, 3)}, "MIN < MAX"),
        ({"method": "l1"}, "method"),
    ],
)
def test_refusals_reach_every_rank(data, comm, keywords, message):
    with pytest.raises(cldfem.InputError, match=message):
        cldfem.invert(data, KERNEL, comm=comm, **keywords)


def test_a_series_of_bad_frames_is_flagged_and_not_raised(data, comm):
    series = cldfem.invert(data.part(slice(2, 3)), KERNEL, comm=comm)
    assert series["summary"]["status"].tolist() == ["bad_frame"] and not len(series["psd"]["frame"])
    assert "is negative" in str(series)
