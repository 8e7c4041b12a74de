#!/usr/bin/env bash
# Start a scheduler that speaks only mutual TLS, on loopback unless given --host or --interface.
set -euo pipefail

if [[ $# -lt 1 || $1 == -* ]]; then
    echo "Usage: $0 CERTIFICATE_FOLDER [--host ADDRESS] [flags of dask scheduler]" >&2
    exit 2
fi
[[ " ${*:2}" =~ \ --(host|interface)[\ =] ]] || set -- "$@" --host 127.0.0.1
# The HTTP server asks for no certificate, and by default listens on every interface.
exec "$(dirname "$0")/with-tls.sh" "$1" dask scheduler \
    --protocol tls --dashboard-address 127.0.0.1:8787 "${@:2}"
