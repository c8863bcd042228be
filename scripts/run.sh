#!/usr/bin/env bash
# Install if needed, then train. With no arguments: 10 folds of spwvd_cnn on the simulated cohort.
set -euo pipefail
source "$(dirname "$0")/setup.sh" .
exec python "$root/train.py" "$@"
