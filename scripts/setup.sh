# Sourced by run.sh and test.sh: make .venv if needed and put it on the PATH. $1 is "." or ".[extras]".
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
stamp="$root/.venv/.installed-$({ cat "$root/pyproject.toml" "$root/constraints.txt"; echo "$root $1"; } | cksum | cut -d' ' -f1)"
if [ ! -e "$stamp" ]; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "Error: szdl needs Python 3.11 or later. Name one with PYTHON=python3.11." >&2
        exit 1
    fi
    echo "Installing szdl into $root/.venv. The first time takes some minutes and about 7 GB." >&2
    [ -x "$root/.venv/bin/pip" ] || "$python" -m venv "$root/.venv"
    (cd "$root" && .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable "$1") >&2
    touch "$stamp"
fi
export PATH="$root/.venv/bin:$PATH"
