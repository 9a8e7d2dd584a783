"""``cldfem-srun PROGRAM ...``: Slurm's srun, with a ``--mpi`` that this Python's MPI speaks.

Which protocol works depends on how both Slurm and MPI were built, so each is tried on two tasks.
"""

import os
import shutil
import subprocess
import sys

from cldfem.cli.failure import Failure

_PROTOCOLS: list[list[str]] = [[], ["--mpi=pmi2"], ["--mpi=pmix"]]  # the site's default comes first
_TRIAL = "from mpi4py import MPI; raise SystemExit(MPI.COMM_WORLD.size != 2)"
_PATIENCE = "120"  # seconds for one trial


def main() -> int:
    """Replace this process with srun, or return the exit status of a refusal."""
    if sys.argv[1:2] in ([], ["-h"], ["--help"]):
        print(__doc__)
        return 0
    if "SLURM_JOB_ID" not in os.environ or not shutil.which("srun"):
        return _refuse("cldfem-srun runs inside a Slurm job; submit the script with sbatch")
    alone = os.environ.get("SLURM_NTASKS", "1") == "1"
    for protocol in _PROTOCOLS:
        srun = ["srun", "--kill-on-bad-exit", *protocol]
        if alone or _joins_two_tasks(srun):
            os.execvp("srun", [*srun, *sys.argv[1:]])
    return _refuse(
        "srun cannot join this Python's MPI by the site's default, pmi2 or pmix. Set CLDFEM_LAUNCH "
        "to a launcher that can, such as 'mpiexec' or srun with one of 'srun --mpi=list'"
    )


def _joins_two_tasks(srun: list[str]) -> bool:
    trial = ["timeout", _PATIENCE, *srun, "--nodes=1-2", "--ntasks=2", sys.executable, "-c", _TRIAL]
    return subprocess.run(trial, stdin=subprocess.DEVNULL, capture_output=True).returncode == 0


def _refuse(message: str) -> int:
    Failure(message).print()
    return 1


if __name__ == "__main__":
    sys.exit(main())
