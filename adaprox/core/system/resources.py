"""The cores and the memory that this process may use. A container allows less than its host has."""

import os
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

ASSUMED_MEMORY = 16 * 2**30
# Where a container sees its own limit, under versions 2 and 1 of control groups.
MEMORY_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def cores() -> int:
    import joblib  # the optimisers do without it

    return joblib.cpu_count()


def memory() -> int:
    """In bytes."""
    if not hasattr(os, "sysconf"):
        return ASSUMED_MEMORY
    import resource  # which only Unix has

    limits = [x for x in resource.getrlimit(resource.RLIMIT_AS) if x != resource.RLIM_INFINITY]
    for file in MEMORY_LIMITS:
        with suppress(OSError, ValueError):  # it is absent, or says `max`
            limits.append(int(Path(file).read_bytes()))
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *limits])


def runs_on_cpu() -> bool:
    """Whether JAX's default device is a CPU. With no plugin it is, and JAX stays unloaded."""
    from importlib.metadata import entry_points

    if not (
        "jax" in sys.modules
        or any(map(find_spec, ("jax_plugins", "libtpu")))
        or entry_points(group="jax_plugins")
        or "PJRT_NAMES_AND_LIBRARY_PATHS" in os.environ
    ):
        return True
    import jax

    return jax.default_backend() == "cpu"
