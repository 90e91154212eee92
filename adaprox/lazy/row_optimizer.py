"""Optimisers whose state holds the weights, and does not change on rows with no gradient.

Such an optimiser can be run on any subset of a table's rows, which is all that laziness is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from adaprox.core.precision import PyTree, widen


class RowsAndRest(NamedTuple):
    """Parameters in two parts: some rows of a table, and the rest, which every step sees."""

    rows: PyTree
    rest: PyTree = None


class RowOptimizer(NamedTuple):
    init: Callable[[RowsAndRest], Any]
    weights: Callable[[Any], RowsAndRest]
    update: Callable[..., Any]  # (gradients, state, weights(state), **extra) -> state


class HeldState(NamedTuple):
    weights: RowsAndRest
    inner: Any

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "HeldState":
        return self._replace(weights=weights_like(self.weights))


def holding_weights(optimizer: optax.GradientTransformationExtraArgs) -> RowOptimizer:
    """`optimizer`, with the weights kept in its state."""

    def init(params: RowsAndRest) -> HeldState:
        return HeldState(widen(params), optimizer.init(params))

    def update(gradients: RowsAndRest, state: HeldState, weights: Any, **extra: Any) -> HeldState:
        updates, inner = optimizer.update(gradients, state.inner, weights, **extra)
        applied: Any = optax.apply_updates(weights, updates)
        return HeldState(applied, inner)

    return RowOptimizer(init, lambda state: state.weights, update)


def first_rows_and_rest(tree: PyTree) -> RowsAndRest:
    return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, RowsAndRest))[0]
