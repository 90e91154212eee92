"""A physics-informed network for Poisson's equation on the unit square, with 0 on its edge."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from adaprox.runner import Task

Field = Callable[[jax.Array], jax.Array]
model = nn.Sequential(
    [nn.Dense(32), nn.tanh, nn.Dense(32), nn.tanh, nn.Dense(32), nn.tanh, nn.Dense(1)]
)


def solution(point: jax.Array) -> jax.Array:
    return jnp.sin(jnp.pi * point).prod() + jnp.sin(3 * jnp.pi * point).prod() / 4


def guess(params: Any) -> Field:
    return lambda point: (4 * point * (1 - point)).prod() * model.apply(params, 2 * point - 1)[0]


def laplacian(field: Field, points: jax.Array) -> jax.Array:
    return jax.vmap(lambda point: jnp.trace(jax.jacfwd(jax.jacfwd(field))(point)))(points)


def loss(params: Any, points: jax.Array) -> jax.Array:
    return jnp.mean((laplacian(guess(params), points) - laplacian(solution, points)) ** 2)


train, validation, test = np.random.default_rng(0).random((3, 2560, 2))
task = Task(lambda key: model.init(key, train[0]), loss, train, validation, test)
