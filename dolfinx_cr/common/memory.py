"""How much memory a rank can still take."""

import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_cr.common.parallel import lasting_comm

#: The folder, the limit and the use of a control group, in versions 2 and 1.
_GROUPS = [
    ("/sys/fs/cgroup", "memory.max", "memory.current"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
]


def _entry(path: Path, name: str) -> int:
    """The number after a name in one of the kernel's tables."""
    words = path.read_text().split()
    return int(words[words.index(name) + 1])


def _left_on_machine() -> float:
    left = [float("inf")]
    with suppress(OSError, ValueError):
        left.append(1024 * _entry(Path("/proc/meminfo"), "MemAvailable:"))
    own = [""]
    with suppress(OSError):
        # A batch system puts each job into a group of its own.
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        own += [line.split(":", 2)[2].lstrip("/") for line in lines]
    for root, limit, used in _GROUPS:
        for folder in {Path(root, part) for path in own for part in Path(path, "any").parents}:
            with suppress(OSError, ValueError):
                room = int((folder / limit).read_text()) - int((folder / used).read_text())
                left.append(room + _entry(folder / "memory.stat", "inactive_file"))
    return min(left)


def available_memory(comm: MPI.Comm) -> float:
    """Bytes for the rank that has least; ranks on one machine share it. Infinite if unknown."""
    names = lasting_comm(comm).allgather(MPI.Get_processor_name())
    left = _left_on_machine() / names.count(names[comm.rank])
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with suppress(OSError, ValueError):
            left = min(left, limit - 1024 * _entry(Path("/proc/self/status"), "VmSize:"))
    return lasting_comm(comm).allreduce(left, op=MPI.MIN)
