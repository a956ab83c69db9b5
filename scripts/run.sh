#!/usr/bin/env bash
# Sets up if need be, then runs the command with these arguments.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
bash "$root/scripts/setup.sh"
exec "$root/.venv/bin/rarecontrol" "$@"
