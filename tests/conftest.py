import gc
import sys
import time
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import dolfinx.jit
import pytest
from hypothesis import HealthCheck, Phase, settings

# Compiling forms takes longer than running them on these meshes.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "")
# A cache of their own keeps the unoptimised kernels out of real runs.
_cache = Path(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"][0]) / "dolfinx_cr_tests"
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"] = (_cache, "")

#: On several ranks, a test runs for every so many of its quick and its slow sets of parameters.
QUICK_STRIDE, SLOW_STRIDE = 2, 5

# Every rank must draw the same examples.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if MPI.COMM_WORLD.rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw.write = lambda *_, **__: None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen, alike, kept = Counter(), Counter(), []
    for item in items:
        test = item.nodeid.partition("[")[0]
        if sweep := item.get_closest_marker("sweep"):
            if seen[test] % sweep.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[test] += 1
        # The serial run has all sets of parameters.
        is_slow = bool(item.get_closest_marker("slow"))
        stride = (
            SLOW_STRIDE if is_slow else 1 if item.get_closest_marker("ranks3") else QUICK_STRIDE
        )
        if MPI.COMM_WORLD.size == 1 or alike[test, is_slow] % stride == 0:
            kept.append(item)
        alike[test, is_slow] += 1
    items[:] = kept


def pytest_runtest_logreport(report):
    """A failure on one rank would leave the others waiting, so it ends the run."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\n{report.nodeid} on rank {MPI.COMM_WORLD.rank}", file=sys.__stderr__)
        print(report.longreprtext, file=sys.__stderr__, flush=True)
        time.sleep(1)  # Lets the launcher pass the report on.
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture(autouse=True)
def collect_garbage_in_step():
    """Some destructors are collective, so the ranks must free reference cycles together."""
    if MPI.COMM_WORLD.size > 1:
        gc.disable()
        gc.freeze()
    yield
    if MPI.COMM_WORLD.size > 1:
        gc.collect()


@pytest.fixture
def folder(tmp_path_factory):
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    yield comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)
    comm.barrier()
