"""Calibration on a simulated probe whose laws the optics do not have."""

from functools import cache

import numpy as np
import pytest
from mpi4py import MPI

import cldfem
from cldfem.inversion.calibration import OpticsMisfit
from cldfem.inversion.reference import ChordTable
from cldfem.runs.calibrate_samples import prepare
from tests import launch, probes, solids
from tests.slurries import EDGES

HABIT = "spheroid 2"
KERNEL = solids.kernel(HABIT)


@cache
def samples():
    return probes.sieve_samples(np.random.default_rng(1), probes.rough, HABIT)


def calibrate(pairs, **more):
    return cldfem.calibrate(pairs, KERNEL, **{"comm": MPI.COMM_SELF, "progress": False} | more)


@cache
def calibrated():
    return calibrate(samples())


def invert(volumes, optics, kernel=KERNEL):
    rng = np.random.default_rng(2)
    data = cldfem.Measurement(EDGES, [probes.counts(rng, probes.rough, v, HABIT) for v in volumes])
    return cldfem.invert(data, kernel, optics=optics, comm=MPI.COMM_SELF)["summary"]


@pytest.mark.serial
def test_sizes_other_powders_and_flags_what_it_does_not_cover():
    result = calibrated()
    table = result["calibration"]
    np.testing.assert_allclose(table["reference_dv50_um"], np.sqrt(np.prod(probes.SIEVES, 1)), 1e-3)
    assert np.abs(table["held_out_error"]).max() < 0.1 and not result.advice
    true = np.array([probes.dv50(volume) for volume in probes.POWDERS.values()])
    found, plain = (invert(probes.POWDERS.values(), optics) for optics in (result.optics, None))
    error = np.abs(found["dv50_um"] / true - 1)
    assert error.mean() < 0.05 < np.abs(plain["dv50_um"] / true - 1).mean() and error.max() < 0.1
    assert ((found["dv50_um_lo"] < true) & (true < found["dv50_um_hi"])).all()
    assert not any("calibration" in status or "habit" in status for status in found["status"])
    status = invert([probes.log_normal(20, 0.2)], result.optics, solids.kernel("spheroid 1"))[
        "status"
    ]
    assert {"outside_calibration", "other_habit"} <= set(status[0].split(";"))


@pytest.mark.serial
def test_a_held_out_size_owes_nothing_to_its_sample():
    without = calibrate(samples()[1:]).optics
    found = cldfem.invert(samples()[0][0], KERNEL, optics=without, comm=MPI.COMM_SELF)["summary"]
    held = calibrated()["calibration"]["held_out_dv50_um"][0]
    assert found["dv50_um"][0] == pytest.approx(held, rel=5e-3)
    assert held != pytest.approx(calibrated()["calibration"]["calibrated_dv50_um"][0], rel=5e-3)


@pytest.mark.serial
@pytest.mark.parametrize("noise", ["counts", "gaussian"])
def test_the_gradient_is_that_of_the_objective(noise):
    known = prepare(samples()[:2], KERNEL, noise, (3, 500), np.full(100, 20.0))
    problem = OpticsMisfit(ChordTable(MPI.COMM_SELF, KERNEL, known), known)
    x, direction = np.random.default_rng(0).normal(size=(2, problem.size)) / 3
    change = problem.value(x + 1e-4 * direction) - problem.value(x - 1e-4 * direction)
    assert problem.derivatives(x)[0] @ direction == pytest.approx(change / 2e-4, rel=1e-4)


@pytest.mark.serial
def test_one_powder_leaves_later_results_in_doubt():
    result = calibrate([samples()[1]] * 2, chords=(10, 1000))
    assert np.isnan(result["calibration"]["held_out_dv50_um"]).all()
    assert "nothing could be held out" in result.advice[0]
    found = invert([probes.log_normal(105, 0.2)], result.optics)
    assert "unchecked_probe" in found["status"][0] and found["chord_min_um"][0] >= 10 - 1e-9
    assert found["dv50_um_hi"][0] >= 1.3 * found["dv50_um"][0]


@pytest.mark.serial
def test_background_bad_frames_and_specks_do_not_become_optics():
    data, psd = samples()[2]
    clear = 150 * np.exp(-(np.log(EDGES[1:] / 20) ** 2))
    speck = 400 * np.exp(-((np.log(EDGES[1:] / 4) / 0.08) ** 2))
    frames = [data.counts[0] / 2 + clear + speck] * 2 + [np.full(100, np.nan)]
    with pytest.warns(cldfem.CldfemWarning, match="sample dirty: bad frames are left out, 1 in"):
        dirty = calibrate({"dirty": (cldfem.Measurement(EDGES, frames), psd)}, background=clear)
    assert not dirty["fit"]["used"][np.argmax(speck)] and "speck" in dirty.advice[-1]
    volumes = [probes.log_normal(200, 0.2)]
    one, other = (invert(volumes, r.optics)["dv50_um"] for r in (dirty, calibrate([(data, psd)])))
    assert one == pytest.approx(other, rel=0.015)


@pytest.mark.serial
def test_a_psd_of_another_powder_is_noticed_and_noise_is_not():
    data, (radius, density) = samples()[1]
    broad = np.geomspace(10, 80, 20)
    assert "no optics turn" in calibrate([(data, (broad * 3, broad**-4))]).advice[-1]
    few = cldfem.Measurement(EDGES, np.random.default_rng(0).poisson(data.counts / 200))
    result = calibrate([(few, (radius, density))])
    assert result["calibration"]["misfit"][0] > 0.15 and len(result.advice) == 1


def test_the_same_on_any_ranks_and_after_a_stop(comm, shared_tmp):
    def stop(done, total, what):
        if done:
            raise KeyboardInterrupt

    pairs, begun = samples()[:2], []
    if comm.size < 3:
        with pytest.raises(KeyboardInterrupt):
            calibrate(pairs, comm=comm, checkpoint=shared_tmp, progress=stop)
    result = calibrate(
        pairs, comm=comm, checkpoint=shared_tmp, progress=lambda n, *_: begun.append(n)
    )
    assert begun[0] == comm.size % 3
    assert result.optics == comm.bcast(calibrate(pairs).optics if comm.rank == 0 else None)


def test_refusals_name_the_sample_on_every_rank(comm):
    data, (radius, density) = samples()[0]
    for pairs, message in [
        (None, "must be pairs"),
        ([], "1 to 50 samples"),
        ([(data, (radius, density))] * 51, "1 to 50 samples"),
        ([data], "sample 1: it must be a pair"),
        ({"mm": (data, (radius / 1000, density))}, "sample mm: .*check the units"),
        ([(data, (radius, [density] * 2))], "holds 2 PSDs"),
        ([(cldfem.Measurement(EDGES, [np.full(100, np.nan)]), (radius, density))], "no frame"),
    ]:
        with pytest.raises(cldfem.InputError, match=message):
            calibrate(pairs, comm=comm)
    with pytest.raises(cldfem.SolverError, match=r"optics did not converge.*MAXITS"):
        calibrate(samples()[:1], comm=comm, petsc_options={"tao_max_it": 1})


@pytest.mark.serial
def test_the_command_with_a_sieve_analysis(tmp_path):
    data, _ = samples()[1]
    cldfem.write_cld(tmp_path / "=a$.csv", EDGES, data.counts)
    (tmp_path / "cut.csv").write_text("lower_um,upper_um,volume_fraction\n90,125,1\n")
    words = ["--sample", "=a$.csv", "cut.csv", "--habit", "spheroid", "2", "--out", "probe"]
    done = launch.run_cli("calibrate", *words, cwd=tmp_path)
    assert done.returncode == 0 and "nothing could be held out" in done.stderr, done.stderr
    head, row = (tmp_path / "probe/calibration.csv").read_text().splitlines()
    assert head.startswith(
        "sample,reference_dv50_um,uncalibrated_dv50_um,held_out_dv50_um,square_weighted_median_um"
    )
    assert row.startswith("'=a$.csv,10") and (tmp_path / "probe/report.png").exists()
    assert cldfem.read_probe(tmp_path / "probe/probe.toml").calibration.samples[0].name == "=a$.csv"
