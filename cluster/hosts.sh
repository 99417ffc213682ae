#!/bin/bash
# Plain hosts that you can ssh to, and that see the same paths.
#   HOSTS="node1 node2" cluster/hosts.sh IN OUT [flags]
# The scheduler runs here. Workers leave by themselves once it has gone.
# Dask has no login: use this only on a network that you trust.
set -euo pipefail

address=${BIND_ADDRESS:-$(hostname)}
file=$(mktemp -d)/scheduler.json
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$(dirname "$file")"' EXIT

dask scheduler --host "$address" --port "${PORT:-8786}" --dashboard-address "$address:0" \
    --scheduler-file "$file" &
until [ -s "$file" ]; do kill -0 $!; sleep 1; done
for host in $HOSTS; do
    ssh -n "$host" "exec '$(command -v dask)' worker tcp://$address:${PORT:-8786}" \
        "--host $host --dashboard-address $host:0 --death-timeout 60" &
done

tiledmpg denoise "$@" --scheduler "$file"
