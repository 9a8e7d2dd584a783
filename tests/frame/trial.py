"""``cldfem`` with one command, ``trial SCENE``, that plays out a scene in the real frame."""

import os
import sys
import types
import warnings

from cldfem.cli import main, parser
from cldfem.errors import CldfemWarning, InputError
from cldfem.runs.terminal import Terminal


def settings(job):
    from petsc4py import PETSc

    from cldfem.psd.spaces import mass_matrix, radius_space

    job.say(f"options {sorted(job.petsc_options.items())}")
    job.say(f"left in PETSc: {PETSc.Options().hasName('ksp_rtol')}")
    job.say(f"threads {os.environ.get('OMP_NUM_THREADS')} {os.environ.get('OPENBLAS_NUM_THREADS')}")
    mass_matrix(radius_space(job.comm, 1.0, 2.0, cells=4)).destroy()
    for _ in range(2):
        warnings.warn("Everyone doubts this.", CldfemWarning, stacklevel=1)
    if job.comm.rank == job.comm.size - 1:
        warnings.warn("The last rank doubts that.", CldfemWarning, stacklevel=1)
    Terminal(job.comm.rank).progress(1, 2, "frames")  # a new one, however long the start-up took


def refuse(job):
    raise InputError("line 7 is not a number")


def petsc(job):
    from petsc4py import PETSc

    PETSc.KSP().create(job.comm).setType("nonesuch")


def bug(job):
    if job.comm.rank > 0:
        raise KeyError("only on some ranks")
    job.comm.Barrier()


def wait(job):
    try:
        job.comm.Barrier()
        job.say("waiting")
        while True:
            job.comm.Barrier()
    finally:
        job.say("cleared up")


def _register(name, **members):
    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update(members)


if __name__ == "__main__":
    _register("cldfem.cli.flags.trial", HELP="", add_arguments=lambda p: p.add_argument("scene"))
    _register("cldfem.cli.trial", run=lambda args, job: globals()[args.scene](job))
    parser.COMMANDS = ("trial",)
    sys.exit(main.main())
