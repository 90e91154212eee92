"""The dtypes that steps are computed in, and arithmetic that stays finite in them."""

import functools
import math
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

PyTree: TypeAlias = Any


def working_dtype(x: ArrayLike) -> np.dtype:
    """The dtype of `x`, widened to single precision: half types cannot hold a sum."""
    dtype = jnp.result_type(x)
    if jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4:
        return dtype
    return np.dtype(np.float32)


def real_dtype(tree: PyTree) -> np.dtype:
    """The real dtype that can hold a number shared by all the leaves."""
    dtypes = (jnp.finfo(working_dtype(x)).dtype for x in jax.tree.leaves(tree))
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=np.dtype(np.float32))


def narrowest_dtype(tree: PyTree) -> np.dtype:
    """The real dtype of the leaf that is stored with the fewest digits."""
    kinds = (jnp.finfo(jnp.result_type(x)) for x in jax.tree.leaves(tree))
    return min(kinds, key=lambda kind: kind.nmant, default=jnp.finfo(np.float32)).dtype


def widen(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, working_dtype(x)), tree)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.asarray(x, jnp.result_type(y)), tree, like)


def scale(factor: ArrayLike, tree: PyTree) -> PyTree:
    """`factor * tree`, with each leaf keeping its dtype."""
    factor_in = functools.cache(lambda dtype: jnp.asarray(factor, dtype))
    return jax.tree.map(lambda x: factor_in(x.dtype) * x, tree)


def value_at(number: optax.ScalarOrSchedule, count: jax.Array, dtype: np.dtype) -> jax.Array:
    """A number, or a schedule's value in the step that follows `count` others."""
    return jnp.asarray(number(count) if callable(number) else number, dtype)


def squared_modulus(x: jax.Array) -> jax.Array:
    return jnp.real(x * jnp.conj(x))


def largest_square(x: jax.Array) -> float:
    """Where a sum of squares stops growing: a little short of the dtype's range."""
    return 2.0 ** (jnp.finfo(x.dtype).maxexp - 2)


@jax.jit
def capped(squares: jax.Array) -> jax.Array:
    return jnp.minimum(squares, largest_square(squares))


def squarable(tree: PyTree, together: bool = False) -> PyTree:
    """`tree`, clipped so that each square is finite, or even their sum. An infinity stays."""
    count = max(optax.tree.size(tree), 1) if together else 1
    return jax.tree.map(lambda x: _clipped(x, math.sqrt(largest_square(x) / count)), tree)


def summable(tree: PyTree) -> PyTree:
    """`tree`, clipped so that long sums of its entries are finite. An infinity stays."""
    return jax.tree.map(lambda x: _clipped(x, largest_square(x) / 2**24), tree)


@functools.partial(jax.jit, static_argnums=1)
def _clipped(x: jax.Array, bound: float) -> jax.Array:
    if jnp.iscomplexobj(x):
        return jax.lax.complex(_clipped(x.real, bound / 2), _clipped(x.imag, bound / 2))
    return jnp.where(jnp.isfinite(x), jnp.clip(x, -bound, bound), x)


def inner(left: PyTree, right: PyTree) -> jax.Array:
    """The real inner product of two trees."""
    dtype = real_dtype(left)
    products = jax.tree.map(lambda x, y: jnp.sum(jnp.real(x * jnp.conj(y))), left, right)
    return sum((p.astype(dtype) for p in jax.tree.leaves(products)), jnp.zeros((), dtype))


# Under `jit`, a formula is traced once for all the leaves of a shape.
@jax.jit
def divide(top: ArrayLike, bottom: ArrayLike, by_zero: ArrayLike = 0) -> jax.Array:
    """`top / bottom`, or `by_zero` where `bottom` is 0, with finite derivatives there too."""
    is_zero = jnp.equal(bottom, 0)
    return jnp.where(is_zero, by_zero, top / jnp.where(is_zero, 1, bottom))


@jax.jit
def root(x: jax.Array) -> jax.Array:
    """A square root whose derivative at 0 is 0, not infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


class RunningTotal(NamedTuple):
    """A sum held in two floats, since a float32 alone stops counting at 2²⁴."""

    high: jax.Array
    low: jax.Array

    @classmethod
    def zero(cls, dtype: np.dtype, shape: tuple[int, ...] = ()) -> Self:
        return cls(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    @property
    def value(self) -> jax.Array:
        return self.high + self.low

    def add(self, term: ArrayLike) -> "RunningTotal":
        term = jnp.asarray(term, self.high.dtype)
        rough = self.high + term
        taken = rough - self.high
        low = self.low + ((self.high - (rough - taken)) + (term - taken))
        high = rough + low
        return RunningTotal(high, low - (high - rough))

    def faded(self, share: jax.Array) -> "RunningTotal":
        return RunningTotal(*scale(share, tuple(self)))

    def since(self, earlier: "RunningTotal") -> jax.Array:
        return (self.high - earlier.high) + (self.low - earlier.low)


def all_finite(tree: PyTree) -> jax.Array:
    return jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)], bool))
