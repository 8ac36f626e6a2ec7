#!/bin/sh
# Usage: create-venv.sh PYTHON FOLDER
# Makes a virtual environment with pip in it, also where Python comes without ensurepip.
set -eu
python=$1
venv=$2

if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
    echo "fogbroker needs Python 3.11 or later, and '$python' is not that." >&2
    echo "Name another, as in: make demo PYTHON=python3.12" >&2
    exit 1
fi

if "$python" -c 'import ensurepip' 2>/dev/null; then
    exec "$python" -m venv "$venv"
fi

# Debian and Ubuntu package ensurepip apart. apt can fetch its wheel of pip without being root.
"$python" -m venv --without-pip "$venv"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
fetch_pip() (
    cd "$scratch" && mkdir -p lists/partial cache || exit
    set -- -qq -o "Dir::State::Lists=$scratch/lists" -o "Dir::Cache=$scratch/cache"
    apt-get -qq download python3-pip-whl ||
        { apt-get "$@" update; apt-get "$@" download python3-pip-whl; } || exit
    dpkg-deb --extract python3-pip-whl*.deb .
)
if ! fetch_pip >"$scratch/log" 2>&1; then
    cat "$scratch/log" >&2
    echo "'$python' has no ensurepip. Install it (on Debian, python3-venv), and try again." >&2
    exit 1
fi
set -- "$scratch"/usr/share/python-wheels/pip-*.whl
"$venv/bin/python" "$1/pip" install --quiet --no-index "$1"
