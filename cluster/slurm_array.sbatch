#!/bin/bash
# A job array: no scheduler, and no network between the parts.
#   sbatch --array=1-100 cluster/slurm_array.sbatch IN OUT [flags]
# If any part fails or meets the wall time, submit the same line again.
#SBATCH --job-name=tiledmpg
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
set -euo pipefail

exec tiledmpg denoise "$@" --part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
