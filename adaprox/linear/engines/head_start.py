"""The first run after installing compiles the kernel on another core while it reads its data."""

import atexit
import os
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from adaprox.core.system.resources import cores, runs_on_cpu

SLOW_TO_READ = 2**25  # bytes
# A process, since a thread would take turns with the reader. It hands its work over in the cache.
_CODE = """import gc, os
gc.disable()
from adaprox.linear.engines.numba_loop import compiled
compiled(False).load()
os._exit(0)"""
# The kernel is vectorised by hand, and as fast without LLVM's slowest passes.
_BRISK = {"NUMBA_OPT": "2", "NUMBA_LOOP_VECTORIZE": "0"}
_compiling: list[subprocess.Popen[bytes]] = []


def compile_kernel_while_reading(files: Iterable[Path]) -> None:
    size = sum(path.stat().st_size for path in files if path.is_file())
    if size < SLOW_TO_READ or _compiling or cores() == 1 or not runs_on_cpu():
        return
    from adaprox.linear.engines.numba_loop import compiled

    if compiled(False).awaits_caching:
        with suppress(OSError):  # the kernel is then compiled here, when it is needed
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-P", "-c", _CODE]
            process = subprocess.Popen(command, stdout=quiet, stderr=quiet, env=_BRISK | os.environ)
            _compiling.append(process)


def wait_for_kernel() -> None:
    for process in _compiling:
        process.wait()


@atexit.register
def _abandon() -> None:
    for process in _compiling:
        process.kill()
        process.wait()
