"""The population balance and the crystalliser: DG in the radius, advanced by PETSc TS."""
