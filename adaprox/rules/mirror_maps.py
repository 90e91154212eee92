"""Mirror descent in norms other than the Euclidean one.

Each map `h` is scaled so that its Bregman divergence is at least `‖x − y‖²`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.handoff import Measured
from adaprox.core.precision import PyTree, divide, real_dtype, scale, widen
from adaprox.core.trained_leaves import SOME_LEAVES_IDLE, on_trained_leaves
from adaprox.core.tree_norms import log_softmax, max_norm, p_norm, p_norm_gradient
from adaprox.core.validation import known_numbers, refuse_complex, require_constant
from adaprox.geometry.sets.box import Box
from adaprox.geometry.to_updates import updates_to


class MirrorState(NamedTuple):
    dual: PyTree  # ∇h(x_t). The weights cannot give it back once a small one has rounded to 0.

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "MirrorState":
        return _yet_unknown(weights_like(self.dual))


def _yet_unknown(like: PyTree) -> MirrorState:
    """A state from which the next step works the dual out, at the weights that it is given."""
    return MirrorState(jax.tree.map(lambda x: jnp.full_like(x, _unknown(x)), like))


def _unknown(dual: jax.Array) -> float:
    return float(jnp.finfo(dual.dtype).max)


class MirrorMap(ABC):
    """A map `h`, with the set on which its Bregman projection has a closed form."""

    @abstractmethod
    def dual_norm(self, gradients: PyTree) -> jax.Array: ...

    @abstractmethod
    def to_dual(self, params: PyTree) -> PyTree:
        """`∇h(params)`."""

    @abstractmethod
    def project(self, dual: PyTree, radius: ArrayLike | None) -> PyTree:
        """The Bregman projection onto the set, from and to the dual space."""

    @abstractmethod
    def to_primal(self, dual: PyTree) -> PyTree:
        """The inverse of `to_dual`."""

    def piece(self, radius: ArrayLike | None) -> optax.GradientTransformationExtraArgs:
        """Ends a chain, after a uniform metric: `∇h(y) = ∇h(x_t) − 2g_t/H_t`, then projection."""

        def init(params: PyTree) -> MirrorState:
            return _yet_unknown(self.to_dual(widen(params)))

        def update(
            updates: PyTree, state: Any, params: PyTree = None, **extra: Any
        ) -> tuple[Any, MirrorState]:
            # The stored dual is that of all the leaves, so it is no use for some of them.
            is_partial = extra.get(SOME_LEAVES_IDLE, False)
            measured = Measured.received(updates, "a mirror map")
            step = scale(2, measured.metric.solve(measured.direction))
            anew = self.to_dual(widen(params))
            dual = jax.tree.map(lambda x, y: jnp.where(x == _unknown(x), y, x), state.dual, anew)
            dual = self.project(optax.tree.sub(anew if is_partial else dual, step), radius)
            return self.updates_to(dual, params, measured.gradients), MirrorState(dual)

        return on_trained_leaves(init, update)

    def updates_to(self, dual: PyTree, params: PyTree, gradients: PyTree) -> PyTree:
        """Updates that land on the point of `dual`, and round towards 0 so as to stay in a ball."""
        target = self.to_primal(dual)
        lower = jax.tree.map(lambda x: jnp.minimum(x.real, 0), target)
        upper = jax.tree.map(lambda x: jnp.maximum(x.real, 0), target)
        return updates_to(target, params, gradients, [Box(lower, upper, None)])


@dataclass(frozen=True)
class PNorm(MirrorMap):
    p: Any

    @property
    def q(self) -> Any:
        return self.p / (self.p - 1)

    def dual_norm(self, gradients: PyTree) -> jax.Array:
        return p_norm(gradients, self.q)

    def to_dual(self, params: PyTree) -> PyTree:
        return scale(2 / (self.p - 1), p_norm_gradient(params, self.p))

    def project(self, dual: PyTree, radius: ArrayLike | None) -> PyTree:
        if radius is None:
            return dual
        norm = self.dual_norm(dual) * (self.p - 1) / 2
        # Aim a few roundings short; the power q − 1 in `to_primal` multiplies them.
        aim = radius * (1 - 8 * self.q * float(jnp.finfo(real_dtype(dual)).eps))
        return scale(jnp.minimum(divide(aim, norm, by_zero=1), 1), dual)

    def to_primal(self, dual: PyTree) -> PyTree:
        return scale((self.p - 1) / 2, p_norm_gradient(dual, self.q))


class Entropy(MirrorMap):
    def dual_norm(self, gradients: PyTree) -> jax.Array:
        return max_norm(gradients)

    def to_dual(self, params: PyTree) -> PyTree:
        refuse_complex(params, "the entropic map")
        logs = jax.tree.map(lambda x: jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny)), params)
        return scale(2, log_softmax(logs))

    def project(self, dual: PyTree, radius: ArrayLike | None) -> PyTree:
        return scale(2, log_softmax(scale(0.5, dual)))

    def to_primal(self, dual: PyTree) -> PyTree:
        return jax.tree.map(jnp.exp, scale(0.5, dual))


def p_norm_map(p: ArrayLike) -> MirrorMap:
    """The mirror map `h(x) = ‖x‖_p²/(p − 1)`, for `1 < p ≤ 2`, over the whole tree.

    Its set is the `p`-norm ball, and gradients count in the dual norm, `q = p/(p − 1)`. With
    `q ≈ 2 log d` it suits dense gradients and a sparse answer. `p = 2` is the Euclidean map.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt = adaprox.strongly_convex_ogd(curvature=1, mirror_map=adaprox.p_norm_map(1.5))
        >>> x = jnp.zeros(2)
        >>> print(opt.update(jnp.array([-1.0, -2.0]), opt.init(x), x)[0].round(2))
        [0.24 0.96]
    """
    require_constant(p=p)
    if not all(1 < x <= 2 for x in known_numbers("p", p)):
        raise ValueError(f"p must be above 1 and at most 2, got {p!r}")
    return PNorm(p)


def entropic_map() -> MirrorMap:
    """The mirror map `h(x) = 2 Σ x log x`, whose set is the simplex over the whole tree.

    Gradients count in the ℓ∞ norm. The starting weights are normalised, and any that is not
    positive counts as the smallest float, so a start of all zeros means the uniform one.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt = adaprox.strongly_convex_ogd(curvature=1, mirror_map=adaprox.entropic_map())
        >>> x = jnp.array([0.5, 0.5])
        >>> updates, _ = opt.update(jnp.log(jnp.array([3, 1])), opt.init(x), x)
        >>> [round(weight, 3) for weight in (x + updates).tolist()]
        [0.25, 0.75]
    """
    return Entropy()
