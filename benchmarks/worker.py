"""Run one case, given as JSON, and print its figures as JSON. Each run has its own process."""

import gc
import importlib
import json
import resource
import signal
import sys
import time

from mpi4py import MPI

from benchmarks.flow import WARM_UP
from benchmarks.meshes import graded_square


def peak_gib() -> float:
    """Peak resident memory so far, summed over the ranks."""
    return MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20


def main() -> None:
    case, comm = json.loads(sys.argv[1]), MPI.COMM_WORLD
    module, name = case["function"].split(".")
    function = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    arguments, options = (case["dim"], case["degree"]), case["options"]
    function(*arguments, WARM_UP, **options)
    if options.get("graded"):
        graded_square(case["n"])
    idle = peak_gib()
    gc.collect()
    comm.barrier()
    signal.alarm(case["limit"] or 0)  # The signal ends the process, even within compiled code.
    start = time.perf_counter()
    figures, error = function(*arguments, case["n"], **options)
    seconds = comm.allreduce(time.perf_counter() - start, op=MPI.MAX)
    signal.alarm(0)
    # A case that has to prepare something times itself.
    result = {"seconds": seconds, "memory_gib": peak_gib(), "idle_gib": idle} | figures
    result["error"] = error() if case["check"] else None
    if comm.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
