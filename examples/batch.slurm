#!/bin/bash
# sbatch examples/batch.slurm job.toml results runs/*.csv
#
# JAX gives each task one GPU, so ask for as many tasks as a node has GPUs. If the time runs out, submit the same
# line again: the batch resumes.
#SBATCH --job-name=jaxsysid
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=02:00:00
#SBATCH --requeue

set -euo pipefail
srun jaxsysid batch "$1" "${@:3}" --out "$2" --slurm
