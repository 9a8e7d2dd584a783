"""Exit with an error unless this Python has a DOLFINx that cldfem can use.

With ``--compile``, also compile a form, which needs cldfem, a C compiler and Python's headers.
"""

import logging
import sys

from mpi4py import MPI

# isort: split
import dolfinx
from petsc4py import PETSc

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("cldfem needs Python 3.11 or later")
if PETSc.ScalarType.__name__ != "float64":
    sys.exit("cldfem needs a PETSc built for real numbers in double precision")

if "--compile" in sys.argv:
    from cldfem.psd.spaces import mass_matrix, radius_space

    logging.disable(logging.INFO)
    try:
        mass_matrix(radius_space(MPI.COMM_WORLD, 1.0, 2.0)).destroy()
    except Exception as error:
        sys.exit(f"DOLFINx cannot compile forms; is a C compiler installed? ({error})")

if MPI.COMM_WORLD.rank == 0:
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    print(f"DOLFINx {dolfinx.__version__}, PETSc {petsc}, {MPI.get_vendor()[0]}")
