#!/usr/bin/env bash
# Makes .venv beside this folder, with the tested versions. Arguments name extras: setup.sh test
set -euo pipefail
cd "$(dirname "$0")/.."

supported='import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))'
if [ ! -x .venv/bin/pip ]; then
    for python in ${PYTHON:-} python3 python3.11 python3.12 python3.13 ""; do
        if [ -z "$python" ]; then
            echo "rarecontrol needs Python 3.11, 3.12 or 3.13. Install one, or set PYTHON." >&2
            exit 1
        fi
        if "$python" -c "$supported" 2>/dev/null; then break; fi
    done
    "$python" -m venv .venv
fi

extras=$(IFS=,; echo "$*")
stamp=".venv/installed-$extras-$(cat pyproject.toml constraints.txt | cksum | cut -d' ' -f1)"
if [ ! -e "$stamp" ]; then
    echo "Installing into .venv; the first time takes a few minutes." >&2
    .venv/bin/pip install --quiet --constraint constraints.txt --editable ".${extras:+[$extras]}"
    touch "$stamp"
fi
