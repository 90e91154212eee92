"""AdaGrad's diagonal metric, for each coordinate or shared along axes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.metric import Diagonal
from adaprox.core.precision import PyTree, capped, inner, root, squarable, squared_modulus
from adaprox.core.validation import require_non_negative, require_single_number
from adaprox.metrics.accumulator import Accumulator, IdleRowBehavior

SharedAxes: TypeAlias = int | tuple[int, ...] | Literal["all"] | None
NEGLIGIBLE = 1e-6  # for δ: libraries default to between 1e-10 and 1e-7


class SquaredGradientsState(NamedTuple):
    sum_of_squares: PyTree


@jax.jit
def _add(total: jax.Array, squares: jax.Array) -> jax.Array:
    # A cap on the sum itself would make XLA work it out twice, from a copy of the old one.
    return capped(total) + capped(squares)


@dataclass(frozen=True)
class SquaredGradients(Accumulator[SquaredGradientsState]):
    delta: ArrayLike
    initial_accumulator_value: ArrayLike
    shared_axes: SharedAxes = None

    def __post_init__(self) -> None:
        numbers = {"delta": self.delta, "initial_accumulator_value": self.initial_accumulator_value}
        require_non_negative(**numbers)
        require_single_number(**numbers)
        axes = jax.tree.leaves(self.shared_axes)
        if not self.is_global and not all(isinstance(axis, int) for axis in axes):
            raise ValueError(
                f'shared_axes must be Python integers, "all" or None, got {self.shared_axes!r}; '
                "under optax.inject_hyperparams, list it in static_args"
            )

    @property
    def is_global(self) -> bool:
        return isinstance(self.shared_axes, str) and self.shared_axes == "all"

    def axes_of(self, ndim: int) -> tuple[int, ...]:
        axes = jax.tree.leaves(self.shared_axes)
        return tuple(sorted({axis % ndim for axis in axes if -ndim <= axis < ndim}))

    def on_rows(self, ndim: int) -> IdleRowBehavior:
        if self.is_global:
            return IdleRowBehavior.POOLED
        axes = self.axes_of(ndim)
        if 0 in axes:
            return IdleRowBehavior.COUPLED
        return IdleRowBehavior.STILL_AND_EVEN if len(axes) == ndim - 1 else IdleRowBehavior.STILL

    def admit(self, gradients: PyTree) -> PyTree:
        return squarable(gradients)

    def squares(self, tree: PyTree) -> PyTree:
        if self.is_global:
            return inner(tree, tree)
        return jax.tree.map(
            lambda g: jnp.sum(squared_modulus(g), self.axes_of(g.ndim), keepdims=True), tree
        )

    def init(self, params: PyTree) -> SquaredGradientsState:
        start = self.initial_accumulator_value
        return SquaredGradientsState(
            jax.tree.map(lambda x: jnp.full_like(x, start), self.squares(params))
        )

    def accumulate(
        self, state: SquaredGradientsState, gradients: PyTree, **extra: Any
    ) -> SquaredGradientsState:
        return SquaredGradientsState(
            jax.tree.map(_add, state.sum_of_squares, self.squares(gradients))
        )

    def metric(self, state: SquaredGradientsState, like: PyTree) -> Diagonal:
        roots = jax.tree.map(root, state.sum_of_squares)
        undamped = Diagonal.uniform(roots, like) if self.is_global else Diagonal(roots)
        return undamped.shift(self.delta)

    def history(self, state: SquaredGradientsState) -> PyTree:
        return None if self.is_global else state.sum_of_squares

    def idle(self, metric: Any) -> PyTree:
        """Those with no gradient so far, where `δ` only guards against a division by 0."""

        def is_idle(h: jax.Array) -> jax.Array:
            return h <= jnp.minimum(jnp.asarray(self.delta, h.dtype), NEGLIGIBLE)

        return jax.tree.map(is_idle, metric.entries)

    def recomputed_metric(self, state: SquaredGradientsState, admitted: PyTree) -> Diagonal | None:
        is_shared = self.shared_axes is not None
        return None if is_shared else self.metric(self.accumulate(state, admitted), admitted)


@dataclass(frozen=True)
class RootlessSquaredGradients(SquaredGradients):
    """`δ + Σ g²` on the leaves that `select` keeps, and the usual root on the others."""

    select: Callable[[PyTree, PyTree], PyTree] = field(kw_only=True)

    def metric(self, state: SquaredGradientsState, like: PyTree) -> Diagonal:
        sums = state.sum_of_squares
        entries = jax.tree.map(
            lambda total, kept: root(total) if kept is None else kept, sums, self.select(sums, like)
        )
        return Diagonal(entries).shift(self.delta)


def accumulate_squared_gradients(
    *,
    delta: ArrayLike = 1e-10,
    initial_accumulator_value: ArrayLike = 0.0,
    shared_axes: SharedAxes = None,
) -> optax.GradientTransformationExtraArgs:
    """The preconditioner `H_t = δ + √(n₀ + Σ |g_s|²)`, coordinate by coordinate.

    Args:
        delta: `δ`, added outside the root. 0 is allowed, and means the limit from above.
        initial_accumulator_value: `n₀`.
        shared_axes: axes to sum the squares over: `1` keeps one number for each row of an
            embedding table. A leaf that lacks an axis is not summed over it. `"all"` keeps one
            number for the whole tree, which is AdaGrad-norm.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> piece = adaprox.accumulate_squared_gradients(shared_axes=1)
        >>> piece.init(jnp.ones((1000, 16))).sum_of_squares.shape
        (1000, 1)
    """
    return SquaredGradients(delta, initial_accumulator_value, shared_axes).piece()
