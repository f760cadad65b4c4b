#!/bin/bash
# Submit with: sbatch examples/slurm.sh
#SBATCH --job-name=transient-gpu
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --signal=USR1@120
# For one GPU per rank, add --gpus-per-node=2.

set -eu

# Load the site's MPI here, the one that mpi4py is to use.

# The ranks share one compile cache. The install and the home folder may be read-only.
export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR-$PWD/compile-cache}"
export CUPY_CACHE_DIR="${CUPY_CACHE_DIR:-$PWD/compile-cache}"

# SIGUSR1 and SIGTERM save a checkpoint, and a requeued job resumes from it.
srun transient-gpu solve "${1:-examples/overflow.toml}" --times 0:10:1 --method gbdf \
    --checkpoint checkpoint --output result.nc
