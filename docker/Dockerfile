# Build from the project's root: docker build -f docker/Dockerfile -t dolfinx-cr .
# The base may be any Debian or Ubuntu image for x86-64 that has Python 3.12 or later.
ARG BASE_IMAGE=docker.io/library/python:3.12-slim-bookworm
FROM ${BASE_IMAGE}

# DOLFINx compiles forms at run time.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev make \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home flow \
    && install -d -o flow -g flow /home/flow/dolfinx_cr

USER flow
ENV HOME=/home/flow PIP_NO_CACHE_DIR=1
WORKDIR /home/flow/dolfinx_cr
COPY --chown=flow:flow . .
RUN for extras in plot test bench; do bash tools/environment.sh "$extras" || exit 1; done
ENV PATH=/home/flow/dolfinx_cr/.venv/bin:$PATH

CMD ["make", "demo"]
