#!/bin/sh
# Print the path of a Python that has DOLFINx 0.11 and the packages of one extra of this project.
# Usage: scripts/environment.sh EXTRA. Set PYTHON to choose the interpreter yourself.
set -eu
cd "$(dirname "$0")/.."

fail() { echo "slod_fenicsx: $*" >&2; exit 1; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }
has_dolfinx() {
    is_recent "$1" && "$1" -c 'from mpi4py import MPI; import dolfinx, petsc4py
assert dolfinx.__version__.startswith("0.11.")' 2>/dev/null
}

find_dolfinx() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 python "$PWD/.venv/bin/python"; do
        if has_dolfinx "$candidate"; then command -v "$candidate"; return; fi
    done
    return 1
}

# A pyenv shim exists even if its version is not selected, so each candidate is run.
find_recent_python() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.12 python3.13 python3.14 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python; do
        if is_recent "$candidate"; then command -v "$candidate"; return; fi
    done
    return 1
}

create_venv() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "found no DOLFINx 0.11, and its wheels need Linux x86-64. See docs/install.md."
    base=$(find_recent_python) ||
        fail "found neither DOLFINx 0.11 nor Python 3.12 or newer. Install one, or set PYTHON."
    echo "Installing DOLFINx into .venv, with $base. This takes a minute or two." >&2
    "$base" -m venv .venv >&2 || fail "$base cannot make a venv. On Debian, install python3-venv."
    .venv/bin/python -m pip install --quiet --editable ".[wheels,$1]" >&2 ||
        fail "pip could not install the extras wheels and $1; its message is above."
    has_dolfinx .venv/bin/python || fail "DOLFINx does not import in .venv. Delete it and retry."
}

command -v "${CC:-cc}" >/dev/null || command -v gcc >/dev/null ||
    fail "found no C compiler, which FEniCSx needs at run time. On Debian, install gcc."
if ! python=$(find_dolfinx); then
    create_venv "$1"
    python=$PWD/.venv/bin/python
fi
"$python" scripts/install_missing.py "$1" >&2
echo "$python"
