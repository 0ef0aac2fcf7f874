# shellcheck shell=bash
# What every check shares: the binary under test, a scratch directory, and installers.
set -euo pipefail

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TARGET=${CARGO_TARGET_DIR:-$ROOT/target}
export SKERRY=${SKERRY:-$TARGET/release/skerry}
SCRATCH=$(mktemp -d)
export SCRATCH

# Commands to run when the check ends, last first.
CLEANUPS=()
on_exit() { CLEANUPS=("$1" "${CLEANUPS[@]}"); }
clean_up() {
    for cleanup in "${CLEANUPS[@]}"; do eval "$cleanup" || true; done
    rm -rf "$SCRATCH"
}
trap clean_up EXIT

fail() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

# Installs the Debian packages that are missing.
need_apt() {
    local missing=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" -eq 0 ] || fail "cannot run: install ${missing[*]}, or run as root"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Installs Python packages into the checks' own environment, and puts that on the PATH.
need_pip() {
    local environment=$TARGET/python
    python3 -c 'import ensurepip' 2>/dev/null || need_apt python3-venv
    [ -x "$environment/bin/pip" ] || python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --disable-pip-version-check "$@"
    export PATH=$environment/bin:$PATH
}
