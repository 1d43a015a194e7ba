"""The package's C code: compiled on first use, cached by source and processor, and loaded."""

import ctypes
import hashlib
import mmap
import os
import platform
import secrets
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import lasting_comm

PACKAGE = Path(__file__).parents[1]
FLAGS = ["-std=c11", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-fopenmp-simd", "-fPIC"]
#: What the C code takes from SciPy's BLAS and LAPACK, in double precision.
ROUTINES = ("gemm", "syrk", "getrf")
#: The variable that names a class of processors for all machine code, in place of this one.
PORTABLE = "DOLFINX_CR_MARCH"
ON_CLUSTERS = (
    f"For nodes without a compiler, set {PORTABLE}, such as to x86-64-v3, both there and for a "
    "short run on the login node."
)
_REMEDY = f"Install a C compiler, or name one in CC. {ON_CLUSTERS}"


@cache
def _processor() -> str:
    """The model and features of this processor, or nothing if the system does not tell."""
    keys = ("model name", "flags", "Features", "CPU implementer", "CPU part")
    try:
        with open("/proc/cpuinfo") as lines:
            first = iter(lines.readline, "\n")
            return "".join(line for line in takewhile(bool, first) if line.startswith(keys))
    except OSError:
        return ""


def processor_flags() -> list[str]:
    """Compiler flags for this processor. They name it, so that a cache keeps its code apart."""
    if portable := os.environ.get(PORTABLE):
        return [f"-march={portable}"]
    name = hashlib.sha256(_processor().encode()).hexdigest()[:16]
    return ["-march=native", f"-DPROCESSOR_{name}"] if _processor() else []


def _command() -> list[str]:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    extra = shlex.split(os.environ.get("DOLFINX_CR_CFLAGS", ""))
    return [*compiler, *FLAGS, *processor_flags(), *extra, "-shared"]


def library_name(command: Sequence[str]) -> str:
    """A file name that differs whenever the machine code could."""
    digest = hashlib.sha256(repr((command, platform.machine())).encode())
    for source in sorted(PACKAGE.glob("*/c/*.[ch]")):
        digest.update(source.read_bytes())
    return f"engine-{digest.hexdigest()[:24]}.so"


def _compile_and_load(command: list[str], path: Path) -> ctypes.PyDLL:
    """Build under a name of its own, so that no process ever sees half a file."""
    draft = path.with_name(f"{path.stem}-{secrets.token_hex(8)}.so")
    try:
        sources = map(str, sorted(PACKAGE.glob("*/c/*.c")))
        run = subprocess.run(
            [*command, *sources, "-o", str(draft), "-lm"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if run.returncode:
            lines = run.stderr.strip().splitlines() or [f"exit status {run.returncode}"]
            raise OSError(f"{command[0]}: {next((x for x in lines if 'error' in x), lines[-1])}")
        code = draft.read_bytes()
        draft.write_bytes(code + hashlib.sha256(code).digest())
        library = ctypes.PyDLL(draft)
        draft.replace(path)
        return library
    finally:
        draft.unlink(missing_ok=True)


@cache
def _load() -> ctypes.PyDLL | str:
    """The library, or why there is none. It keeps the GIL, to see Ctrl-C."""
    command = _command()
    name = library_name(command)
    # RuntimeError: there is no home folder.
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dolfinx_cr")
        with suppress(OSError):
            # Loading a file that a crash has cut short would end the process.
            code = (folder / name).read_bytes()
            if hashlib.sha256(code[:-32]).digest() == code[-32:]:
                return ctypes.PyDLL(folder / name)
        folder.mkdir(parents=True, exist_ok=True)
        return _compile_and_load(command, folder / name)
    try:
        with tempfile.TemporaryDirectory() as private:
            return _compile_and_load(command, Path(private, name))
    except OSError as error:
        return str(error)


@cache
def _warn_once(reason: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        warn(reason)


def _compile_error(comm: MPI.Comm) -> str:
    """Why some rank has no library, or nothing if all have one. Rank 0 compiles for the others."""
    comm = lasting_comm(comm)
    if comm.rank == 0:
        _load()
    comm.barrier()
    reason = library if isinstance(library := _load(), str) else ""
    return next(filter(None, comm.allgather(reason)), "")


def require_library(comm: MPI.Comm) -> None:
    """Raise unless every rank has it."""
    if error := _compile_error(comm):
        raise RuntimeError(f"dolfinx_cr could not compile its C code ({error}). {_REMEDY}")


def failure(comm: MPI.Comm) -> str:
    """Why the direct solver cannot run, as a warning; nothing if it can."""
    if not all(b"int *" in _argument_types(f"d{name}") for name in ROUTINES):
        return (
            "dolfinx_cr's direct solver needs a BLAS with 32-bit integers, which this SciPy lacks, "
            "so it uses MUMPS, which is slower. Install SciPy from PyPI or conda-forge."
        )
    return (error := _compile_error(comm)) and (
        f"dolfinx_cr could not compile its direct solver ({error}), and uses MUMPS, which is "
        f"slower. {_REMEDY}"
    )


def is_available(comm: MPI.Comm) -> bool:
    """Whether it can; warns once if not."""
    if reason := failure(comm):
        _warn_once(reason)
    return not reason


class _Pointer(ctypes.c_void_p):
    array: np.ndarray


def address(array: np.ndarray, dtype: type, size: int) -> ctypes.c_void_p:
    """The pointer to a contiguous array of this type and of at least this size."""
    if array.dtype != dtype or not array.flags.c_contiguous or array.size < size:
        raise ValueError(
            f"Expected {size} contiguous entries of {np.dtype(dtype)}, got {array.dtype} of shape "
            f"{array.shape}."
        )
    # The pointer keeps its array alive, as that of NumPy's slower ``data_as`` does.
    pointer = _Pointer(array.__array_interface__["data"][0])
    pointer.array = array
    return pointer


def require_indices(array: np.ndarray, least: int, bound: int, what: str) -> None:
    """Refuse indices outside [least, bound), and a bound that 32 bits cannot hold."""
    if bound >= 2**31:
        raise OverflowError(f"There are {bound} {what} on one rank, past 2³¹; use more ranks.")
    if array.dtype.kind not in "iu" or (
        array.size and not least <= array.min() <= array.max() < bound
    ):
        raise ValueError(f"The {what} must be integers from {least} to {bound - 1}.")


def call(name: str, *arguments: Any, returns: Any = ctypes.c_int) -> int:
    """Call a C function; integers are passed in 64 bits."""
    function = getattr(_load(), name)
    function.restype = returns
    return function(*(ctypes.c_int64(a) if isinstance(a, int) else a for a in arguments))


def _capsule(name: str) -> tuple[Any, bytes]:
    """The capsule of one of SciPy's routines, and its name, which is the C signature."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    return capsule, get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)


def _argument_types(name: str) -> list[bytes]:
    return _capsule(name)[1].partition(b"(")[2].removesuffix(b")").split(b", ")


def blas_routine(name: str) -> int:
    """The address of one of SciPy's BLAS or LAPACK routines, so that nothing must be linked."""
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(*_capsule(name))


_libc = ctypes.CDLL(None)
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_POPULATE_WRITE = 23


def allocate(size: int, what: str) -> np.ndarray:
    """Doubles that are not cleared, or an error that says what they were for."""
    try:
        return np.empty(size)
    except (MemoryError, ValueError):  # The second is for sizes past 2⁶³ bytes.
        raise MemoryError(
            f"There is no room for the {size / 2**27:.3g} GiB of {what}; use more machines, a "
            "coarser mesh or an iterative solver."
        ) from None


def aligned(size: int, kind: type) -> np.ndarray:
    """Zeros that start a cache line."""
    width = np.dtype(kind).itemsize
    room: np.ndarray = np.zeros(size + 64 // width, kind)
    return room[-room.ctypes.data % 64 // width :][:size]


def release_free_pages() -> None:
    """Hand back what glibc's heap keeps of freed arrays, which larger ones cannot reuse."""
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)


def prepare_to_write(array: np.ndarray) -> None:
    """Ask for the pages of a contiguous array in one call, which is quicker than fault by fault."""
    if sys.platform == "linux" and array.nbytes > 16 * mmap.PAGESIZE:
        skipped = -array.ctypes.data % mmap.PAGESIZE
        # Older kernels refuse, and the pages then come as usual.
        _libc.madvise(array.ctypes.data + skipped, array.nbytes - skipped, _POPULATE_WRITE)
