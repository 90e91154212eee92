"""The numbers that a scale multiplies."""

import functools
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np


@dataclass(frozen=True)
class Integers:
    """Each is its own code."""

    low: int
    high: int

    @property
    def values(self) -> tuple[float, ...]:
        return tuple(range(self.low, self.high + 1))

    def nearest(self, x: jax.Array) -> jax.Array:
        return jnp.clip(jnp.floor(x + 0.5), self.low, self.high)

    def code_of(self, x: jax.Array) -> jax.Array:
        return self.nearest(x).astype(np.int8)

    def value_of(self, codes: jax.Array) -> jax.Array:
        return codes.astype(np.float32)


@dataclass(frozen=True)
class LevelTable:
    """A code is a position among the `values`, which ascend."""

    values: tuple[float, ...]

    @functools.partial(jax.jit, static_argnums=0)  # a search traces it many times
    def nearest(self, x: jax.Array) -> jax.Array:
        found = jnp.full_like(x, self.values[0])
        for below, above in pairwise(self.values):
            found = jnp.where(x > (below + above) / 2, above, found)
        return found

    def code_of(self, x: jax.Array) -> jax.Array:
        passed = [(x > (a + b) / 2).astype(np.int8) for a, b in pairwise(self.values)]
        return sum(passed[1:], passed[0])

    def value_of(self, codes: jax.Array) -> jax.Array:
        return jnp.asarray(self.values, np.float32)[codes]


Levels: TypeAlias = Integers | LevelTable
