"""Adam and AdamW, with the penalty and the set solved in Adam's own metric."""

import optax
from jax.typing import ArrayLike, DTypeLike

from adaprox.algorithms.proximal import exact_step
from adaprox.core.masks import Mask
from adaprox.core.validation import require_decay, require_non_negative
from adaprox.geometry.combined_terms import Geometry
from adaprox.geometry.penalties import Penalties
from adaprox.geometry.terms import Constraints
from adaprox.metrics.average_of_squares import accumulate_moving_average
from adaprox.rules.momentum import momentum
from adaprox.rules.precondition import precondition
from adaprox.rules.weight_decay import decay_weights


def adam(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    eps_root: ArrayLike | None = None,
    mu_dtype: DTypeLike | None = None,
    *,
    nesterov: bool = False,
    penalty: Penalties = None,
    constraint: Constraints = None,
    latent: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Proximal Adam. With no penalty and no constraint it gives the iterates of `optax.adam`.

        x_{t+1} = argmin  η_t⟨m_t, x⟩ + η_t φ(x) + ½‖x − x_t‖²_H,   H = eps + √n_t

    `m_t` and `n_t` are the debiased averages of `g` and `g²`. A strength means what it would mean
    in the loss. As there, a penalty moves a weight with little or no gradient by about `η` a step,
    and it spares a layer that has had none.

    Args:
        learning_rate: `η`, or a schedule.
        b1: the decay of `m`.
        b2: the decay of `n`.
        eps: added outside the root.
        eps_root: added inside the root. None is 0.
        mu_dtype: the dtype that `m` is stored in. By default it is at least float32.
        nesterov: look one step ahead, as `optax.nadam` does.
        penalty: `φ`, for example `adaprox.l1(1e-4)`.
        constraint: the feasible set, for example `adaprox.top_k(0.1)`, or a tuple of them.
        latent: as in `proximal`.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = adaprox.adam(0.5, constraint=adaprox.top_k(1))
        >>> x = jnp.ones(2)
        >>> updates, state = opt.update(jnp.array([-1.0, 20.0]), opt.init(x), x)
        >>> print(optax.apply_updates(x, updates).round(3))
        [0.  0.5]

    References:
        Kingma and Ba, Adam: A Method for Stochastic Optimization, ICLR 2015.
    """
    return optax.chain(
        *_aim(learning_rate, b1, b2, eps, eps_root, mu_dtype, nesterov),
        *_solve(penalty, constraint, latent),
    )


def adamw(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    eps_root: ArrayLike | None = None,
    mu_dtype: DTypeLike | None = None,
    weight_decay: optax.ScalarOrSchedule = 1e-4,
    mask: Mask = None,
    *,
    nesterov: bool = False,
    penalty: Penalties = None,
    constraint: Constraints = None,
    latent: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`adam`, stepping from `(1 − η_t·weight_decay)·x_t`. With no geometry it is `optax.adamw`.

    Args:
        learning_rate: `η`, or a schedule.
        b1: as in `adam`.
        b2: as in `adam`.
        eps: as in `adam`.
        eps_root: as in `adam`.
        mu_dtype: as in `adam`.
        weight_decay: a number, or a schedule. It pulls towards 0, whatever a penalty's centre.
        mask: which leaves to decay. The penalty and the constraint have masks of their own.
        nesterov: as in `adam`.
        penalty: for example `adaprox.l1(1e-4)`.
        constraint: for example `adaprox.n_of_m(2, 4)`.
        latent: as in `proximal`.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = adaprox.adamw(0.5, weight_decay=1.0, constraint=adaprox.box(0.25, 2))
        >>> x = jnp.ones(2)
        >>> updates, state = opt.update(jnp.array([-1.0, 1.0]), opt.init(x), x)
        >>> print(optax.apply_updates(x, updates).round(3))
        [1.   0.25]

    References:
        Loshchilov and Hutter, Decoupled Weight Decay Regularization, ICLR 2019.
    """
    return optax.chain(
        *_aim(learning_rate, b1, b2, eps, eps_root, mu_dtype, nesterov),
        decay_weights(weight_decay, mask=mask),
        *_solve(penalty, constraint, latent),
    )


def _aim(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike,
    b2: ArrayLike,
    eps: ArrayLike,
    eps_root: ArrayLike | None,
    mu_dtype: DTypeLike | None,
    nesterov: bool,
) -> list[optax.GradientTransformationExtraArgs]:
    require_decay(b1=b1, b2=b2)
    require_non_negative(eps=eps)
    return [
        accumulate_moving_average(b2, delta=eps, eps_root=eps_root),
        momentum(b1, nesterov=nesterov, dtype=mu_dtype),
        precondition(learning_rate),
    ]


def _solve(
    penalty: Penalties, constraint: Constraints, latent: optax.ScalarOrSchedule | None
) -> list[optax.GradientTransformationExtraArgs]:
    geometry = Geometry().including(penalty, constraint)
    geometry.require_euclidean_steps(metric_is_euclidean=False)
    return exact_step(geometry, latent)
