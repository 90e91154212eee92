"""The three rules in AdaGrad's diagonal metric."""

import optax
from jax.typing import ArrayLike

from adaprox.algorithms.recipe import Recipe
from adaprox.geometry.penalties import Penalties
from adaprox.geometry.terms import Constraints
from adaprox.metrics.diagonal import SharedAxes, SquaredGradients
from adaprox.rules.leaders import DualAveraging, FtrlProximal
from adaprox.rules.mirror_descent import MirrorDescent


def adagrad(
    learning_rate: optax.ScalarOrSchedule,
    *,
    penalty: Penalties = None,
    constraint: Constraints = None,
    delta: ArrayLike = 1e-10,
    initial_accumulator_value: ArrayLike = 0.0,
    shared_axes: SharedAxes = None,
) -> optax.GradientTransformationExtraArgs:
    """AdaGrad as composite mirror descent; with a penalty, AdaGrad-FOBOS.

        x_{t+1} = argmin  η_t⟨g_t, x⟩ + η_t φ(x) + ½‖x − x_t‖²_H,   H = δ + √(n₀ + Σ g_s²)

    Args:
        learning_rate: `η`, or a schedule.
        penalty: `φ`, for example `adaprox.l1(1e-4)`.
        constraint: the feasible set, for example `adaprox.box(-1, 1)`.
        delta: `δ`. 0 is allowed, and means the limit from above.
        initial_accumulator_value: `n₀`.
        shared_axes: axes to share the metric along, or `"all"` for AdaGrad-norm.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = adaprox.adagrad(0.1, delta=0)
        >>> x = jnp.ones(2)
        >>> updates, state = opt.update(jnp.array([0.0, 2.0]), opt.init(x), x)
        >>> print(optax.apply_updates(x, updates))
        [1.  0.9]

    References:
        Duchi, Hazan and Singer, Adaptive Subgradient Methods for Online Learning and Stochastic
        Optimization, JMLR 12, 2011.
    """
    metric = SquaredGradients(delta, initial_accumulator_value, shared_axes)
    return Recipe(metric, MirrorDescent(learning_rate), penalty, constraint).chain()


def adagrad_da(
    learning_rate: optax.ScalarOrSchedule,
    *,
    penalty: Penalties = None,
    constraint: Constraints = None,
    delta: ArrayLike = 1e-10,
    initial_accumulator_value: ArrayLike = 0.0,
    shared_axes: SharedAxes = None,
    penalty_once: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """AdaGrad as dual averaging; with a penalty, AdaGrad-RDA.

        x_{t+1} = argmin  ⟨Σ η_s g_s, x⟩ + (Σ η_s) φ(x) + ½‖x − x_1‖²_H

    It weighs the whole penalty against the whole gradient sum, so its weights are sparser than
    those of `adagrad`, whose arguments it takes. With `penalty_once`, the penalty's weight is
    the mean of the `η_s`, not their sum.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = adaprox.adagrad_da(1.0, penalty=adaprox.l1(1.0))
        >>> x = jnp.zeros(2)
        >>> updates, state = opt.update(jnp.array([0.5, -4.0]), opt.init(x), x)
        >>> print(optax.apply_updates(x, updates))
        [0.   0.75]

    References:
        Duchi, Hazan and Singer, Adaptive Subgradient Methods for Online Learning and Stochastic
        Optimization, JMLR 12, 2011.
    """
    metric = SquaredGradients(delta, initial_accumulator_value, shared_axes)
    return Recipe(metric, DualAveraging(learning_rate, penalty_once), penalty, constraint).chain()


def ftrl_proximal(
    learning_rate: optax.ScalarOrSchedule,
    *,
    penalty: Penalties = None,
    constraint: Constraints = None,
    delta: ArrayLike = 1e-10,
    initial_accumulator_value: ArrayLike = 0.0,
    shared_axes: SharedAxes = None,
    penalty_once: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """FTRL-Proximal: the steps of `adagrad`, with the sparsity of `adagrad_da`.

        x_{t+1} = argmin  ⟨Σ η_s g_s, x⟩ + (Σ η_s) φ(x) + ½ Σ ‖x − x_s‖²_{H_s − H_{s−1}}

    It takes the arguments of `adagrad_da`. Keras and Vowpal Wabbit define FTRL's penalty as
    `penalty_once=True` does.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = adaprox.ftrl_proximal(1.0, penalty=adaprox.l1(1.0), penalty_once=True)
        >>> x = jnp.zeros(2)
        >>> updates, state = opt.update(jnp.array([0.5, -4.0]), opt.init(x), x)
        >>> print(optax.apply_updates(x, updates))
        [0.   0.75]

    References:
        McMahan, A Survey of Algorithms and Analysis for Adaptive Online Learning.
    """
    metric = SquaredGradients(delta, initial_accumulator_value, shared_axes)
    return Recipe(metric, FtrlProximal(learning_rate, penalty_once), penalty, constraint).chain()
