"""The cores and the memory that this process may use. A container allows less than its host has."""

import os
from contextlib import suppress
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
