#!/usr/bin/env bash
# Your own script with a PopulationField: the ranks share the vessel's mesh.
#   sbatch containers/field.slurm demos/demo_stirred_vessel.py results
#SBATCH --job-name=cldfem-field
#SBATCH --ntasks=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
set -euo pipefail

# For an image: CLDFEM_LAUNCH="srun --mpi=pmi2 apptainer exec cldfem.sif"
read -ra launch <<<"${CLDFEM_LAUNCH:-cldfem-srun}"

# The library leaves threads alone. With -m mpi4py, an error on one rank ends them all.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
"${launch[@]}" python3 -m mpi4py "$@"
