import jax.numpy as jnp
import optax
import pytest

import adaprox
from tests.registry import REGISTRY

pytestmark = pytest.mark.quick

X = jnp.ones(2)
ENTROPY, P_MAP = adaprox.entropic_map(), adaprox.p_norm_map(1.5)


def step(optimizer, **extra):
    return optimizer.update(X, optimizer.init(X), X, **extra)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: adaprox.strongly_convex_adagrad(1, penalty=None), "penalty"),
        (lambda: adaprox.strongly_convex_adagrad(1, penalty=adaprox.l1(1), delta=-1), "delta"),
        (lambda: adaprox.strongly_convex_ogd(curvature=0), "curvature"),
        (lambda: adaprox.strongly_convex_ogd(radius=1), "radius"),
        (lambda: adaprox.strongly_convex_ogd(mirror_map="entropic"), "mirror_map"),
        (lambda: adaprox.strongly_convex_ogd(mirror_map=ENTROPY, penalty=adaprox.l1(1)), "penalty"),
        (lambda: adaprox.adaptive_ogd(0), "radius"),
        (lambda: adaprox.adaptive_ogd(1, curvature=-1), "curvature"),
        (lambda: adaprox.adaptive_ogd(1, curvature=lambda t: 1.0), "curvature"),
        (lambda: adaprox.adaptive_ogd(1, mirror_map=ENTROPY), "entropic"),
        (
            lambda: adaprox.adaptive_ogd(1, mirror_map=P_MAP, constraint=adaprox.box(0, 1)),
            "constraint",
        ),
        (lambda: adaprox.adaptive_ogd(1, regularizer=abs), "regularizer"),
        (lambda: adaprox.p_norm_map(1), "p must"),
        (lambda: adaprox.stabilized_ogd(-1), "learning_rate"),
        (lambda: adaprox.entropic_dual_averaging(0), "gradient_bound"),
        (lambda: adaprox.passive_aggressive(1, loss="huber"), "loss"),
        (lambda: adaprox.arow(0), "regularization"),
        (lambda: adaprox.arow(lambda t: 1.0), "regularization"),
        (lambda: adaprox.averaged(adaprox.ogd), "optimizer"),
        (lambda: adaprox.averaged(optax.sgd(1), weighting="t"), "weighting"),
        (lambda: adaprox.average_of(optax.sgd(1).init(X)), "averaged"),
        (lambda: adaprox.doubling_trick(optax.sgd(1)), "for_horizon"),
        (lambda: adaprox.doubling_trick(optax.sgd, first_horizon=0), "first_horizon"),
        (lambda: step(adaprox.arow(1), value=X), "value"),
        (lambda: step(adaprox.strongly_convex_ogd(), curvature=-1.0), "curvature"),
        (lambda: step(adaprox.implicit_step(1), value=1.0), "implicit_step must follow"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises((TypeError, ValueError), match=name):
        call()


@pytest.mark.parametrize("name", REGISTRY)
def test_what_update_lacks_is_named(name):
    optimizer, extra = REGISTRY[name].build(), REGISTRY[name].extra
    state = optimizer.init(X)
    with pytest.raises(ValueError, match="needs `params`"):
        optimizer.update(X, state, **extra)
    for missing in extra:
        with pytest.raises(ValueError, match=f"needs `{missing}`"):
            optimizer.update(X, state, X)
