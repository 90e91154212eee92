"""How much memory there is to plan with."""

import jax

from adaprox.core.precision import PyTree
from adaprox.core.system.resources import memory

# A step holds the old state, the new one, and temporaries of about that size.
COPIES_IN_A_STEP = 3


def device_memory() -> int:
    """The bytes that one device has. CPU devices share their machine's."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    return memory() // jax.local_device_count()


def tree_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
