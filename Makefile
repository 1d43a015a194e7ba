# Every target installs what it needs into .venv first.
export VENV = .venv
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1
# Open MPI would refuse three ranks on two cores.
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
# It would refuse root too, which is the usual user in a container.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1

RUN = $(VENV)/bin/python
MPIRUN = env mpirun
INSTALL = @bash tools/environment.sh

DOCKER ?= docker
BASE_IMAGE ?= docker.io/library/python:3.12-slim-bookworm

.PHONY: demo test test-slow test-conda test-conda-quick test-sanitized lint docs docs-figures bench bench-quick docker-image docker-bench package

demo:
	$(INSTALL) plot
	$(MPIRUN) -n 2 $(RUN) demos/demo_stokes.py

test: SELECT = not slow
test-slow: SELECT = slow
test-slow: ON_THREE = yes
test test-slow:
	$(INSTALL) test
	$(RUN) -m pytest -m "$(SELECT)" --numprocesses 2 --dist worksteal
	$(MPIRUN) -n 2 $(RUN) -m pytest -m "$(SELECT) and not serial"
	$(if $(ON_THREE),$(MPIRUN) -n 3 $(RUN) -m pytest -m ranks3)

# The demo and the quick tests on DOLFINx from conda-forge, or a sample of them.
test-conda-quick: PART = SELECT="sample and not slow"
test-conda test-conda-quick:
	bash tools/conda.sh $(MAKE) VENV=.conda/venv $(PART) demo test

# The C code under the address and undefined-behaviour sanitizers. Python itself keeps memory
# until it exits, so leaks are not looked for. The last two runs take the paths of AVX2 and BLAS.
test-sanitized: export DOLFINX_CR_CFLAGS = -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -Wall -Wextra -Werror
test-sanitized: SANITIZED = env LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1
test-sanitized: KERNEL = tests/operators/test_flow_kernel.py tests/solvers/test_smoother.py
test-sanitized:
	$(INSTALL) test
	$(SANITIZED) $(RUN) -m pytest --capture=sys tests/multifrontal/test_engine.py tests/problems/test_linear.py tests/operators/test_stokes_product.py $(KERNEL)
	$(MPIRUN) -n 2 $(SANITIZED) $(RUN) -m pytest --capture=sys -m "not serial" tests/multifrontal/test_engine.py
	DOLFINX_CR_CFLAGS="$$DOLFINX_CR_CFLAGS -mno-avx512f" $(SANITIZED) $(RUN) -m pytest --capture=sys tests/multifrontal/test_engine.py
	DOLFINX_CR_CFLAGS="$$DOLFINX_CR_CFLAGS -U__AVX2__" $(SANITIZED) $(RUN) -m pytest --capture=sys tests/multifrontal/test_engine.py $(KERNEL)

lint:
	$(INSTALL) lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs:
	$(INSTALL) docs
	$(RUN) -m sphinx --quiet --fail-on-warning --builder html docs site

# Rewrites the computed tables and pictures of the manual.
docs-figures:
	$(INSTALL) plot
	$(RUN) docs/generate/stability_table.py
	$(RUN) docs/generate/rates.py
	$(RUN) docs/generate/basis_functions.py
	$(RUN) docs/generate/demo_pictures.py

bench:
	$(INSTALL) bench
	$(RUN) -m benchmarks.run $(SUITES)

bench-quick:
	$(INSTALL) bench
	$(RUN) -m benchmarks.run --quick

docker-image:
	$(DOCKER) build --build-arg BASE_IMAGE=$(BASE_IMAGE) -f docker/Dockerfile -t dolfinx-cr .

# MPI needs more shared memory than a container has by default.
docker-bench: docker-image
	mkdir -p output
	name=dolfinx-cr-bench-$$$$; trap '$(DOCKER) rm -f $$name' EXIT; \
	$(DOCKER) run --name $$name --shm-size 1g dolfinx-cr make bench SUITES="$(SUITES)" && \
	$(DOCKER) cp $$name:/home/flow/dolfinx_cr/output/benchmarks output/

package:
	$(INSTALL) plot
	bash tools/check_package.sh
