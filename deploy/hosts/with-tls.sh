#!/usr/bin/env bash
# Run a command with Dask set to speak only mutual TLS, as the member whose folder is given.
set -euo pipefail

if [[ $# -lt 2 || $1 == -* ]]; then
    echo "Usage: $0 CERTIFICATE_FOLDER COMMAND [ARGUMENT...]" >&2
    exit 2
fi
for file in ca.pem cert.pem key.pem; do
    if [[ ! -r $1/$file ]]; then
        echo "Error: cannot read $1/$file. Give a member's folder from make-certificates.sh." >&2
        exit 1
    fi
done
folder=$(CDPATH='' cd "$1" && pwd)
shift

# Certificate paths alone would still allow plain TCP.
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME=tls
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$folder/ca.pem
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$folder/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$folder/key.pem"
done
exec "$@"
