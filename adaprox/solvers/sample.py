"""Inner products of trees, leaf by leaf, where a few weights of each large leaf will do."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import PyTree, root
from adaprox.core.sharding import REPLICATED, is_on_one_device, with_out_sharding

SAMPLE_SIZE = 2048


class Sample:
    """A tree's sample is one matrix, with a row for each leaf, so that few kernels are compiled."""

    def __init__(self, like: PyTree) -> None:
        leaves = jax.tree.leaves(like)
        with jax.numpy_dtype_promotion("standard"):
            self._dtype = jnp.result_type(np.float32, *leaves)
        self._length = min(max((x.size for x in leaves), default=0), SAMPLE_SIZE)
        self._stands_for = [x.size / max(math.ceil(x.size / _stride(x.size)), 1) for x in leaves]

    def of(self, tree: PyTree) -> jax.Array:
        rows = [_row(x, self._length, self._dtype) for x in jax.tree.leaves(tree)]
        return jnp.stack(rows) if rows else jnp.zeros((0, 0), self._dtype)

    def products(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """For each leaf."""
        sums = jnp.real(jnp.conj(a) * b).sum(1)
        return sums * np.asarray(self._stands_for, sums.dtype)

    def length(self, a: jax.Array) -> jax.Array:
        return root(self.products(a, a).sum())

    def scaled(self, factors: jax.Array, a: jax.Array) -> jax.Array:
        return factors[:, None].astype(a.dtype) * a


def _stride(size: int) -> int:
    """It shares no factor with the size, and so visits every row and column alike."""
    least = max(math.ceil(size / SAMPLE_SIZE), 1)
    return next(n for n in itertools.count(least) if math.gcd(n, size) == 1)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _row(x: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
    def strided(x: jax.Array) -> jax.Array:
        found = x.ravel()[:: _stride(x.size)]
        if not is_on_one_device(x) and x.size > 1:  # a gather moves no more than the sample
            found = x[np.unravel_index(np.arange(0, x.size, _stride(x.size)), x.shape)]
        return jnp.pad(found.astype(dtype), (0, length - len(found)))

    return with_out_sharding(REPLICATED, strided, jax.lax.stop_gradient(x))
