#!/usr/bin/env bash
# Create .venv, or $VENV, if need be, and install this package in it with the extras given:
#   tools/environment.sh test,plot
# A Python that already has DOLFINx is built upon; otherwise the binary wheel is installed.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=$1
venv=${VENV:-.venv}

fail() { echo "error: $*" >&2; exit 1; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }
has_dolfinx() { "$1" -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("dolfinx"))'; }

candidates() {
    [ -z "${PYTHON:-}" ] || { echo "$PYTHON"; return; }
    printf '%s\n' python3 python python3.12 python3.13 python3.14
    printf '%s\n' "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python
    if command -v uv >/dev/null; then uv python find --system '>=3.12' 2>/dev/null || true; fi
}

create() {
    local python="" candidate
    for candidate in "${PYTHON:-python3}" "${PYTHON:-python}"; do
        # By its full path, as the new environment is about to come first on PATH.
        if candidate=$(command -v "$candidate") && has_dolfinx "$candidate"; then
            is_recent "$candidate" || fail "the DOLFINx here runs on a Python older than 3.12."
            echo "Using the DOLFINx of $candidate"
            "$candidate" -m venv --system-site-packages "$venv"
            # A virtual environment does not inherit from another one, so name its folders.
            "$candidate" -c 'import site; print(*site.getsitepackages(), sep="\n")' \
                > "$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')/base.pth"
            local prefix launcher library
            prefix=$("$candidate" -c 'import sys; print(sys.prefix)')
            launcher=$prefix/bin/mpiexec
            # A wheel of mpi4py looks for MPI in the environment that runs it.
            for library in "$prefix"/lib/libmpi*.so* "$prefix"/lib/mpich; do
                [ ! -e "$library" ] || ln -s "$library" "$venv/lib/"
            done
            if [ -x "$launcher" ]; then
                printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" > "$venv/bin/mpirun"
                chmod +x "$venv/bin/mpirun"
            fi
            touch "$venv/external-dolfinx"
            return
        fi
    done
    [ "$(uname -sm)" = "Linux x86_64" ] || fail "the DOLFINx wheel needs Linux on x86-64." \
        "Install fenics-dolfinx 0.11 from conda-forge, activate it, and run make again."
    while read -r candidate; do
        if is_recent "$candidate"; then python=$candidate; break; fi
    done < <(candidates)
    if [ -z "$python" ] && [ -z "${PYTHON:-}" ] && command -v uv >/dev/null; then
        uv python install 3.12 && python=$(uv python find --system 3.12)
    fi
    [ -n "$python" ] || fail "no Python 3.12 or later on PATH, in pyenv or through uv." \
        "Install one, or name it: make PYTHON=/path/to/python."
    "$python" -m venv "$venv" || {
        rm -rf "$venv"
        fail "$python cannot create environments; on Debian or Ubuntu install python3-venv."
    }
}

[ -x "$venv/bin/python" ] || create
command -v "${CC:-cc}" >/dev/null || fail "DOLFINx needs a C compiler for forms; install gcc."

stamp=$venv/installed-$extras
[ "$stamp" -nt pyproject.toml ] && [ "$stamp" -nt constraints.txt ] && exit 0
if [ -e "$venv/external-dolfinx" ]; then
    # No pins here: they could replace the NumPy that this DOLFINx was built against.
    "$venv/bin/python" -m pip install --quiet --editable ".[$extras]"
else
    # The tests read .bp files with adios2, whose wheel would hide another DOLFINx's own.
    [ "$extras" != test ] || extras=test,adios
    "$venv/bin/python" -m pip install --quiet --constraint constraints.txt --editable ".[binary,$extras]"
fi
touch "$stamp"
