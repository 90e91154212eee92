"""The metric of SOAP: Adam's, in the eigenbases of each leaf's two Kronecker factors."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.layout import Layout, require_layout
from adaprox.core.masks import the_leaf
from adaprox.core.precision import PyTree, scale, squarable
from adaprox.core.sharding import replicated, spec_of
from adaprox.core.validation import require_decay, require_non_negative, require_size
from adaprox.metrics.accumulator import Accumulator
from adaprox.metrics.average_of_squares import AverageOfSquares
from adaprox.metrics.exponential_average import MovingAverage
from adaprox.metrics.matrix.eigenbases import eigenbases
from adaprox.metrics.matrix.kronecker_basis import FactorPair, KroneckerMetric, as_matrices
from adaprox.metrics.matrix.layer_stacks import LayerStacks
from adaprox.metrics.matrix.spectral import EXACT, any_under_vmap, require_real

SidesName: TypeAlias = Literal["both", "inputs"]
MAX_SIZE = 2048


class Stacks(NamedTuple):
    """Each list has an entry for each shape of matrix, and for each vector."""

    factors: list[FactorPair]  # the averages of GGᵀ and GᵀG
    bases: list[FactorPair]  # their eigenvectors, as rows, from the last refresh
    squares: MovingAverage  # of the gradients, in those bases


class KroneckerState(NamedTuple):
    steps: jax.Array
    failed_decompositions: jax.Array
    # One array if there are no weights: `tree_map_params` then takes the stacks as a whole.
    stacks: Any


@dataclass(frozen=True)
class KroneckerFactors(Accumulator[KroneckerState]):
    diagonal: AverageOfSquares
    sides: SidesName
    refresh_every: ArrayLike
    max_size: int
    axes: Layout | int | None  # a layout, or the axis of the outputs; None if neither was given

    @property
    def mixes_leaves(self) -> bool:
        return True

    def admit(self, gradients: PyTree) -> PyTree:
        return jax.tree.map(lambda g: squarable(g, together=True), gradients)

    def init(self, params: PyTree) -> KroneckerState:
        def identities(stack: jax.Array) -> FactorPair:
            if stack.ndim < 3 or not stack.size:
                return FactorPair(None, None)
            sizes = math.prod(stack.shape[1:-1]), stack.shape[-1] if self.sides == "both" else 0
            eyes = (
                jnp.eye(n, dtype=stack.dtype) if 0 < n <= self.max_size else None for n in sizes
            )
            return jax.tree.map(lambda eye: jnp.tile(eye, (len(stack), 1, 1)), FactorPair(*eyes))

        require_real(params)
        if self.axes is None:
            _refuse_lost_sides(params, self.max_size)
        weights = self._stacked(params)
        bases = list(map(identities, weights))
        stacks = Stacks(optax.tree.zeros_like(bases), bases, self.diagonal.init(weights))
        steps, failures, nothing = (jnp.zeros((), jnp.int32) for _ in range(3))
        return KroneckerState(steps, failures, stacks if weights else nothing)

    def accumulate(self, state: KroneckerState, gradients: PyTree, **extra: Any) -> KroneckerState:
        steps, failures, stacks = state
        if not jax.tree.leaves(gradients):
            return state
        # The refresh that follows a step opens the next one, whose metric is then in one basis.
        due = (steps == 1) | (
            (steps > 0) & (steps % jnp.asarray(self.refresh_every, jnp.int32) == 0)
        )
        refresh = functools.partial(_refresh, stacks.factors, due)
        bases, squares, failures = jax.lax.cond(
            any_under_vmap(due), refresh, lambda *same: same, stacks.bases, stacks.squares, failures
        )
        seen, decay = list(map(jax.vmap(self.admit), self._stacked(gradients))), self.diagonal.decay
        wholes = list(map(FactorPair.gathered, bases, seen))
        grams = list(map(_grams, stacks.factors, wholes))
        factors = optax.tree.add(scale(decay, stacks.factors), scale(1 - decay, grams))
        rotated = list(map(FactorPair.around_whole, bases, wholes, map(spec_of, seen)))
        squares = self.diagonal.accumulate(squares, rotated)
        stacks = Stacks(jax.tree.map(replicated, factors), jax.tree.map(replicated, bases), squares)
        return KroneckerState(optax.safe_increment(steps), failures, stacks)

    def metric(self, state: KroneckerState, like: PyTree) -> KroneckerMetric:
        if not jax.tree.leaves(like):
            return KroneckerMetric([], [], like, self.axes)
        _, bases, squares = state.stacks
        entries = self.diagonal.metric(squares, like).entries
        return KroneckerMetric(bases, list(map(_above_rounding, bases, entries)), like, self.axes)

    def _stacked(self, tree: PyTree) -> list[jax.Array]:
        return LayerStacks(tree, self.axes).stacked(tree)


def loses_a_side(shape: tuple[int, ...], max_size: int) -> bool:
    """Whether its inputs get no factor only because several axes are taken for them."""
    return len(shape) > 2 and max(shape[:-1]) <= max_size < math.prod(shape[:-1])


def _refuse_lost_sides(params: PyTree, max_size: int) -> None:
    for path, x in jax.tree.leaves_with_path(params):
        if loses_a_side(x.shape, max_size):
            raise ValueError(
                f"if all axes but the last of {the_leaf(path, x.shape)} are its inputs, they are "
                f"past max_size={max_size} and get no factor, but some may count layers or heads; "
                "give layout=adaprox.layout(apply, params, *inputs), or axis=-1 if none does"
            )


def _grams(factors: FactorPair, gradients: jax.Array) -> FactorPair:
    def gram(subscripts: str) -> jax.Array:
        matrices = as_matrices(gradients)
        return replicated(jnp.einsum(subscripts, matrices, matrices, precision=EXACT))

    return FactorPair(
        None if factors.inputs is None else gram("kiu,kju->kij"),
        None if factors.units is None else gram("kiu,kiv->kuv"),
    )


def _above_rounding(basis: FactorPair, entries: jax.Array) -> jax.Array:
    """A rotation leaves rounding in every coordinate, which must not become a full step."""
    if not (axes := basis.axes(entries.ndim - 1)):
        return entries
    rounding = 8 * float(jnp.finfo(entries.dtype).eps)
    return jnp.maximum(entries, rounding * entries.max(axes, keepdims=True))


def _refresh(
    factors: list[FactorPair],
    due: jax.Array,
    bases: list[FactorPair],
    squares: MovingAverage,
    failures: jax.Array,
) -> tuple[list[FactorPair], MovingAverage, jax.Array]:
    """New bases, and the squares carried over to them."""
    olds, structure = jax.tree.flatten(bases)
    news, overlaps = [], []
    for vectors, old in zip(eigenbases(jax.tree.leaves(factors)), olds, strict=True):
        succeeded = jnp.isfinite(vectors).all((1, 2))
        failures += jnp.sum(due & ~succeeded, dtype=jnp.int32)
        accept, eye = (due & succeeded)[:, None, None], jnp.eye(old.shape[-1], dtype=old.dtype)
        news.append(replicated(jnp.where(accept, vectors, old)))
        overlap = replicated(jnp.matmul(news[-1], old.mT, precision=EXACT)) ** 2
        overlaps.append(jnp.where(accept, overlap, eye[None]))
    carried = map(FactorPair.around, jax.tree.unflatten(structure, overlaps), squares.average)
    return jax.tree.unflatten(structure, news), squares._replace(average=list(carried)), failures


def accumulate_kronecker_factors(
    decay: ArrayLike = 0.95,
    *,
    delta: ArrayLike = 1e-8,
    sides: SidesName = "both",
    refresh_every: ArrayLike = 10,
    max_size: int = MAX_SIZE,
    layout: Layout | None = None,
    axis: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The preconditioner `H[X] = P((δ + √N) ⊙ PᵀXQ)Qᵀ`, on each leaf as inputs by units.

    `P` and `Q` are the eigenvectors of the moving averages of `GGᵀ` and `GᵀG`, and `N` is the
    debiased one of `(PᵀGQ)²`. Use it with mirror descent.

    Args:
        decay: the share of each average that a round keeps.
        delta: `δ`.
        sides: `"inputs"` keeps `Q = I`.
        refresh_every: find new eigenvectors after step 1, and after each multiple of this.
        max_size: a longer side keeps the identity, as vectors do.
        layout: from `adaprox.layout`: factors for each layer, over its true inputs and outputs.
        axis: in place of a layout, the axis of each leaf's units. The others are its inputs. With
            neither it is the last, and a leaf is refused if that would cost its inputs a factor.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> metric = adaprox.accumulate_kronecker_factors()
        >>> opt = optax.chain(metric, adaprox.precondition(1.0), adaprox.to_updates())
        >>> x = jnp.zeros((1, 2))
        >>> print(opt.update(x + 3, opt.init(x), x)[0].round(2))
        [[-1. -1.]]
    """
    require_decay(decay=decay)
    require_non_negative(delta=delta)
    require_size(max_size=max_size)
    require_layout(layout, "the Kronecker metric")
    if axis is not None and (layout or not isinstance(axis, int)):
        raise ValueError(f"the Kronecker metric takes one integer axis= or layout=, got {axis=}")
    if not isinstance(refresh_every, jax.Array):
        require_size(refresh_every=refresh_every)
    if sides not in ("both", "inputs"):
        raise ValueError(f'sides must be "both" or "inputs", got {sides!r}')
    diagonal = AverageOfSquares(decay, delta, debias=True)
    return KroneckerFactors(diagonal, sides, refresh_every, max_size, layout or axis).piece()
