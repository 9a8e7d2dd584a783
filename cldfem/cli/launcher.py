"""What the launcher says about this process, and whether MPI agrees with it."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from cldfem.errors import CldfemError
from cldfem.runs.versions import mpi_library

if TYPE_CHECKING:
    from mpi4py import MPI

_INDEPENDENT = "CLDFEM_INDEPENDENT"
_OPEN_MPI = "Open MPI's mpiexec"

# Slurm comes last: an mpiexec inside an allocation starts its daemons with srun, whose variables
# the ranks inherit. SLURM_NTASKS would not do, since a lone process in a batch script has it too.
_VARIABLES = (
    (_OPEN_MPI, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MVAPICH's launcher", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH, Intel MPI or srun)", "PMI_RANK", "PMI_SIZE"),
    ("Slurm's srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


class Launch(NamedTuple):
    """The launcher's name, and the rank and the number of processes that it announced."""

    name: str = ""
    rank: int = 0
    size: int = 1


def detect(environ: Mapping[str, str] = os.environ) -> Launch:
    """Read the launcher's variables; a process started by hand is rank 0 of 1."""
    if _independent(environ):
        return Launch()
    for name, rank, size in _VARIABLES:
        if size == "SLURM_STEP_NUM_TASKS" and "SLURM_PTY_PORT" in environ and os.isatty(0):
            break  # typed into the shell of `srun --pty`, which only the first task has
        if environ.get(rank, "").isdecimal() and environ.get(size, "").isdecimal():
            return Launch(name, int(environ[rank]), int(environ[size]))
    return Launch()


def start_mpi(launch: Launch) -> "MPI.Intracomm":
    """Start MPI and return all ranks.

    Raises:
        CldfemError: The launcher belongs to another MPI.
    """
    import mpi4py

    _hide_launcher(launch)
    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    problem = ""
    if launch.name == _OPEN_MPI and mpi_library().startswith(("MPICH", "MVAPICH", "Intel")):
        # These may abort inside MPI_Init, after which nothing could be explained.
        problem = "cannot connect them"
    else:
        if not MPI.Is_initialized():
            MPI.Init_thread()
        if MPI.COMM_WORLD.size == 1 and launch.size > 1:
            problem = "makes each of them rank 0 of 1, so that they would write the same files"
    if not problem:
        return MPI.COMM_WORLD
    raise CldfemError(
        f"wrong launcher: {launch.name} started the processes, but this Python's MPI, "
        f"{mpi_library()}, {problem}. Use that MPI's own mpiexec (.venv/bin/mpiexec after "
        f"'make install'), or srun with a matching --mpi. For separate runs, each with its own "
        f"--out, set {_INDEPENDENT}=1."
    )


def _independent(environ: Mapping[str, str]) -> bool:
    return environ.get(_INDEPENDENT, "") not in ("", "0")


def _hide_launcher(launch: Launch) -> None:
    """Keep MPI from looking for partners when this process is meant to run alone."""
    hidden: tuple[str, ...] = ()
    if _independent(os.environ):
        hidden = ("PMI_", "PMIX_", "OMPI_", "MPI_LOCAL", "SLURM_STEP")
    elif launch.size == 1 and not any(name.startswith("PMI") for name in os.environ):
        hidden = ("SLURM_STEP",)  # Open MPI aborts in a job step that offers it no PMI
    for name in [name for name in os.environ if name.startswith(hidden)]:
        del os.environ[name]
