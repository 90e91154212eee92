"""Norms and the softmax over all the leaves of a tree, without joining the leaves."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from adaprox.core.precision import PyTree, divide, real_dtype, scale


def _largest(tree: PyTree, at_least: float) -> jax.Array:
    dtype = real_dtype(tree)
    peaks = (jnp.max(x, initial=at_least).astype(dtype) for x in jax.tree.leaves(tree))
    return functools.reduce(jnp.maximum, peaks, jnp.asarray(at_least, dtype))


def _total(tree: PyTree) -> jax.Array:
    dtype = real_dtype(tree)
    return sum((jnp.sum(x).astype(dtype) for x in jax.tree.leaves(tree)), jnp.zeros((), dtype))


def max_norm(tree: PyTree) -> jax.Array:
    return _largest(jax.tree.map(jnp.abs, tree), 0)


def _relative_powers(tree: PyTree, unit: jax.Array, power: ArrayLike) -> PyTree:
    """`(|x|/unit)^power`. A large power of the entries themselves would overflow."""

    def raised(x: jax.Array) -> jax.Array:
        size = abs(x)
        return divide(size, unit.astype(size.dtype)) ** jnp.asarray(power, size.dtype)

    return jax.tree.map(raised, tree)


def p_norm(tree: PyTree, p: ArrayLike) -> jax.Array:
    unit = max_norm(tree)
    return unit * _total(_relative_powers(tree, unit, p)) ** (1 / jnp.asarray(p, unit.dtype))


def p_norm_gradient(tree: PyTree, p: ArrayLike) -> PyTree:
    """The gradient of `½‖x‖_p²`. Its inverse is the same map with the dual exponent."""
    norm = p_norm(tree, p)
    sizes = _relative_powers(tree, norm, jnp.asarray(p, norm.dtype) - 1)
    return scale(
        norm, jax.tree.map(lambda x, size: jnp.sign(x) * size.astype(x.dtype), tree, sizes)
    )


def log_softmax(tree: PyTree) -> PyTree:
    def lowered(tree: PyTree, amount: jax.Array) -> PyTree:
        return jax.tree.map(lambda x: x - amount.astype(x.dtype), tree)

    centred = lowered(tree, _largest(tree, -jnp.inf))
    return lowered(centred, jnp.log(_total(jax.tree.map(jnp.exp, centred))))
