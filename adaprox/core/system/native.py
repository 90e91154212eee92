"""Compiles a function with Numba, under a cache that cannot give another function's code."""

import contextlib
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from llvmlite import binding

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False, "no_rewrites": True}
_INLINED: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True}
helper: Any = numba.njit(**OPTIONS, **_INLINED)


def native(function: Callable[..., Any], signature: Any, *uses: ModuleType) -> Callable[..., Any]:
    """`uses` are the other modules whose code is compiled into it.

    Numba numbers the entries under one name, and writes its index before the code. A failed write
    can then pair a key with older code. So each version, on each processor, has a name of its own.
    """
    files = inspect.getfile(function), *map(inspect.getfile, uses)
    sources = [Path(file).read_bytes() for file in files]
    processor = binding.get_host_cpu_name(), numba.config.CPU_NAME, numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    facts = sources, inspect.getclosurevars(function).nonlocals, numba.__version__, processor
    function.__qualname__ += hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    compiled: Any = numba.njit(**OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder is writable
        compiled.enable_caching()
    try:
        compiled.compile(signature)
    except Exception:  # a full disk, or a damaged cache
        if not compiled.signatures:
            compiled = numba.njit(signature, **OPTIONS)(function)
    compiled.disable_compile()
    return compiled
