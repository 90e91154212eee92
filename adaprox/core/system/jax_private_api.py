"""The one name that JAX keeps private and the runner needs."""

from typing import Any


def coordinator_store() -> Any:
    """The key-value store that `jax.distributed.initialize` connects to; None before that."""
    from jax._src.distributed import global_state

    return global_state.client
