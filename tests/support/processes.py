"""Programs that need a process, or an MPI run, of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path


def run_python(code, *, ranks=1, cwd=None, environment=None, timeout=120):
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    return subprocess.run(
        [launcher, "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-c", code],
        cwd=cwd,
        env=os.environ | (environment or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
