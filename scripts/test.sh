#!/usr/bin/env bash
# Install if needed, then lint, check types and test. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh" ".[dev]"
cd "$root"
ruff check .
ruff format --check --quiet .
lint-imports --no-cache
hadolint Dockerfile
mypy
pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
