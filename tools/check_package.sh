#!/usr/bin/env bash
# Install the committed project as a wheel and from its Git URL, each into a new environment
# outside the checkout, and run the command there.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/.venv/bin/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

git clone --quiet "$root" source
"$python" -m pip wheel --quiet --no-deps --wheel-dir wheels ./source
rm -rf source
wheel=$(echo "$scratch"/wheels/*.whl)
"$python" -m zipfile --list "$wheel" | grep 'dolfinx_cr/py.typed' > /dev/null
"$python" -m zipfile --list "$wheel" | grep 'dolfinx_cr/multifrontal/c/fronts.h' > /dev/null

# pip before version 24 refuses a file URL without a host.
for requirement in "$wheel[binary]" "dolfinx-cr[binary] @ git+file://localhost$root"; do
    echo "== $requirement"
    "$python" -m venv --clear environment
    environment/bin/pip install --quiet --constraint "$root/constraints.txt" "$requirement"
    environment/bin/mpirun -n 2 environment/bin/dolfinx-cr solve square:4 --degree 3 \
        --velocity top=1,0 --no-plot < /dev/null
    test -s square-4_solve.pvd && rm square-4_solve.pvd
    environment/bin/dolfinx-cr infsup square-crossed:2 --degree 4 --json | grep '"constant": 0.4612022'
done
