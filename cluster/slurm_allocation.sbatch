#!/bin/bash
# One allocation: a Dask scheduler on its first node, and a worker for each task.
#   sbatch --ntasks=64 cluster/slurm_allocation.sbatch IN OUT [flags]
# Submit it from a folder that all nodes share. After the wall time, submit it again.
# BIND_ADDRESS makes all of them listen on one address; DASK_INTERFACE (ib0) picks a network.
#SBATCH --job-name=tiledmpg
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
set -euo pipefail

file="$PWD/scheduler-$SLURM_JOB_ID.json"
network=(${DASK_INTERFACE:+--interface "$DASK_INTERFACE"} ${BIND_ADDRESS:+--host "$BIND_ADDRESS"})
common=(--scheduler-file "$file" --dashboard-address "${BIND_ADDRESS:-}:0" "${network[@]}")
trap 'kill $(jobs -p) 2>/dev/null || true; rm -f "$file"' EXIT

dask scheduler --port 0 "${common[@]}" &
until [ -s "$file" ]; do kill -0 $!; sleep 1; done
srun --cpus-per-task "$SLURM_CPUS_PER_TASK" \
    dask worker "${common[@]}" --nthreads "$SLURM_CPUS_PER_TASK" --memory-limit 0 &

megabytes=$((SLURM_MEM_PER_CPU * SLURM_CPUS_PER_TASK * 3 / 4))
tiledmpg denoise --memory "${megabytes}MB" --wait 300 "$@" --scheduler "$file"
