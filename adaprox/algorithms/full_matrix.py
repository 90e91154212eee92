"""AdaGrad with a full, block or sketched matrix."""

import optax
from jax.typing import ArrayLike

from adaprox.algorithms.recipe import Recipe
from adaprox.geometry.exact_solve import is_isotropic, require_convex
from adaprox.geometry.iterative_solve import solve_iteratively
from adaprox.geometry.penalties import Penalties
from adaprox.geometry.terms import Constraints
from adaprox.metrics.matrix.outer_products import outer_products
from adaprox.rules import RuleName
from adaprox.rules.precondition import named_rule


def full_matrix_adagrad(
    learning_rate: optax.ScalarOrSchedule,
    *,
    rule: RuleName = "mirror_descent",
    block_size: int | None = None,
    sketch_rank: int | None = None,
    penalty: Penalties = None,
    constraint: Constraints = None,
    delta: ArrayLike = 1e-10,
    refresh_every: ArrayLike = 1,
    penalty_once: bool = False,
    tolerance: ArrayLike | None = None,
    max_iterations: ArrayLike = 1000,
) -> optax.GradientTransformationExtraArgs:
    """AdaGrad in the metric `δI + (Σ g_s g_sᵀ)^½`, which adapts to correlated gradients.

    `l2_squared`, `l2` and `l2_ball` are solved in the eigenbasis. The others, and masked ones, go
    to an inner solver: `optax.tree.get(state, "residual")` shows whether it converged.

    Args:
        learning_rate: `η`, or a schedule.
        rule: `"mirror_descent"`, `"dual_averaging"` or `"ftrl_proximal"`.
        block_size: keep only blocks of this many neighbouring weights of a leaf.
        sketch_rank: keep only a sketch of this rank, in memory `d·rank`.
        penalty: for example `adaprox.l1(1e-4)`.
        constraint: for example `adaprox.l2_ball(1)`.
        delta: `δ`. 0 is allowed, and gives a pseudo-inverse.
        refresh_every: decompose the matrix only once in this many steps.
        penalty_once: as in `adagrad_da`.
        tolerance: the inner solver's, as in `solve_iteratively`.
        max_iterations: the inner solver's limit for one step.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt = adaprox.full_matrix_adagrad(1.0)
        >>> x = jnp.zeros(2)
        >>> print(opt.update(jnp.array([3.0, 4.0]), opt.init(x), x)[0].round(3))
        [-0.6 -0.8]

    References:
        Duchi, Hazan and Singer, Adaptive Subgradient Methods for Online Learning and Stochastic
        Optimization, JMLR 12, 2011.
    """
    metric = outer_products(delta, block_size, sketch_rank, refresh_every)
    recipe = Recipe(metric, named_rule(rule, learning_rate, penalty_once), penalty, constraint)
    require_convex(recipe.geometry, "a metric that mixes the weights")
    solver = solve_iteratively(tolerance=tolerance, max_iterations=max_iterations)
    return recipe.chain() if is_isotropic(recipe.geometry) else recipe.chain(solver)
