#!/usr/bin/env bash
# One solve on a fine mesh: all ranks share its cells.
#   sbatch containers/large-solve.slurm frame.csv --eta 2 --method l2 --delta 0.2 --cells 100000
#SBATCH --job-name=cldfem-solve
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
set -euo pipefail

# For an image: CLDFEM_LAUNCH="srun --mpi=pmi2 apptainer exec cldfem.sif"
read -ra launch <<<"${CLDFEM_LAUNCH:-cldfem-srun}"

# PETSc's log says where the time went, and so whether more ranks would help.
"${launch[@]}" cldfem invert "$@" --ranks-per-solve "$SLURM_NTASKS" -log_view
