"""The linear model that the JAX engines share: its parameters, and one round of learning."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.algorithms.by_name.builder import GROUPED, OptimizerBuilder
from adaprox.algorithms.by_name.family import Family, Optimizer
from adaprox.core.precision import PyTree
from adaprox.lazy.row_optimizer import RowOptimizer, RowsAndRest
from adaprox.linear.engines.engine import Weights
from adaprox.linear.loss_names import IMPLICIT_LOSSES, JOINT_LOSSES, LossName
from adaprox.linear.losses import batch_loss
from adaprox.linear.problem import Problem
from adaprox.rules.rebasing import rebase

WEIGHTS_ONLY = RowsAndRest(rows=True, rest=False)


def optimizer_for(
    family: Family, numbers: dict[str, Any], loss: LossName, label_axis: int
) -> Optimizer:
    """No penalty or set touches the bias, and a group is one feature's weights."""
    arguments = family.arguments(numbers)
    for term in filter(None, map(arguments.get, ("penalty", "constraint"))):
        term["mask"] = WEIGHTS_ONLY
        # A box bounds each weight alone, so it takes no axis.
        if (term.pop("per_feature", False) and "box" not in term) or term.keys() & GROUPED:
            term["axis"] = label_axis
    if sharing := arguments.get("shared_axes"):
        arguments["shared_axes"] = {"none": None, "feature": label_axis, "all": "all"}[sharing]
    if family.is_implicit:
        arguments["loss"] = IMPLICIT_LOSSES[loss]
    if family.name == "adaptive_ogd":
        arguments.setdefault("curvature", 0.0)
    return OptimizerBuilder().optimizer(family, arguments)


@dataclass(frozen=True)
class LinearLearner:
    """Weights are `RowsAndRest(matrix, bias)`, both with their labels along `label_axis`."""

    problem: Problem
    family: Family
    label_axis: int

    @property
    def labels_apart(self) -> bool:
        """Whether each label is a problem of its own, with its own norms and step sizes."""
        are_tied = (
            self.problem.options.loss in JOINT_LOSSES
            or any(key.startswith("penalty.group_") for key in self.family.number_keys)
            or self.family.option("constraint.per_feature", False)
            or self.family.option("shared_axes") == "feature"
        )
        return self.problem.outputs > 1 and not are_tied

    def start(self, features: int) -> RowsAndRest:
        def block(size: int) -> jax.Array:
            return jnp.moveaxis(
                jnp.zeros((size, self.problem.outputs), jnp.float32), 1, self.label_axis
            )

        weights = block(features)
        if self.family.name == "entropic_dual_averaging":
            weights += 1 / (features if self.labels_apart else weights.size)
        return RowsAndRest(weights, block(1) if self.problem.has_bias else None)

    def start_at(self, known: Weights) -> RowsAndRest:
        matrix, bias = (
            jnp.moveaxis(x[..., 0], 1, self.label_axis) for x in (known.weights, known.bias[None])
        )
        return RowsAndRest(matrix, bias if self.problem.has_bias else None)

    def rebased(self, state: PyTree, known: Weights) -> PyTree:
        each = jax.vmap(rebase, (-1, self.label_axis), -1) if self.labels_apart else rebase
        return each(state, self.start_at(known))

    def optimizer(
        self, numbers: dict[str, Any], adapt: Callable[[Any], RowOptimizer]
    ) -> RowOptimizer:
        """The setting's optimiser, made to hold its weights by `adapt`. It takes the loss last."""
        axis = self.label_axis
        inner = adapt(optimizer_for(self.family, numbers, self.problem.options.loss, axis))

        def update(
            gradients: RowsAndRest, state: PyTree, weights: RowsAndRest, value: jax.Array
        ) -> PyTree:
            if "curvature" in numbers:  # it comes from a squared ℓ2 term in each round's loss
                gradients = gradients._replace(
                    rows=gradients.rows + numbers["curvature"] * weights.rows
                )
            return inner.update(gradients, state, weights, value=value.sum())

        if not self.labels_apart:
            return RowOptimizer(inner.init, inner.weights, update)
        return RowOptimizer(
            jax.vmap(inner.init, axis, -1),
            jax.vmap(inner.weights, -1, axis),
            jax.vmap(update, (axis, -1, axis, 0), -1),
        )

    def learn(
        self,
        optimizer: RowOptimizer,
        state: PyTree,
        score: Callable[[jax.Array], jax.Array],
        pull_back: Callable[[jax.Array], jax.Array],
        targets: jax.Array,
        count: jax.Array,
        importance: jax.Array | None,
    ) -> tuple[PyTree, jax.Array]:
        """One round, on a batch given as a linear map from weights to scores, and its transpose."""
        weights = optimizer.weights(state)
        matrix, bias = weights
        scores = score(matrix) if bias is None else score(matrix) + bias.reshape(1, -1)
        loss = self.problem.options.loss, self.problem.loss_parameter
        value, slopes = batch_loss(*loss, scores, targets, count, importance)
        bias_gradient = None if bias is None else slopes.sum(0).reshape(bias.shape)
        gradients = RowsAndRest(pull_back(slopes), bias_gradient)
        return optimizer.update(gradients, state, weights, value), scores
