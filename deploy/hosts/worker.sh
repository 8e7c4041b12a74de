#!/usr/bin/env bash
# Start one worker process for each core, speaking only mutual TLS.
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
# Dask counts a negative --nworkers back from the number of cores, and -1 is all of them.
# The HTTP server starts even with no dashboard. Of two values for one flag, Dask takes the last.
exec "$(dirname "$0")/with-tls.sh" "$1" dask worker "$2" \
    --nworkers -1 --nthreads 1 --no-dashboard --dashboard-address 127.0.0.1:0 "${@:3}"
