"""The population balance: upwind DG in UFL, advanced by PETSc TS."""
