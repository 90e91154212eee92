import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox

SHAPES = {"gates": (2, 3, 12), "biases": (2, 12), "downs": (2, 6, 3), "in": (3, 4), "out": (4, 1)}
X = np.random.default_rng(9).normal(size=(16, 3)).astype("f")


def apply(params, x):
    """A stack of two gated layers, and then a plain one."""

    def layer(x, own):
        return x + jax.nn.glu(x @ own[0] + own[1]) @ own[2], None

    x, _ = jax.lax.scan(layer, x, (params["gates"], params["biases"], params["downs"]))
    return jnp.tanh(x @ params["in"]) @ params["out"]


def drawn(seed, power=1):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=shape).astype("f") ** power for name, shape in SHAPES.items()}


LAYOUT = adaprox.layout(apply, drawn(0), X)


def live(params):
    return [*np.any(params["downs"], 2).sum(1).tolist(), np.count_nonzero(params["out"])]


def only(params, layer, units):
    flags, found = np.isin(np.arange(6), units), {k: np.array(x) for k, x in params.items()}
    found["gates"][layer] *= np.tile(flags, 2)
    found["biases"][layer] *= np.tile(flags, 2)
    found["downs"][layer] *= flags[:, None]
    return found


@pytest.mark.parametrize("strength", [0, 0.3])
def test_the_step_is_the_best_of_all_choices(strength):
    v, h, gated = drawn(1), drawn(2, power=4), "gates|biases|downs"
    best = {k: x * h[k] / (h[k] + strength) if k in gated else x for k, x in v.items()}

    def cost(x):
        return sum((h[k] * (x[k] - v[k]) ** 2 + strength * x[k] ** 2).sum() for k in v)

    for layer in range(2):
        best = min((only(best, layer, c) for c in itertools.combinations(range(6), 2)), key=cost)
    penalty = adaprox.l2_squared(strength, mask=gated) if strength else None
    budget = adaprox.top_units(2, LAYOUT, mask="gates")
    found = adaprox.prox(v, h, penalty=penalty, constraint=budget)
    for name in v:
        assert_allclose(found[name], best[name], rtol=1e-5)


@pytest.mark.parametrize(
    ("keep", "counts"), [(0.5, [3, 3, 2]), (5, [5, 5, 4]), (0.01, [1, 1, 1]), (0, [0, 0, 0])]
)
def test_each_layer_keeps_its_count_and_a_second_step_changes_nothing(keep, counts):
    step = jax.jit(lambda v, keep: adaprox.prox(v, 1.0, constraint=adaprox.top_units(keep, LAYOUT)))
    found = step(drawn(0), keep)
    assert live(found) == counts
    jax.tree.map(assert_array_equal, step(found, keep), found)


OPTIMIZERS = {
    "adam": lambda budget: adaprox.adam(0.01, constraint=budget),
    "muon": lambda budget: adaprox.proximal(optax.contrib.muon(0.01), constraint=budget),
    "with l1": lambda budget: adaprox.adam(0.01, penalty=adaprox.l1(1e-4), constraint=budget),
    "in 8 bits": lambda budget: adaprox.adam(
        0.01, constraint=(budget, adaprox.quantized(8, layout=LAYOUT))
    ),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_training_follows_the_ramp_and_ends_in_a_smaller_model(name):
    optimizer, params = OPTIMIZERS[name](adaprox.top_units(0.5, LAYOUT, ramp=(2, 20))), drawn(0)

    @jax.jit
    def step(params, state):
        loss, gradients = jax.value_and_grad(lambda p: ((apply(p, X) - X[:, :1]) ** 2).mean())(
            params
        )
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state, loss

    state, counts, losses = optimizer.init(params), [], []
    for _ in range(100):
        params, state, loss = step(params, state)
        counts.append(live(params))
        losses.append(loss)
    assert counts[2] == [6, 6, 4] and counts[6] == [4, 4, 2] and counts[20] == [3, 3, 2]
    assert losses[-1] < losses[0] / 2
    small_apply, small = adaprox.shrink(apply, params, X)
    assert small["gates"].shape == (2, 3, 6) and small["in"].shape == (3, 2)
    assert_allclose(small_apply(small, X), apply(params, X), atol=1e-5)


def test_two_budgets_on_different_classes():
    sets = adaprox.top_units(4, LAYOUT, mask="gates"), adaprox.top_units(1, LAYOUT, mask="^in")
    assert live(adaprox.prox(drawn(0), 1.0, constraint=sets)) == [4, 4, 1]


def test_a_frozen_bias_is_left_but_a_frozen_reader_is_refused():
    half = adaprox.top_units(0.5, LAYOUT)
    assert live(adaprox.prox(drawn(0) | {"biases": None}, 1.0, constraint=half)) == [3, 3, 2]
    with pytest.raises(ValueError, match="is not given 'out'"):
        adaprox.adam(0.1, constraint=half).init(drawn(0) | {"out": None})


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"chooses 'out', but none of its units can be cut"):
        adaprox.prox(drawn(0), 1.0, constraint=adaprox.top_units(0.5, LAYOUT, mask="out"))
    with pytest.raises(ValueError, match="top_units applies to no units"):
        adaprox.prox(drawn(0), 1.0, constraint=adaprox.top_units(0.5, LAYOUT, mask="biases"))
    with pytest.raises(TypeError, match=r"needs adaprox\.layout"):
        adaprox.top_units(0.5, None)
    with pytest.raises(ValueError, match="keep of top_units"):
        adaprox.top_units(1.5, LAYOUT)
    with pytest.raises(ValueError, match="the layout is of another tree"):
        adaprox.prox({"w": X}, 1.0, constraint=adaprox.top_units(0.5, LAYOUT))
    with pytest.raises(ValueError, match="top_units"):
        optimizer = adaprox.soap(0.1, constraint=adaprox.top_units(0.5, LAYOUT), layout=LAYOUT)
        jax.eval_shape(lambda p: optimizer.update(p, optimizer.init(p), p), drawn(0))
