#!/usr/bin/env bash
# Sets up if need be, then runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh test
OMP_NUM_THREADS=1 exec .venv/bin/pytest -n 2 --dist worksteal "$@"
