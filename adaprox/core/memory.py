"""How much memory there is to plan with."""

import os

import jax

from adaprox.core.precision import PyTree

ASSUMED_MEMORY = 16 * 2**30


def device_memory() -> int:
    """The bytes that one device has. CPU devices share their machine's."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):
        return ASSUMED_MEMORY
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // jax.local_device_count()


def tree_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
