#!/usr/bin/env bash
# Start one worker process for each core, speaking only mutual TLS.
# They listen on the address from which they reach the scheduler.
set -euo pipefail

if [[ $# -lt 2 || $2 != tls://* ]]; then
    echo "Usage: $0 CERTIFICATE_FOLDER tls://HOST:PORT [--nworkers N] [flags of dask worker]" >&2
    exit 2
fi
# Dask counts a negative --nworkers back from the number of cores, and -1 is all of them.
# The HTTP server starts even with no dashboard, and by default on every interface.
exec "$(dirname "$0")/with-tls.sh" "$1" dask worker "$2" \
    --nworkers -1 --nthreads 1 --no-dashboard --dashboard-address 127.0.0.1:0 "${@:3}"
