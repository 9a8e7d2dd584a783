#!/usr/bin/env bash
# A long series: each rank solves its own frames.
#   sbatch containers/many-frames.slurm export.csv --eta 2 --out results
#SBATCH --job-name=cldfem-frames
#SBATCH --ntasks=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
#SBATCH --requeue
set -euo pipefail

# For an image: CLDFEM_LAUNCH="srun --mpi=pmi2 apptainer exec cldfem.sif"
read -ra launch <<<"${CLDFEM_LAUNCH:-cldfem-srun}"

# A job that is requeued, or submitted again, resumes from the frames already solved.
"${launch[@]}" cldfem invert "$@"
