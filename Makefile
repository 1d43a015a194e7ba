# Every target installs what it needs into .venv first.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1
# Open MPI would refuse three ranks on two cores.
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

RUN = .venv/bin/python
MPIRUN = env mpirun
INSTALL = @bash tools/environment.sh

.PHONY: demo test lint

demo:
	$(INSTALL) plot
	$(MPIRUN) -n 2 $(RUN) demos/demo_stokes.py

test:
	$(INSTALL) test
	$(RUN) -m pytest
	$(MPIRUN) -n 2 $(RUN) -m pytest -m "not serial"
	$(MPIRUN) -n 3 $(RUN) -m pytest -m ranks3

lint:
	$(INSTALL) lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
