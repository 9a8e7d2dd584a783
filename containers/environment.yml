# From the top of the checkout:
#   conda env create -f containers/environment.yml && conda activate cldfem
#   bash containers/install.sh
name: cldfem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - scipy
  - matplotlib-base
  - openpyxl
  - trimesh
  - pip
