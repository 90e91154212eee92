"""Steps that shrink as `1/t`, for logarithmic regret on strongly convex objectives."""

import functools

import optax
from jax.typing import ArrayLike

from adaprox.algorithms.recipe import Recipe
from adaprox.core.validation import require_constant, require_positive
from adaprox.geometry.combined_terms import penalties_in, selected_by
from adaprox.geometry.penalties import L1, Penalties, SquaredL2
from adaprox.geometry.terms import Constraints, Penalty
from adaprox.metrics.curvature import Curvature
from adaprox.metrics.diagonal import RootlessSquaredGradients
from adaprox.rules.mirror_descent import MirrorDescent
from adaprox.rules.mirror_maps import MirrorMap, PNorm


def strongly_convex_adagrad(
    learning_rate: optax.ScalarOrSchedule,
    *,
    penalty: Penalties,
    constraint: Constraints = None,
    delta: ArrayLike = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """AdaGrad without the root, `H = δ + Σ g_s²`, for a strongly convex penalty.

    Leaves that the penalty's mask leaves out, such as a bias, have no curvature to rely on, and
    keep the metric of `adagrad`.

    Args:
        learning_rate: `η`, or a schedule. Theory asks for `G∞²/λ`, where `λ` is the strength of
            the squared ℓ2 penalty and `G∞` bounds the gradients' entries.
        penalty: for example `adaprox.l2_squared(1e-3)`, or an elastic net.
        constraint: the feasible set.
        delta: `δ`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt = adaprox.strongly_convex_adagrad(3.0, penalty=adaprox.l2_squared(1.0))
        >>> x = jnp.zeros(1)
        >>> print(opt.update(jnp.array([-2.0]), opt.init(x), x)[0])
        [0.75]

    References:
        Duchi, Hazan and Singer, Adaptive Subgradient Methods for Online Learning and Stochastic
        Optimization, technical report, 2010.
    """
    terms = penalties_in(penalty)
    ridges: list[Penalty] = [term for term in terms if isinstance(term, SquaredL2)]
    if not (curved := ridges or [term for term in terms if not isinstance(term, L1)] or terms):
        raise ValueError(
            "strongly_convex_adagrad needs a penalty, such as adaprox.l2_squared(1e-3)"
        )
    metric = RootlessSquaredGradients(delta, 0.0, select=functools.partial(selected_by, curved))
    return Recipe(metric, MirrorDescent(learning_rate), penalty, constraint).chain()


def strongly_convex_ogd(
    *,
    curvature: ArrayLike | None = None,
    penalty: Penalties = None,
    constraint: Constraints = None,
    mirror_map: MirrorMap | None = None,
    radius: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with the step `1/C_t`, where `C_t = Σ c_s` sums the losses' curvatures.

        x_{t+1} = argmin  ⟨g_t, x⟩ + φ(x) + (C_t/2)·B_h(x, x_t)

    A loss has the curvature `c` if `f(y) ≥ f(x) + ⟨g, y − x⟩ + (c/2)·B_h(y, x)`. By default
    `B_h(y, x) = ‖y − x‖²`. Gradients move nothing while `C_t` is 0; if that may last, use
    `adaptive_ogd`.

    Args:
        curvature: `c`, for the rounds that do not pass `update(..., curvature=c_t)`.
        penalty: `φ`. Only with the Euclidean map.
        constraint: the feasible set. Only with the Euclidean map.
        mirror_map: `h`: None for the Euclidean map, `p_norm_map(p)` or `entropic_map()`.
        radius: with `p_norm_map`, keep the weights in the `p`-norm ball of this radius.

    Examples:
        On the losses `½(x − y_t)²` it is the running mean of the `y_t`:

        >>> import adaprox, jax.numpy as jnp
        >>> opt, x = adaprox.strongly_convex_ogd(), jnp.zeros(())
        >>> state = opt.init(x)
        >>> for y in [1.0, 2.0, 6.0]:
        ...     updates, state = opt.update(x - y, state, x, curvature=1.0)
        ...     x += updates
        >>> print(x)
        3.0

    References:
        Bartlett, Hazan and Rakhlin, Adaptive Online Gradient Descent, UCB/EECS-2007-82.
    """
    if curvature is not None:
        require_positive(curvature=curvature)
    if radius is not None:
        require_positive(radius=radius)
        require_constant(radius=radius)
        if not isinstance(mirror_map, PNorm):
            raise ValueError("radius goes with p_norm_map; else use constraint=l2_ball(radius)")
    if mirror_map is None:
        return Recipe(Curvature(curvature), MirrorDescent(1.0), penalty, constraint).chain()
    require_map_alone(mirror_map, penalty=penalty, constraint=constraint)
    return optax.chain(Curvature(curvature).piece(), mirror_map.piece(radius))


def require_map_alone(mirror_map: object, **terms: object) -> None:
    if not isinstance(mirror_map, MirrorMap):
        raise TypeError(f"mirror_map must be p_norm_map(p) or entropic_map(), got {mirror_map!r}")
    for name, term in terms.items():
        if term is not None:
            raise ValueError(
                f"a {name} has no exact step under a mirror_map, which has its own set"
            )
