"""Run one case, given as JSON, and print its figures as JSON. Each case has its own process."""

import gc
import importlib
import json
import resource
import sys
import time

from mpi4py import MPI


def peak_gib() -> float:
    """Peak resident memory so far, summed over the ranks."""
    return MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20


def main() -> None:
    case, comm = json.loads(sys.argv[1]), MPI.COMM_WORLD
    module, name = case["function"].split(".")
    function = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    arguments, options = (case["dim"], case["degree"]), case["options"]
    function(*arguments, 3, **options)  # Compiles the forms.
    seconds, memory, idle = float("inf"), 0.0, peak_gib()
    for _ in range(case["repeats"]):
        figures = error = None
        gc.collect()
        comm.barrier()
        start = time.perf_counter()
        figures, error = function(*arguments, case["n"], **options)
        seconds = min(seconds, comm.allreduce(time.perf_counter() - start, op=MPI.MAX))
        memory = memory or peak_gib()
    result = figures | {
        "seconds": seconds,
        "memory_gib": memory,
        "idle_gib": idle,
        "error": error(),
    }
    if comm.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
