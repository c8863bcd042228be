# Sourced by run.sh and test.sh: make .venv if needed and put it on the PATH. $1 is "." or ".[extras]".
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=${PYTHON:-python3}
[ ! -x "$root/.venv/bin/python" ] || python="$root/.venv/bin/python"
"$python" "$root/scripts/install.py" "${1:-.}"
export PATH="$root/.venv/bin:$PATH"
