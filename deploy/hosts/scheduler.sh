#!/usr/bin/env bash
# Start a scheduler that speaks only mutual TLS. It listens on loopback unless given --host.
set -euo pipefail

if [[ $# -lt 1 || $1 == -* ]]; then
    echo "Usage: $0 CERTIFICATE_FOLDER [--host ADDRESS] [flags of dask scheduler]" >&2
    exit 2
fi
# The HTTP server asks for no certificate, and by default listens on every interface.
# Of two values for one flag, Dask takes the last.
exec "$(dirname "$0")/with-tls.sh" "$1" dask scheduler \
    --protocol tls --host 127.0.0.1 --dashboard-address 127.0.0.1:8787 "${@:2}"
