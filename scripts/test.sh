#!/usr/bin/env bash
# Install if needed, then run the linters, mypy and the tests. Further arguments go to pytest.
# With --quick as the first argument, skip the tests that are marked as slow.
set -euo pipefail
source "$(dirname "$0")/setup.sh" ".[dev]"
cd "$root"
selection=()
if [ "${1:-}" = --quick ]; then
    shift
    selection=(-m "not slow")
fi
ruff check .
ruff format --check --quiet .
lint-imports --no-cache
hadolint Dockerfile
mypy
pytest --numprocesses auto --maxprocesses 4 --dist worksteal ${selection[@]+"${selection[@]}"} "$@"
