#!/usr/bin/env bash
# Build environment.yml in .conda if need be, add the packages that the tests combine with this
# one, and run the command given in it.
set -euo pipefail
cd "$(dirname "$0")/.."
command -v micromamba >/dev/null || {
    echo "error: this needs micromamba on the path; see mamba.readthedocs.io." >&2
    exit 1
}
prefix=$PWD/.conda
stamp=$prefix/installed
if ! [ "$stamp" -nt environment.yml ] || ! [ "$stamp" -nt tools/conda.sh ]; then
    micromamba create --quiet --yes --prefix "$prefix" --file environment.yml
    micromamba install --quiet --yes --prefix "$prefix" --channel conda-forge --override-channels \
        io4dolfinx 'adios2=*=mpi_openmpi*' gxx cmake ninja scikit-build-core nanobind
    # Periodic meshes need a later scifem than conda-forge has, so it is compiled here.
    micromamba run --prefix "$prefix" python -m pip install --quiet --no-build-isolation \
        --root-user-action ignore scifem==0.27.1
    touch "$stamp"
fi
exec micromamba run --prefix "$prefix" "$@"
