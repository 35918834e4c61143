#!/bin/bash
# sbatch examples/batch.slurm job.toml results runs/*.csv
#
# Each task takes its own GPU. If the time runs out, submit the same line again: the batch resumes.
#SBATCH --job-name=jaxsysid
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=8
#SBATCH --time=02:00:00
#SBATCH --requeue

set -euo pipefail
srun jaxsysid batch "$1" "${@:3}" --out "$2" --slurm
