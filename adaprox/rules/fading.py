"""How fast latent weights fade by default, so that training ends on settled weights.

If they never fade, a weight whose optimum lies between two levels flips between those for good, and
the run ends on a random one (Nagel and others, Overcoming Oscillations in Quantization-Aware
Training, 2022). The constants were chosen on validation data, as docs/comparisons.md shows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide, root

ALWAYS, ONCE_UNDER_WAY, BY_PERSISTENCE = 0.2, 0.3, 2.0  # in mean steps
EARLY_PATH = 2  # in lengths of the weights: until they have come so far, they must not settle


class Products(NamedTuple):
    """Inner products of the weights `x`, the gap `z − x` and the gradient `g`."""

    xx: jax.Array
    gap_gap: jax.Array
    g_gap: jax.Array
    gg: jax.Array


def share_kept(sums: Products, path: jax.Array, steps: jax.Array) -> jax.Array:
    """Of the gap. `path` is the sum of the lengths of so many steps.

    The mean step stays long as the learning rate falls, so ever fewer weights can flip. At a
    constant rate, flipping shows in a new gradient that pushes along the gap, as noise does not.
    """
    travelled = divide(path, root(sums.xx))
    cosine = divide(-sums.g_gap, root(sums.gg) * root(sums.gap_gap))
    persistence = jnp.fmax(cosine, 0)  # 0 for a NaN gradient, which the optimiser may have dropped
    under_way = jnp.minimum(travelled / EARLY_PATH, 1) ** 2
    rate = ALWAYS + under_way * (ONCE_UNDER_WAY + BY_PERSISTENCE * persistence)
    return 1 - rate * divide(travelled, steps)
