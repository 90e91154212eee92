"""Any Optax optimiser, followed by the exact step of a penalty or a set."""

import functools
from typing import Literal, TypeAlias

import optax

from adaprox.core.validation import known_numbers
from adaprox.geometry.combined_terms import Geometry, leaves_under
from adaprox.geometry.penalties import Penalties
from adaprox.geometry.proximal_step import project, proximal_step, refuse_frozen_weights
from adaprox.geometry.terms import Constraint, Constraints
from adaprox.geometry.to_updates import to_updates
from adaprox.metrics.average_of_squares import accumulate_moving_average
from adaprox.metrics.uniform import constant_metric
from adaprox.rules.frozen_leaves import sparing_frozen_leaves
from adaprox.rules.latent_copy import latent_copy, require_latent
from adaprox.rules.propose_with import propose_with

MetricChoice: TypeAlias = Literal["adam", "euclidean"] | optax.GradientTransformation | None


def proximal(
    optimizer: optax.GradientTransformation,
    *,
    penalty: Penalties = None,
    constraint: Constraints = None,
    learning_rate: optax.ScalarOrSchedule | None = None,
    metric: MetricChoice = None,
    latent: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Take `optimizer`'s step `u_t`, and then the exact step of the penalty and the constraint.

        x_{t+1} = argmin  η_t φ(x) + ½‖x − (x_t + u_t)‖²_H   over the set

    A strength means what it would mean in the loss if `H` is the optimiser's own metric: `"adam"`
    for Adam with its default `b2` and `eps`, `"euclidean"` for plain SGD. Lion, Muon, Adafactor and
    SGD with momentum rescale the gradient in other ways, and there a strength is only a knob. The
    iterates are in the set under any optimiser.

    Put the clipping of gradients before `proximal`, so that the metric sees what the optimiser
    does, and put `optax.MultiSteps` round it. A leaf that `optax.partition` freezes stays as it is.

    Args:
        optimizer: any Optax transformation or chain. Given alone, it runs as it is.
        penalty: `φ`, for example `adaprox.l1(1e-4)`. It needs `learning_rate` and `metric`.
        constraint: for example `adaprox.quantized(4, layout=layout)`, or a tuple of them.
        learning_rate: `η`, the rate or the schedule that `optimizer` has. It weights the penalty.
        metric: `"adam"`, `"euclidean"`, or a piece such as `accumulate_moving_average(0.95)`.
            Budgets and `quantized` default to `"adam"`, which keeps a second moment for the
            chosen leaves. Balls, spheres and the simplex need it named.
        latent: the share of what the step took away that the next one gives back, as in
            `keep_latent_copy`. By default it is 0, but for `quantized` that piece's fading copy.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = adaprox.proximal(optax.lion(0.5, weight_decay=0), constraint=adaprox.top_k(1))
        >>> x = jnp.ones(2)
        >>> updates, state = opt.update(jnp.array([-1.0, 20.0]), opt.init(x), x)
        >>> print(optax.apply_updates(x, updates))
        [0.  0.5]
    """
    if isinstance(optimizer, optax.MultiSteps):
        raise TypeError("put optax.MultiSteps round proximal, and not inside it")
    geometry = Geometry().including(penalty, constraint)
    if geometry.penalties and learning_rate is None:
        raise ValueError(
            "a penalty needs learning_rate=: pass the rate or the schedule that the optimiser has"
        )
    pieces = [  # built even if there is no term, as they check the arguments
        _metric_piece(metric, geometry),
        propose_with(optimizer, 0.0 if learning_rate is None else learning_rate),
        *exact_step(geometry, latent),
    ]
    if not geometry.terms:
        return optax.with_extra_args_support(optimizer)
    return sparing_frozen_leaves(optax.chain(*pieces), optimizer)


def exact_step(
    geometry: Geometry, latent: optax.ScalarOrSchedule | None
) -> list[optax.GradientTransformationExtraArgs]:
    """The pieces that follow a rule, with a latent copy where one is asked for or needed."""
    pieces = [proximal_step(geometry.penalties), project(geometry.constraints), to_updates()]
    if latent is None:
        quantizers = [each for each in geometry.constraints if each.is_grid]
        # The penalties have one weight for all their leaves, so those need the copy too.
        terms = [*quantizers, *geometry.penalties] if quantizers else []
    else:
        require_latent(latent)
        if any(x == 0 for x in known_numbers("latent", latent)):
            refuse_frozen_weights(geometry.constraints)
        # An array may be traced in `update`, and the state must be the same there as in `init`.
        terms = [] if isinstance(latent, int | float) and latent == 0 else geometry.terms
    if not terms:
        return pieces
    only_rounds = all(isinstance(each, Constraint) and each.is_discrete for each in terms)
    return [latent_copy(latent, functools.partial(leaves_under, terms), only_rounds), *pieces]


def _metric_piece(metric: MetricChoice, geometry: Geometry) -> optax.GradientTransformation:
    if isinstance(metric, optax.GradientTransformation):
        return metric
    if metric is None:
        metric = _default_metric(geometry)
    if not isinstance(metric, str) or metric not in ("adam", "euclidean"):
        raise ValueError(f'metric must be "adam", "euclidean" or a metric piece, got {metric!r}')
    geometry.require_euclidean_steps(metric == "euclidean")
    # A box is the same in any diagonal metric.
    terms = [*geometry.penalties, *(each for each in geometry.constraints if not each.separable)]
    if metric == "euclidean" or not terms:
        return constant_metric()
    mask = functools.partial(leaves_under, terms)
    return accumulate_moving_average(mask=mask, skip_nonfinite=True)


def _default_metric(geometry: Geometry) -> MetricChoice:
    sets = [each for each in geometry.constraints if not each.separable]
    if not geometry.penalties and all(each.is_discrete for each in sets):
        return "adam"
    if not geometry.penalties and all(each.needs_euclidean_metric for each in sets):
        return "euclidean"
    names = " with ".join(term.name for term in (*geometry.penalties, *sets))
    if any(each.needs_euclidean_metric for each in sets):
        raise ValueError(f'{names} needs metric="euclidean", the only one that suits them all')
    raise ValueError(
        f"{names} needs metric=, as the optimum is reached only in the optimiser's own: pass "
        '"adam" for Adam and its kin, or "euclidean" for SGD'
    )
