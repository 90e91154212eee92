"""Adam on the touched rows alone: the one lazy optimiser that differs from a dense one."""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.validation import require_decay, require_non_negative
from adaprox.geometry.to_updates import to_updates
from adaprox.lazy.from_dense import TouchedRowsOnly
from adaprox.lazy.table import LazyOptimizer
from adaprox.metrics.average_of_squares import accumulate_moving_average
from adaprox.rules.momentum import momentum
from adaprox.rules.precondition import precondition


def sparse_adam(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
) -> LazyOptimizer:
    """The method of PyTorch's `SparseAdam`. Only touched rows advance their averages, and move by

        η_t · √(1 − b2ᵗ)/(1 − b1ᵗ) · m/(√n + eps)

    where `t` counts all the steps. Dense Adam goes on moving a row that has no gradient, so it has
    no cheap lazy form. The arguments are those of `adaprox.adam`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt = adaprox.lazy.sparse_adam(0.5)
        >>> state = opt.update(opt.init(jnp.zeros(3)), jnp.array([1]), jnp.array([4.0]))
        >>> print(opt.materialize(state).round(3))
        [ 0.  -0.5  0. ]
    """
    require_decay(b1=b1, b2=b2)
    require_non_negative(learning_rate=learning_rate, eps=eps)

    def rate(count: ArrayLike) -> jax.Array:
        t = jnp.asarray(count, float) + 1
        first, second = (-jnp.expm1(t * jnp.log1p(-jnp.asarray(1 - b, float))) for b in (b1, b2))
        given = learning_rate(count) if callable(learning_rate) else learning_rate
        return given * jnp.sqrt(second) / first

    chain = optax.chain(
        accumulate_moving_average(b2, delta=eps, debias=False),
        momentum(b1, debias=False),
        precondition(rate),
        to_updates(),
    )
    return LazyOptimizer(TouchedRowsOnly(*chain))
