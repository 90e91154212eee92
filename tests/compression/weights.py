"""Weights for a model of any framework: drawn at random, and with half their units dead."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

import adaprox


def is_array(x):
    return isinstance(x, jax.Array | np.ndarray | jax.ShapeDtypeStruct)


def size(tree):
    return sum(x.size for x in jax.tree.leaves(tree) if is_array(x))


def drawn(params):
    """Random values for all its arrays. Those of one axis are positive, as a variance must be."""
    rng = np.random.default_rng(0)

    def draw(x):
        if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.key(0), x.shape)
        values = rng.normal(size=x.shape) / 4 if x.ndim > 1 else rng.uniform(0.2, 1, x.shape)
        return jnp.asarray(values, x.dtype)

    return jax.tree.map(lambda x: draw(x) if is_array(x) else x, params)


def halved(apply, params, *inputs):
    half = adaprox.top_units(0.5, adaprox.layout(apply, params, *inputs))
    step = jax.jit(lambda weights: adaprox.prox(weights, 1.0, constraint=half))
    if isinstance(params, nnx.Module):
        nnx.update(params, step(nnx.state(params, nnx.Param)))
        return params
    weights = iter(
        jax.tree.leaves(step(jax.tree.map(lambda x: x if is_array(x) else None, params)))
    )
    return jax.tree.map(lambda x: next(weights) if is_array(x) else x, params)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype("f")


def error(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)
