"""Clips singular values, with a derivative that holds where they tie and the SVD's has none."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide

_matmul = functools.partial(jnp.matmul, precision="highest")


@jax.custom_jvp
def clip_singular_values(matrices: jax.Array, limit: jax.Array) -> jax.Array:
    """`U·min(Σ, limit)·Vᵀ` for each of a stack. A matrix within the limit stays, bit for bit."""
    return _clipped(matrices, limit, *jnp.linalg.svd(matrices, full_matrices=False))


def _clipped(
    matrices: jax.Array, limit: jax.Array, u: jax.Array, values: jax.Array, vt: jax.Array
) -> jax.Array:
    rebuilt = _matmul(u * jnp.minimum(values, limit)[:, None, :], vt)
    return jnp.where(values[:, :1, None] <= limit, matrices, rebuilt)


@clip_singular_values.defjvp
def _(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The change, less that of the excess `e = max(σ − limit, 0)`.

    Between the singular vectors, the excess takes `(eᵢ − eⱼ)/(σᵢ − σⱼ)` of the change's symmetric
    part and `(eᵢ + eⱼ)/(σᵢ + σⱼ)` of the rest. Outside their span it takes `eᵢ/σᵢ`.
    """
    (matrices, limit), (change, limit_change) = primals, tangents
    u, values, vt = jnp.linalg.svd(matrices, full_matrices=False)
    column, row = values[:, :, None], values[:, None, :]
    over_column, over_row = jnp.maximum(column - limit, 0), jnp.maximum(row - limit, 0)
    both_over = (column > limit) & (row > limit)
    symmetric = jnp.where(both_over, 1, divide(over_column - over_row, column - row))
    skew = divide(over_column + over_row, column + row)

    from_left, from_right = _matmul(u.mT, change), _matmul(change, vt.mT)
    inner = _matmul(from_left, vt.mT)
    within = (symmetric * (inner + inner.mT) + skew * (inner - inner.mT)) / 2
    within -= jnp.where(both_over & jnp.eye(values.shape[1], dtype=bool)[None], limit_change, 0)
    past_left = (from_right - _matmul(u, inner)) * divide(over_row, row)
    past_right = (from_left - _matmul(inner, vt)) * divide(over_column, column)
    excess = _matmul(_matmul(u, within) + past_left, vt) + _matmul(u, past_right)
    return _clipped(matrices, limit, u, values, vt), change - excess
