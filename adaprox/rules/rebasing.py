"""Tells an optimiser's state that the weights were changed from outside."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from adaprox.core.masks import leaf_name, the_leaf
from adaprox.core.precision import PyTree


def rebase(state: PyTree, params: PyTree) -> PyTree:
    """The state, with its sums over past rounds started again at `params`.

    Dual averaging, FTRL-Proximal, the mirror maps, latent copies and master weights hold the
    weights in their state, and would undo a change in the next step. The metric, momentum,
    schedules and the centre `"init"` are kept. The penalty of past rounds counts as paid, and an
    average starts again.

    Args:
        state: any Optax state that holds adaprox's, however deep. It may be traced.
        params: the weights as they now are.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt, x = adaprox.ftrl_proximal(0.1), jnp.ones(())
        >>> _, state = opt.update(jnp.ones(()), opt.init(x), x)
        >>> x = jnp.array(5.0)
        >>> print(x + opt.update(jnp.zeros(()), adaprox.rebase(state, x), x)[0])
        5.0
    """
    # By name, since `optax.masked` leaves holes in a state, and NNX wraps its leaves.
    named = {leaf_name(path): x for path, x in jax.tree.leaves_with_path(params)}

    def weight(path: KeyPath, old: jax.Array) -> jax.Array:
        new = named.get(leaf_name(path))
        if new is None or jnp.shape(new) != old.shape:
            raise ValueError(f"rebase needs {the_leaf(path, old.shape)}, as the state has it")
        return jnp.array(new, old.dtype)  # a copy, so that both can be donated

    def visit(node: Any) -> Any:
        if not _holds_weights(node):
            return node
        own = node.rebased(lambda tree: jax.tree.map_with_path(weight, tree))
        return type(own)(*(jax.tree.map(visit, x, is_leaf=_holds_weights) for x in own))

    return jax.tree.map(visit, state, is_leaf=_holds_weights)


def _holds_weights(node: object) -> bool:
    """Such a state has `rebased(weights_like)`, whose argument refills a tree with the weights."""
    return isinstance(node, tuple) and hasattr(node, "rebased")
