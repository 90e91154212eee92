"""A few weights of a leaf, where those will do for an inner product."""

import itertools
import math

import jax
import numpy as np

from adaprox.core.sharding import REPLICATED, is_on_one_device, with_out_sharding

SAMPLE_SIZE = 2048


def sample_of(x: jax.Array) -> jax.Array:
    """Its stride shares no factor with the size, and so visits every row and column alike."""
    least = max(math.ceil(x.size / SAMPLE_SIZE), 1)
    stride = next(n for n in itertools.count(least) if math.gcd(n, x.size) == 1)

    def strided(x: jax.Array) -> jax.Array:
        if is_on_one_device(x) or x.size <= 1:
            return x.ravel()[::stride]
        return x[np.unravel_index(np.arange(0, x.size, stride), x.shape)]  # it moves no more

    return with_out_sharding(REPLICATED, strided, jax.lax.stop_gradient(x))
