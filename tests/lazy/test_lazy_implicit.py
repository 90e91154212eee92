"""The lazy forms of the implicit and strongly convex methods, on a sparse linear model."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import adaprox
from adaprox import regret
from adaprox.lazy.from_dense import NoLazyForm, row_optimizer
from adaprox.lazy.row_optimizer import RowsAndRest

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("x64")]

RNG = np.random.default_rng(0)
TABLE, INDICES = RNG.normal(size=(9, 2)), RNG.integers(0, 7, (20, 3))
FEATURES = RNG.normal(size=(20, 3, 2))
LOSSES = {"hinge": lambda m: jax.nn.relu(1 - m), "logistic": lambda m: jax.nn.softplus(-m)}


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("passive_aggressive", {"loss": "hinge"}),
        ("implicit_adagrad", {"loss": "logistic"}),
        ("arow", {"loss": "hinge"}),
        ("arow", {"loss": "logistic"}),
        ("strongly_convex_adagrad", {"penalty": adaprox.elastic_net(0.02, 0.3)}),
    ],
)
def test_lazy_gives_the_dense_weights(name, arguments):
    lazy, dense = (getattr(module, name)(0.4, **arguments) for module in (adaprox.lazy, adaprox))

    def loss(rows, features):
        return LOSSES[arguments.get("loss", "hinge")](jnp.vdot(rows, features))

    def step(state, example):
        indices, features = example
        value, gradients = jax.value_and_grad(loss)(lazy.gather(state, indices), features)
        return lazy.update(state, indices, gradients, value=value), None

    @jax.jit
    def both(table, examples):
        state, _ = jax.lax.scan(step, lazy.init(table), examples)
        game = regret.Game(lambda x, example: loss(x[example[0]], example[1]))
        return lazy.materialize(state), game.play(dense, table, examples).params

    ours, expected = both(TABLE, (INDICES, FEATURES))
    assert abs(expected - TABLE).max() > 0.1
    assert_allclose(ours, expected, atol=1e-10)


@pytest.mark.parametrize(
    "build",
    [
        lambda ridge: adaprox.strongly_convex_adagrad(0.4, penalty=ridge),
        lambda ridge: adaprox.strongly_convex_ogd(curvature=0.7, penalty=ridge),
    ],
)
def test_idle_rows_catch_up_beside_an_unpenalised_bias(build):
    dense = build(adaprox.l2_squared(0.3, mask=RowsAndRest(True, False)))
    lazy, start = row_optimizer(dense, TABLE.shape), RowsAndRest(TABLE, np.ones(2))
    gradients = RowsAndRest(RNG.normal(size=(9, 2)), np.array([2.0, -3]))

    @jax.jit
    def both(start):
        first, (updates, state) = (
            lazy.init(start),
            dense.update(gradients, dense.init(start), start),
        )
        first = lazy.update(gradients, first, lazy.weights(first))
        params, idle = optax.apply_updates(start, updates), gradients._replace(rows=0 * TABLE)
        second = lazy.update(idle, first, lazy.weights(first))
        # The rows were not visited in the second round: they keep the state of the first.
        skipped = jax.tree.map(
            lambda old, new: new._replace(rows=old.rows) if isinstance(new, RowsAndRest) else new,
            first,
            second,
            is_leaf=lambda node: isinstance(node, RowsAndRest),
        )
        return lazy.weights(skipped), optax.apply_updates(
            params, dense.update(idle, state, params)[0]
        )

    for ours, expected in zip(*both(start), strict=True):
        assert_allclose(ours, expected, atol=1e-12)


@pytest.mark.parametrize(
    "optimizer",
    [
        adaprox.arow(1.0, full=True),
        adaprox.adaptive_ogd(1.0, constraint=adaprox.box(-1, 1)),
        adaprox.stabilized_ogd(1.0),
        adaprox.entropic_dual_averaging(1.0),
        adaprox.averaged(adaprox.passive_aggressive(1.0)),
    ],
)
def test_methods_that_move_idle_rows_have_no_lazy_form(optimizer):
    with pytest.raises(NoLazyForm):
        row_optimizer(optimizer, TABLE.shape)
