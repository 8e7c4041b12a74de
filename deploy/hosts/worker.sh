#!/usr/bin/env bash
# Start one worker process for each core that has a GiB of memory, speaking only mutual TLS.
set -euo pipefail

if [[ $# -lt 2 || $2 != tls://* ]]; then
    echo "Usage: $0 CERTIFICATE_FOLDER tls://HOST:PORT [--host ADDRESS] [flags of dask worker]" >&2
    exit 2
fi
# With no address of its own a worker listens on every interface, whatever its log says.
if [[ ! " ${*:3}" =~ \ --(host|interface)[\ =] ]]; then
    if [[ $2 != tls://127.0.0.1:* && $2 != tls://localhost:* ]]; then
        echo "Error: give --host or --interface, where the scheduler can reach this host." >&2
        exit 2
    fi
    set -- "$@" --host 127.0.0.1
fi
if [[ " ${*:3}" =~ .*\ --nworkers[\ =]([^ ]+) ]]; then
    count=${BASH_REMATCH[1]}
else
    count=$(python3 -c 'from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT
print(max(1, min(CPU_COUNT, MEMORY_LIMIT >> 30)))')
fi
# Dask's own limit is one core's share of the memory, however few the workers are.
share=auto
if [[ $count =~ ^[1-9][0-9]*$ ]]; then
    share=$((1000000 / count))e-6
fi
# The HTTP server starts even with no dashboard. Of two values for one flag, Dask takes the last.
exec "$(dirname "$0")/with-tls.sh" "$1" dask worker "$2" \
    --nworkers "$count" --nthreads 1 --memory-limit "$share" \
    --no-dashboard --dashboard-address 127.0.0.1:0 "${@:3}"
