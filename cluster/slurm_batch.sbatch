#!/bin/bash
# Many files as a job array. Small files are dealt out, and each part does a share of large ones.
#   sbatch --array=1-20 cluster/slurm_batch.sbatch 'data/*.czi' --out results [flags]
# "tiledmpg status results" names what failed. To do what is missing, submit the same line again.
#SBATCH --job-name=tiledmpg-batch
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
set -euo pipefail

exec tiledmpg batch "$@" --part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
