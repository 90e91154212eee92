"""The classic methods, with one step size for all the weights."""

import optax

from adaprox.algorithms.recipe import Recipe
from adaprox.geometry.penalties import Penalties
from adaprox.geometry.terms import Constraints
from adaprox.metrics.uniform import Constant, Time
from adaprox.rules.leaders import DualAveraging
from adaprox.rules.mirror_descent import MirrorDescent


def ogd(
    learning_rate: optax.ScalarOrSchedule,
    *,
    penalty: Penalties = None,
    constraint: Constraints = None,
    anytime: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """Online gradient descent; with a penalty, FOBOS.

        x_{t+1} = argmin  η_t⟨g_t, x⟩ + η_t φ(x) + (√t/2)‖x − x_t‖²

    Args:
        learning_rate: `η`, or a schedule.
        penalty: `φ`, for example `adaprox.l1(1e-4)`.
        constraint: the feasible set, for example `adaprox.l2_ball(1)`.
        anytime: shrink the steps as `1/√t`. With False, `√t` above becomes 1.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt = adaprox.ogd(0.5)
        >>> x = jnp.zeros(2)
        >>> print(opt.update(jnp.array([1.0, -2.0]), opt.init(x), x)[0])
        [-0.5  1. ]
    """
    metric = Time() if anytime else Constant()
    return Recipe(metric, MirrorDescent(learning_rate), penalty, constraint).chain()


def rda(
    learning_rate: optax.ScalarOrSchedule,
    *,
    penalty: Penalties = None,
    constraint: Constraints = None,
    anytime: bool = True,
    penalty_once: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Regularised dual averaging; with a constraint alone, descent with lazy projection.

        x_{t+1} = argmin  ⟨Σ η_s g_s, x⟩ + (Σ η_s) φ(x) + (√t/2)‖x − x_1‖²

    It takes the arguments of `ogd`, and `penalty_once` as in `adagrad_da`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt = adaprox.rda(0.5, penalty=adaprox.l1(1.0))
        >>> x = jnp.zeros(2)
        >>> print(opt.update(jnp.array([0.5, -2.0]), opt.init(x), x)[0])
        [0.  0.5]
    """
    metric = Time() if anytime else Constant()
    return Recipe(metric, DualAveraging(learning_rate, penalty_once), penalty, constraint).chain()
