"""The versions that a run records. Importing this module starts neither MPI nor PETSc."""

import platform

from cldfem import __version__


def mpi_library() -> str:
    """The name and version of the MPI that mpi4py has loaded."""
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def versions() -> dict[str, str]:
    """Those of cldfem, Python and the numerical libraries."""
    import dolfinx
    import numpy
    import scipy
    from petsc4py import PETSc

    return {
        "cldfem": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": mpi_library(),
        "numpy": numpy.__version__,
        "scipy": scipy.__version__,
    }
