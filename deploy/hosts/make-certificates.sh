#!/usr/bin/env bash
# Make a certificate authority for one cluster, and a certificate for each of its members.
set -euo pipefail

if [[ $# -lt 1 || $1 == -* ]]; then
    echo "Usage: [DAYS=365] $0 FOLDER [NAME...]   (default names: scheduler worker client)" >&2
    exit 2
fi
folder=$1
shift
[[ $# -gt 0 ]] || set -- scheduler worker client
days=${DAYS:-365}

fail() {
    echo "Error: $*" >&2
    exit 1
}

command -v openssl >/dev/null || fail "openssl is not on PATH. Install it."
[[ $days =~ ^[1-9][0-9]*$ ]] || fail "DAYS is '$days'. Give a whole number of days."
for name in "$@"; do
    [[ $name =~ ^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$ && $name != authority ]] ||
        fail "'$name' cannot be a name. Use letters, digits, '.', '_' and '-', but not 'authority'."
    [[ ! -e $folder/$name ]] || fail "$folder/$name exists. Remove it to issue a new certificate."
done

umask 077
mkdir -p "$folder"
CDPATH='' cd "$folder"
work=$(mktemp -d .work.XXXXXX)
trap 'rm -rf "$work"' EXIT

# A configuration of our own, because the system's adds extensions that vary by distribution.
cat >"$work/.config" <<'CONFIG'
[req]
distinguished_name = subject
[subject]
[authority]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
# Schedulers and workers both accept connections and make them.
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
CONFIG

# openssl reports progress on standard error, so show that only on failure.
quietly() {
    "$@" 2>"$work/.log" || fail "$(cat "$work/.log")"
}

new_key() {
    mkdir "$work/$1"
    quietly openssl ecparam -name prime256v1 -genkey -noout -out "$work/$1/key.pem"
}

if [[ ! -e authority ]]; then
    new_key authority
    quietly openssl req -new -x509 -sha256 -config "$work/.config" -extensions authority \
        -key "$work/authority/key.pem" -subj "/CN=daskmra authority $(openssl rand -hex 4)" \
        -days $((days > 3650 ? days : 3650)) -out "$work/authority/cert.pem"
    mv "$work/authority" .
fi

for name in "$@"; do
    new_key "$name"
    quietly openssl req -new -config "$work/.config" -key "$work/$name/key.pem" \
        -subj "/CN=$name" -out "$work/.request"
    quietly openssl x509 -req -sha256 -in "$work/.request" -days "$days" \
        -CA authority/cert.pem -CAkey authority/key.pem -set_serial "0x$(openssl rand -hex 16)" \
        -extfile "$work/.config" -extensions member -out "$work/$name/cert.pem"
    cp authority/cert.pem "$work/$name/ca.pem"
    mv "$work/$name" .
    echo "$folder/$name"
done
