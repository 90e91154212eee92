"""How fast latent weights fade by default, so that training ends on settled weights.

If they never fade, a weight whose optimum lies between two levels flips between those for good, and
the run ends on a random one (Nagel and others, Overcoming Oscillations in Quantization-Aware
Training, 2022). If they fade too fast, a weight cannot leave a wrong level. The constants were
chosen on the validation data of least squares and the transformer in `experiments/in_sets`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import PyTree, divide, root
from adaprox.rules.sample import sample_of

LEAVES = 4  # that stand for all
ALWAYS, AS_IT_SLOWS, ONCE_UNDER_WAY = 0.2, 2.0, 3.0  # in mean steps
AT_ONCE = 1.5  # in current steps, so that a weight whose step is a usual one can change its level
LONG_PATH = 30  # in lengths of the weights: the further they have come, the more they may settle


class Motion(NamedTuple):
    """Of a sample of the weights."""

    size: jax.Array  # ‖x‖
    step: jax.Array  # ‖u‖
    persistence: jax.Array  # the cosine of the descent direction and the gap `z − x`, if positive

    @classmethod
    def of(cls, z: PyTree, x: PyTree, g: PyTree, u: PyTree) -> "Motion":
        trees = [jax.tree.leaves(tree) for tree in (z, x, g, u)]
        chosen = np.linspace(0, len(trees[0]) - 1, min(len(trees[0]), LEAVES), dtype=int)
        return _motion(*([leaves[i] for i in chosen] for leaves in trees))


@jax.jit
def _motion(*trees: list[jax.Array]) -> Motion:
    with jax.numpy_dtype_promotion("standard"):
        z, x, g, u = (jnp.concatenate([jnp.zeros(0, "f4"), *map(sample_of, t)]) for t in trees)
        vectors = jnp.stack([x, u, z - x, g])
    products = jnp.real(vectors.conj() @ vectors.T)
    size, step, gap, gradient = root(jnp.diagonal(products))
    cosine = divide(-products[2, 3], gradient * gap)
    return Motion(size, step, jnp.fmax(cosine, 0))  # 0 for a NaN gradient, which may be dropped


def share_kept(now: Motion, path: jax.Array, steps: jax.Array) -> jax.Array:
    """Of the gap. `path` is the sum of the lengths of so many steps.

    The mean step stays long as the learning rate falls, so ever fewer weights can flip. At a
    constant rate, flipping shows in a gradient that keeps pushing along the gap, as noise does not.
    """
    mean_step = divide(path, steps)
    slowdown = jnp.maximum(1 - divide(now.step, mean_step), 0) ** 3
    under_way = jnp.minimum(divide(path, LONG_PATH * now.size), 1)
    against_flips = now.persistence * (AT_ONCE * now.step + ONCE_UNDER_WAY * under_way * mean_step)
    return 1 - divide((ALWAYS + AS_IT_SLOWS * slowdown) * mean_step + against_flips, now.size)
