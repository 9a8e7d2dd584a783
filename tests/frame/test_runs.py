"""How a run starts and ends, in real processes."""

import os
import shutil
import signal
import sys

import pytest

from cldfem import __version__
from cldfem.cli.launcher import mpi_library
from tests import launch

pytestmark = pytest.mark.serial

TRIAL = [sys.executable, "-m", "tests.frame.trial", "trial"]
INVERT = ["invert", launch.ROOT / "cldfem/samples/slurry.csv", "--eta", "2"]
EACH_STATUS = ["sh", "-c", '"$@"; echo "status $?"', "sh"]


def run(argv, **how):
    return launch.finish(launch.start(argv, **how), timeout=60)


@pytest.mark.parametrize("args", [["--help"], ["--version"], ["invert", "x.csv", "--eta", "0"]])
def test_help_and_refusals_load_no_numerics(args):
    log = launch.run_cli(*args, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    imported = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "argparse" in imported
    assert not imported & {"dolfinx", "petsc4py", "mpi4py", "numpy", "matplotlib"}


def test_version_and_refusal_are_printed_once():
    assert launch.run_cli("--version", ranks=3).stdout == f"cldfem {__version__}\n"
    result = launch.run_cli("invert", "x.csv", "--eta", "-1e-3", ranks=3)
    assert result.returncode == 2
    assert len(result.stderr.splitlines()) == 1
    assert "--eta" in result.stderr


def test_options_threads_and_warnings():
    env = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"])
    env["PETSC_OPTIONS"] = "-ksp_rtol 0.1 -pc_type lu"
    options = ["-ksp_rtol", "1e-3", "-snes_max_it", "-1", "-ksp_monitor", "-log_view", "-odd_one"]
    result = run([*TRIAL, "settings", *options], ranks=2, env=env)
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines()[:3] == [
        "options [('ksp_monitor', None), ('ksp_rtol', '1e-3'), ('pc_type', 'lu'), "
        "('snes_max_it', '-1')]",
        "left in PETSc: False",
        "threads 1 1",
    ]
    assert result.stdout.count("PETSc Performance Summary") == 1
    unread = ["ksp_monitor", "ksp_rtol", "odd_one", "pc_type", "snes_max_it"]
    assert [line.removeprefix("cldfem: warning: ") for line in result.stderr.splitlines()] == [
        "Everyone doubts this.",
        *(f"no solver read the option -{name}, so it had no effect" for name in unread),
        "The last rank doubts that.",
    ]


def test_lone_process_in_a_slurm_job_runs_quietly_with_the_users_threads(tmp_path):
    slurm = {"SLURM_JOB_ID": 1, "SLURM_NTASKS": 8, "SLURM_PROCID": 0, "SLURM_NODELIST": "localhost"}
    slurm |= {"SLURM_JOBID": 1, "SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": 1}
    threads = {"OMP_NUM_THREADS": 2, "OPENBLAS_NUM_THREADS": None}
    # An empty cache makes the form compiler run, and with it its log.
    result = run([*TRIAL, "settings"], env=slurm | threads | {"XDG_CACHE_HOME": tmp_path})
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines()[2:] == ["threads 2 None"]
    assert len(result.stderr.splitlines()) == 2


@pytest.mark.parametrize(("scene", "cause"), [("refuse", "line 7"), ("petsc", "nonesuch")])
def test_failure_gives_one_line_and_fails_every_rank(scene, cause):
    result = run([*EACH_STATUS, *TRIAL, scene], ranks=2)
    assert result.stdout.count("status 1") == 2
    (line,) = result.stderr.splitlines()
    assert line.startswith("cldfem: error: ")
    assert cause in line


def test_bug_on_some_ranks_ends_the_job():
    result = run([*TRIAL, "bug"], ranks=3)
    assert result.returncode != 0
    assert result.stderr.count("KeyError: 'only on some ranks'") == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_stops_the_run_after_clearing_up(number):
    process = launch.start([*TRIAL, "wait"])
    assert process.stdout.readline() == "waiting\n"
    process.send_signal(number)
    result = launch.finish(process, timeout=30)
    assert (result.returncode, result.stdout) == (128 + number, "cleared up\n")
    assert result.stderr == f"cldfem: error: stopped by {number.name}\n"


def test_without_dolfinx_it_says_how_to_get_it(tmp_path):
    bare = [sys.executable, "-S", "-m", "cldfem", *INVERT]
    result = run(bare, cwd=tmp_path, env={"PYTHONPATH": launch.ROOT})
    assert result.returncode == 1
    assert "make install" in result.stderr
    assert "Traceback" not in result.stderr


def assert_wrong_launcher(result, folder):
    assert result.returncode != 0
    assert result.stderr.count("cldfem: error: wrong launcher") == 1
    assert not list(folder.iterdir())


def test_processes_that_mpi_did_not_join_write_nothing(tmp_path):
    result = launch.run_cli(*INVERT, cwd=tmp_path, env={"PMI_RANK": 0, "PMI_SIZE": 4})
    assert_wrong_launcher(result, tmp_path)


def test_processes_can_be_declared_independent():
    result = run([*TRIAL, "bug"], ranks=2, env={"CLDFEM_INDEPENDENT": 1})
    assert result.returncode == 0, result.stderr  # each is rank 0, which has no bug


def test_another_mpis_launcher_is_refused(tmp_path):
    name = "mpiexec.hydra" if mpi_library().startswith("Open MPI") else "mpiexec.openmpi"
    other = shutil.which(name)
    if other is None:
        pytest.skip(f"needs a second MPI, with {name}")
    result = run([other, "-n", "2", sys.executable, "-m", "cldfem", *INVERT], cwd=tmp_path)
    assert_wrong_launcher(result, tmp_path)


def test_complex_mode_of_the_official_image_is_to_be_left_not_reinstalled(tmp_path):
    (tmp_path / "dolfinx-real-mode").touch()
    script = (
        "from mpi4py import MPI; import dolfinx, numpy, petsc4py.PETSc as PETSc; "
        "PETSc.ScalarType = numpy.complex128; from cldfem.cli.main import main; exit(main())"
    )
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    result = run([sys.executable, "-c", script, *INVERT], env=env)
    assert result.returncode == 1 and "source dolfinx-real-mode" in result.stderr
    assert "install" not in result.stderr
