"""The command's entry point: read the flags, start MPI and PETSc, run, and end cleanly."""

import argparse
import contextlib
import gc
import importlib
import importlib.util
import io
import logging
import os
import shutil
import sys
import time
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cldfem.cli import launcher, options
from cldfem.cli.failure import Failure, agree, describe, ignore_signals, stop_on_signals
from cldfem.cli.job import Job
from cldfem.cli.parser import parse
from cldfem.errors import CldfemError, CldfemWarning

if TYPE_CHECKING:
    from mpi4py import MPI

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_HOW_TO_GET_DOLFINX = """\
cldfem needs DOLFINx, petsc4py and mpi4py, and {python} {problem}. Get them in one of these ways:
  in cldfem's checkout:             make install
  Linux x86_64, Python 3.12+:       pip install ".[binary]"   (in the checkout)
  conda:                            conda install -c conda-forge fenics-dolfinx mpich
  Debian, Ubuntu:                   apt install python3-dolfinx, then install cldfem into
                                    /usr/bin/python3 -m venv --system-site-packages FOLDER"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status, which is the same on every rank."""
    _one_thread_per_rank()
    gc.disable()  # until all is imported, which leaves no garbage worth the search
    try:
        return _main(argv)
    finally:
        gc.freeze()  # nor need Python search as it exits
        gc.enable()


def _main(argv: Sequence[str] | None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    launch = launcher.detect()
    try:
        with contextlib.redirect_stdout(io.StringIO() if launch.rank else sys.stdout):
            args, petsc_words = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit:
        return 0
    except CldfemError as error:
        return _refuse(launch, Failure(str(error), 2))
    try:
        comm = _connect(launch)
    except (CldfemError, KeyboardInterrupt) as error:
        return _refuse(launch, describe(error))
    return _run(comm, args, petsc_words)


def _one_thread_per_rank() -> None:
    """Keep BLAS threads from competing with the ranks; must precede NumPy's import."""
    if not any(os.environ.get(name) for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def _refuse(launch: launcher.Launch, failure: Failure) -> int:
    """End a run that every process refuses alike, without relying on MPI."""
    if launch.rank == 0:
        failure.print()
    else:
        time.sleep(1.0)  # the first exit makes the launcher kill the process that speaks
    return failure.status


def _connect(launch: launcher.Launch) -> "MPI.Intracomm":
    for name in ("dolfinx", "petsc4py", "mpi4py"):
        if importlib.util.find_spec(name) is None:
            raise _no_dolfinx(f"has no {name}")
    try:
        return launcher.start_mpi(launch)
    except (ImportError, RuntimeError) as error:
        raise _no_dolfinx(f"cannot load MPI ({error})") from None


def _no_dolfinx(problem: str) -> CldfemError:
    return CldfemError(_HOW_TO_GET_DOLFINX.format(python=sys.executable, problem=problem))


def _run(comm: "MPI.Intracomm", args: argparse.Namespace, petsc_words: list[str]) -> int:
    # Failures are agreed on apart from the command's own messages, which may be left unmatched.
    side = comm.Dup()
    job, failure = Job(comm), None
    try:
        _load_stack(job, petsc_words)
        _route_warnings(job)
        _defer_unused()
        command = importlib.import_module(f"cldfem.cli.{args.command}")
        gc.freeze()
        gc.enable()
        with job.until_end:
            command.run(args, job)
            ignore_signals()
        options.warn_unread(job.petsc_options, comm)
    except (Exception, KeyboardInterrupt) as error:
        failure = describe(error)
    ignore_signals()
    job.clear_progress()
    status = agree(side, failure)
    if status == 0:
        for texts in side.gather(job.warnings) or []:
            for text in texts:
                job.warn(text)
    side.Free()
    return status


def _load_stack(job: Job, petsc_words: list[str]) -> None:
    # With a handler in place, the form compiler's build log and matplotlib's notes stay quiet.
    logging.getLogger().addHandler(logging.NullHandler())
    try:
        job.petsc_options = options.start_petsc(petsc_words)
        stop_on_signals()  # after PETSc, which installs handlers of its own
        importlib.import_module("dolfinx")
        scalar = importlib.import_module("petsc4py.PETSc").ScalarType.__name__
    except ImportError as error:
        raise _no_dolfinx(f"cannot load them ({error})") from None
    if scalar != "float64" and shutil.which("dolfinx-real-mode", os.F_OK):
        raise CldfemError(
            f"cldfem needs PETSc for float64, and this shell has selected that for {scalar}. "
            "Run 'source dolfinx-real-mode' first"
        )
    if scalar != "float64":
        raise _no_dolfinx(f"has a PETSc built for {scalar} rather than float64")


def _defer_unused() -> None:
    """Load two large parts of NumPy only on use. SciPy asks for all parts, but uses neither."""
    for name in ("f2py", "testing"):
        spec = None if f"numpy.{name}" in sys.modules else importlib.util.find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(sys.modules["numpy"], name, module)


def _route_warnings(job: Job) -> None:
    """Show each CldfemWarning once, as a sentence, whichever rank raises it."""
    logging.captureWarnings(False)  # importing FFCx diverts all warnings to a silent logger
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, CldfemWarning):
            job.warn(str(message))
        else:
            show_others(message, category, *place, **more)

    warnings.simplefilter("always", CldfemWarning)
    warnings.showwarning = show  # type: ignore[assignment]
