"""Sets with a fixed number of non-zeros. Each keeps the weights whose loss would cost the most."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from adaprox.core.layout import Axes, Layout
from adaprox.core.masks import Mask, leaf_name, map_selected, to_leaves
from adaprox.core.precision import PyTree, divide, squared_modulus
from adaprox.core.trained_leaves import merge
from adaprox.formats.groups import Groups
from adaprox.geometry.apply_terms import confine, shrink
from adaprox.geometry.centers import center_of, offsets, share_center
from adaprox.geometry.penalties import L1, Norm
from adaprox.geometry.sets.budgets.budget_counts import Ramp, ends_of, require_keep, slack_at
from adaprox.geometry.terms import Center, Constraint, Penalty
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import Effort
from adaprox.solvers.reductions import Axis


class Budget(Constraint):
    """A limit on the number of non-zeros, of single weights or of groups."""

    is_convex = False
    is_discrete = True
    acts_on_modulus = True
    numbers = ("keep",)
    counts_over: Literal["layer", "tree", "units"] = "layer"
    slack: jax.Array | None = None  # in a step of a ramp, the share of the surplus that may stay

    def __init__(
        self,
        keep: PyTree,
        axis: Axis,
        mask: Mask,
        center: Center,
        layout: Layout | None,
        ramp: Ramp,
    ) -> None:
        super().__init__(mask=mask, center=center, layout=layout)
        self.keep, self.axis, self.ramp = keep, axis, ends_of(f"the ramp of {self.name}", ramp)
        self.sets_its_own_pace = bool(self.ramp) or any(map(callable, jax.tree.leaves(keep)))
        for path, value in jax.tree.leaves_with_path(keep, lambda x: x is None):
            require_keep(f"keep of {self.name}" + f" for {leaf_name(path)!r}" * bool(path), value)

    def beside(self, groups: Mapping[str, Groups]) -> Self:
        """The budget where a format has these groups, by leaf."""
        return self

    def pattern_axes(self, shape: tuple[int, ...], path: KeyPath) -> list[Axes]:
        """For each choice of zeros in a leaf, the axes that it varies along."""
        return [tuple(range(len(shape)))]

    @abstractmethod
    def matrix_step(self, problem: LayerProblem, effort: Effort, allowed: Any) -> Any:
        """Its step in a full metric, for `compress`. `allowed` is this matrix's part of it."""

    def at_step(self, count: jax.Array) -> Self:
        def now(keep: Any) -> Any:
            return jnp.asarray(keep(count), float) if callable(keep) else keep

        clone = self.map_numbers(lambda keep: jax.tree.map(now, keep))
        clone.slack = slack_at(self.ramp, count) if self.ramp else None
        return clone

    def has_joint_step(self, penalty: Penalty) -> bool:
        return penalty.separable

    def joint_step(self, penalty: Penalty, point: PyTree, metric: PyTree) -> PyTree | None:
        """Keeps the weights whose step under the penalty saves the most on being dropped."""
        # After a norm's step to `p`, keeping a weight saves `½h·p²`, which `project` ranks by.
        if isinstance(penalty, L1 | Norm) and share_center(penalty, self):
            return None

        def costs(x: PyTree) -> PyTree:
            """Twice the objective, weight by weight."""
            zeros = jax.tree.map(jnp.zeros_like, metric)
            strength = jax.tree.map(
                jnp.add, penalty.spread(penalty.strength, point), penalty.select(zeros, point)
            )
            # The value is linear in the strengths, so its gradient in them is ψ of each weight.
            psi = jax.grad(lambda s: penalty.value(offsets(penalty, x), s))(strength)
            paid = merge(jax.tree.map(jnp.multiply, strength, psi), zeros)
            return jax.tree.map(
                lambda x, v, h, p: h * squared_modulus(x - v) + 2 * p, x, point, metric, paid
            )

        return self.keep_best(shrink(penalty, point, metric), costs)

    def keep_best(self, candidates: PyTree, costs: Callable[[PyTree], PyTree]) -> PyTree:
        """Keeps the candidates that save the most of `costs`, which it gives weight by weight."""

        def as_metric(x: jax.Array, c: jax.Array, kept: jax.Array, dropped: jax.Array) -> jax.Array:
            return divide(jnp.maximum(dropped - kept, 0), squared_modulus(x - c))

        emptied = merge(center_of(self, candidates), candidates)
        ranking = jax.tree.map(as_metric, candidates, emptied, costs(candidates), costs(emptied))
        return confine(self, candidates, ranking)


class LeafBudget(Budget):
    """A budget that counts within leaves."""

    @abstractmethod
    def count_in(self, path: KeyPath, leaf: jax.Array, keep: Any) -> jax.Array:
        """The number to keep in each layer of a leaf."""

    def layer_in(self, shape: tuple[int, ...], path: KeyPath) -> tuple[int, ...] | None:
        """The axes that one layer spans. None if the leaf is a single layer."""
        stack = self.stack_in(shape, path)
        return tuple(axis for axis in range(len(shape)) if axis not in stack) if stack else None

    def layer_size(self, shape: tuple[int, ...], path: KeyPath) -> int:
        return math.prod(shape[axis] for axis in self.layer_in(shape, path) or range(len(shape)))

    def spread(self, value: PyTree, like: PyTree) -> PyTree:
        keeps = to_leaves(value, like, f"keep of {self.name}")
        return map_selected(self.count_in, self.select(like, like), keeps)
