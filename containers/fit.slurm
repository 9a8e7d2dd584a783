#!/usr/bin/env bash
# Kinetics from one or more runs: the ranks share the runs, the starts and the derivatives.
#   sbatch containers/fit.slurm run1.toml run2.toml --out kinetics
#SBATCH --job-name=cldfem-fit
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

# For an image: CLDFEM_LAUNCH="srun --mpi=pmi2 apptainer exec cldfem.sif"
read -ra launch <<<"${CLDFEM_LAUNCH:-cldfem-srun}"

# A job that is requeued, or submitted again, resumes from its last step.
"${launch[@]}" cldfem fit "$@"
