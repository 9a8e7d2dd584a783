"""Start the command, or a script, in processes of its own."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# A child that inherits these would try to join the MPI job of the suite.
_LAUNCHER_PREFIXES = ("OMPI_", "OPAL_", "ORTE_", "PMI_", "PMIX_", "HYDRA_", "MPI_LOCAL", "SLURM_")
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_orte_execute_quiet": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_MCA_pml": "ob1",
    # A rank that spins while it waits starves its partner, if other work shares the cores.
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def mpiexec():
    """The launcher that belongs to this Python's MPI."""
    beside = Path(sys.executable).with_name("mpiexec")
    return str(beside) if beside.exists() else shutil.which("mpiexec")


def environment(changes=None):
    """The environment of a child; a value of None in ``changes`` removes the variable."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), env.get("PYTHONPATH")]))
    env |= _OPEN_MPI | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | (changes or {})
    return {name: str(value) for name, value in env.items() if value is not None}


def start(argv, *, ranks=1, cwd=None, env=None):
    """Start ``argv``, under mpiexec for more than one rank, with its output piped."""
    launcher = [mpiexec(), "-n", ranks] if ranks > 1 else []
    return subprocess.Popen(
        [str(word) for word in (*launcher, *argv)],
        cwd=cwd,
        env=environment(env),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
        start_new_session=True,
    )


def finish(process, timeout=120):
    """Wait for a process from ``start``; past the time-out, end it with its ranks and raise."""
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except BaseException:
        # SIGTERM first: a launcher's ranks may be in groups of their own, and it must end them.
        for number in (signal.SIGTERM, signal.SIGKILL):
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, number)
                process.wait(10)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_cli(*args, ranks=1, cwd=None, env=None, timeout=120):
    """Run ``cldfem *args`` and return the CompletedProcess, with its output as text."""
    argv = [sys.executable, "-m", "cldfem", *args]
    return finish(start(argv, ranks=ranks, cwd=cwd, env=env), timeout)


def run_python(script, *args, ranks=1, cwd=None, env=None, timeout=120):
    """Run a script so that an exception on one rank ends them all."""
    argv = [sys.executable, *(["-m", "mpi4py"] if ranks > 1 else []), script, *args]
    return finish(start(argv, ranks=ranks, cwd=cwd, env=env), timeout)
