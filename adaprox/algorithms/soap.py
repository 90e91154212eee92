"""SOAP: AdamW in the Kronecker metric."""

import optax
from jax.typing import ArrayLike

from adaprox.core.layout import Layout
from adaprox.core.masks import Mask
from adaprox.core.validation import require_decay, require_non_negative
from adaprox.geometry.combined_terms import Geometry
from adaprox.geometry.exact_solve import no_step_when_rotated
from adaprox.geometry.penalties import Penalties
from adaprox.geometry.proximal_step import project, proximal_step
from adaprox.geometry.terms import Constraints
from adaprox.geometry.to_updates import to_updates
from adaprox.metrics.matrix.kronecker import SidesName, accumulate_kronecker_factors
from adaprox.rules.momentum import momentum
from adaprox.rules.precondition import precondition
from adaprox.rules.weight_decay import decay_weights


def soap(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.95,
    b2: ArrayLike = 0.95,
    eps: ArrayLike = 1e-8,
    *,
    layout: Layout | None = None,
    axis: int | None = None,
    sides: SidesName = "both",
    refresh_every: ArrayLike = 10,
    nesterov: bool = True,
    max_size: int = 2048,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Mask = None,
    penalty: Penalties = None,
    constraint: Constraints = None,
) -> optax.GradientTransformationExtraArgs:
    """`adamw`, in the eigenbases of each matrix's averages of `GGᵀ` and `GᵀG`.

    `l2_squared`, `l2`, `l2_ball` and `sphere` are exact. With `sides="inputs"`, so are those sets,
    `group_l2` and `top_groups` on units. Any other is refused, unless its mask selects only
    vectors.

    Args:
        learning_rate: `η`, or a schedule.
        b1: the decay of the momentum.
        b2: the decay of the factors, and of the squares in their bases.
        eps: added outside the root.
        layout: from `adaprox.layout`. Each layer of each kernel then has factors over its true
            inputs and outputs.
        axis: in place of a layout, the axis of each leaf's outputs. The others are its inputs. With
            neither it is the last, and a leaf is refused if that would cost its inputs a factor.
        sides: `"inputs"` leaves the units apart.
        refresh_every: find new eigenvectors after step 1, and after each multiple of this.
        nesterov: look one step ahead, as in `adam`. The paper's algorithm does not.
        max_size: a longer side is not rotated.
        weight_decay: as in `adamw`.
        mask: which leaves to decay.
        penalty: for example `adaprox.group_l2(1e-3, layout=layout)`.
        constraint: for example `adaprox.top_groups(0.5, layout=layout)`.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = adaprox.soap(0.5, sides="inputs", constraint=adaprox.top_groups(1, axis=0))
        >>> x = jnp.ones((2, 2))
        >>> updates, state = opt.update(jnp.array([[1.0, -3], [1, 3]]), opt.init(x), x)
        >>> print(optax.apply_updates(x, updates)[:, 0])
        [0. 0.]

    References:
        Gupta, Koren and Singer, Shampoo: Preconditioned Stochastic Tensor Optimization, ICML 2018.
        Vyas and others, SOAP: Improving and Stabilizing Shampoo using Adam, ICLR 2025.
    """
    require_decay(b1=b1, b2=b2)
    require_non_negative(eps=eps)
    for term in Geometry().including(penalty, constraint).terms:
        if term.mask is None and not term.sees_only_lengths:
            raise no_step_when_rotated(term, "a matrix")
    return optax.chain(
        accumulate_kronecker_factors(
            b2,
            delta=eps,
            sides=sides,
            refresh_every=refresh_every,
            max_size=max_size,
            layout=layout,
            axis=axis,
        ),
        momentum(b1, nesterov=nesterov),
        precondition(learning_rate),
        decay_weights(weight_decay, mask=mask),
        proximal_step(penalty),
        project(constraint),
        to_updates(),
    )
