"""Every exported optimiser, in the forms that the contract test holds it to."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import optax

import adaprox


@dataclass(frozen=True)
class Entry:
    factory: Callable
    arguments: dict  # the first is a number that a sweep may trace
    extra: dict = field(default_factory=dict)  # keyword arguments that `update` needs
    static_args: tuple = ()  # sizes, for optax.inject_hyperparams
    complex_weights: bool = True  # False: they are refused by name

    def build(self, **overrides):
        return self.factory(**{**self.arguments, **overrides})


def _full_matrix(static_args=(), **arguments):
    arguments = {"learning_rate": 0.1, "delta": 0.1, **arguments}
    return Entry(adaprox.full_matrix_adagrad, arguments, {}, static_args, complex_weights=False)


def _soap(**arguments):
    arguments = {"learning_rate": 0.1, "refresh_every": 2, **arguments}
    return Entry(adaprox.soap, arguments, {}, ("max_size", "mask"), complex_weights=False)


def _matrices(params):
    return jax.tree.map(lambda x: x.ndim == 2, params)


# A wrapper or a piece is entered as a function of the same name that completes it.
def averaged(learning_rate):
    return adaprox.averaged(adaprox.adagrad(learning_rate), weighting="linear")


def with_master_weights(learning_rate):
    return adaprox.with_master_weights(
        adaprox.ftrl_proximal(learning_rate, penalty=adaprox.l1(0.01))
    )


def proximal(learning_rate):
    # Optax's own arithmetic does not hold to strict promotion.
    lenient = map(jax.numpy_dtype_promotion("standard"), optax.adam(learning_rate))
    return adaprox.proximal(
        optax.GradientTransformationExtraArgs(*lenient),
        penalty=adaprox.l1(0.01),
        constraint=adaprox.top_k(5),
        learning_rate=learning_rate,
        metric="adam",
        latent=0.9,
    )


def implicit_step(learning_rate):
    step = adaprox.implicit_step(learning_rate, loss="squared")
    return optax.chain(adaprox.accumulate_time(), step)


_VALUE = {"value": 0.75}
_SPARSE = {"learning_rate": 0.1, "penalty": adaprox.elastic_net(0.01, 0.1)}

REGISTRY = {
    "adagrad": Entry(adaprox.adagrad, _SPARSE),
    "adam": Entry(adaprox.adam, {"learning_rate": 0.1, "penalty": adaprox.l1(0.01, center="init")}),
    "adamw": Entry(
        adaprox.adamw, {"learning_rate": 0.1, "weight_decay": 0.1, "constraint": adaprox.top_k(5)}
    ),
    "proximal": Entry(proximal, {"learning_rate": 0.1}),
    "soap": _soap(weight_decay=0.1, penalty=adaprox.l2_squared(0.1, center="init")),
    "soap_on_units": _soap(sides="inputs", constraint=adaprox.l2_ball(0.4, axis=0, mask=_matrices)),
    "adagrad_da": Entry(adaprox.adagrad_da, {**_SPARSE, "constraint": adaprox.l2_ball(2.0)}),
    "ftrl_proximal": Entry(adaprox.ftrl_proximal, {**_SPARSE, "penalty_once": True}),
    "ogd": Entry(adaprox.ogd, {**_SPARSE, "constraint": adaprox.box(-1, 1)}, complex_weights=False),
    "rda": Entry(adaprox.rda, _SPARSE),
    "full_matrix": _full_matrix(penalty=adaprox.l1(0.01)),
    "blocks": _full_matrix(("block_size",), block_size=2, refresh_every=2, rule="ftrl_proximal"),
    "sketch": _full_matrix(("sketch_rank",), sketch_rank=2, rule="dual_averaging"),
    "strongly_convex_adagrad": Entry(adaprox.strongly_convex_adagrad, _SPARSE),
    "strongly_convex_ogd": Entry(
        adaprox.strongly_convex_ogd, {"curvature": 4.0, "penalty": adaprox.l1(0.01)}
    ),
    "p_norm_ogd": Entry(
        adaprox.strongly_convex_ogd,
        {"radius": 0.5, "mirror_map": adaprox.p_norm_map(1.5)},
        {"curvature": 4.0},
    ),
    "adaptive_ogd": Entry(adaprox.adaptive_ogd, {"radius": 2.0}, {"curvature": 0.5}),
    "stabilized_ogd": Entry(
        adaprox.stabilized_ogd, {"learning_rate": 0.1, "constraint": adaprox.l2_ball(2.0)}
    ),
    "entropic_dual_averaging": Entry(
        adaprox.entropic_dual_averaging, {"gradient_bound": 1.0}, complex_weights=False
    ),
    "passive_aggressive": Entry(adaprox.passive_aggressive, {"learning_rate": 0.01}, _VALUE),
    "implicit_adagrad": Entry(
        adaprox.implicit_adagrad, {"learning_rate": 0.1, "loss": "logistic"}, _VALUE
    ),
    "implicit_step": Entry(implicit_step, {"learning_rate": 0.1}, _VALUE),
    "arow": Entry(adaprox.arow, {"regularization": 1.0}, _VALUE, complex_weights=False),
    "full_arow": Entry(
        adaprox.arow, {"regularization": 1.0, "full": True}, _VALUE, complex_weights=False
    ),
    "with_master_weights": Entry(with_master_weights, {"learning_rate": 0.1}),
    "averaged": Entry(averaged, {"learning_rate": 0.1}),
    "doubling_trick": Entry(
        adaprox.doubling_trick,
        {"first_horizon": 2.0, "for_horizon": lambda T: adaprox.ogd(T**-0.5, anytime=False)},
        static_args=("for_horizon",),
    ),
}
