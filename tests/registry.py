"""Every exported optimiser, in the forms that the contract test holds it to."""

from collections.abc import Callable
from dataclasses import dataclass, field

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


_SPARSE = {"learning_rate": 0.1, "penalty": adaprox.elastic_net(0.01, 0.1)}

REGISTRY = {
    "adagrad": Entry(adaprox.adagrad, _SPARSE),
    "adagrad_da": Entry(adaprox.adagrad_da, {**_SPARSE, "constraint": adaprox.l2_ball(2.0)}),
    "ftrl_proximal": Entry(adaprox.ftrl_proximal, {**_SPARSE, "penalty_once": True}),
    "ogd": Entry(adaprox.ogd, {**_SPARSE, "constraint": adaprox.box(-1, 1)}, complex_weights=False),
    "rda": Entry(adaprox.rda, _SPARSE),
    "full_matrix": _full_matrix(penalty=adaprox.l1(0.01)),
    "blocks": _full_matrix(("block_size",), block_size=2, refresh_every=2, rule="ftrl_proximal"),
    "sketch": _full_matrix(("sketch_rank",), sketch_rank=2, rule="dual_averaging"),
}
