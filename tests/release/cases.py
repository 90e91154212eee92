"""The optimisers and the sweeps whose stored forms are pinned. Add to these; never change one."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import adaprox
from adaprox.runner import Task
from tests.registry import REGISTRY

RELEASES = {f"0.{minor}.0": Path(__file__).with_name(f"0.{minor}.0") for minor in range(1, 6)}
START = np.float32([[1, 2], [4, 1], [3, 5]]) / 16
GRADIENTS = np.float32([np.cos(np.arange(6) * t + 1).reshape(3, 2) for t in (1, 2, 3, 4)])
ROWS = np.int32([[0, 1, 1], [2, 0, 2], [1, 1, 1], [0, 2, 1]])
BEFORE, AFTER = range(2), range(2, 4)

_DENSE = """adagrad adagrad_da ftrl_proximal ogd rda full_matrix blocks sketch
    strongly_convex_adagrad strongly_convex_ogd p_norm_ogd adaptive_ogd stabilized_ogd
    entropic_dual_averaging passive_aggressive implicit_adagrad implicit_step arow full_arow
    averaged doubling_trick"""
_LAZY = """adagrad adagrad_da ftrl_proximal ogd rda strongly_convex_adagrad passive_aggressive
    implicit_adagrad arow"""


class Dense:
    def __init__(self, optimizer, extra=()):
        self.optimizer, self.extra = optimizer, dict(extra)

    def begin(self):
        return START, self.optimizer.init(START)

    def step(self, carry, gradients, rows):
        params, state = carry
        updates, state = self.optimizer.update(gradients, state, params, **self.extra)
        return optax.apply_updates(params, updates), state

    def weights(self, carry):
        return carry[0]

    @functools.cached_property
    def compiled(self):
        return jax.jit(self.step)

    def advance(self, carry, rounds):
        for t in rounds:
            carry = self.compiled(carry, GRADIENTS[t], ROWS[t])
        return carry


class Lazy(Dense):
    def begin(self):
        return self.optimizer.init(START)

    def step(self, carry, gradients, rows):
        return self.optimizer.update(carry, rows, gradients, **self.extra)

    def weights(self, carry):
        return self.optimizer.materialize(carry)


class HalfPrecision(Dense):
    def begin(self):
        params = START.astype(jnp.bfloat16)
        return params, self.optimizer.init(params)

    def step(self, carry, gradients, rows):
        return super().step(carry, gradients.astype(jnp.bfloat16), rows)

    def weights(self, carry):
        return carry[0].astype(np.float32)


class Skipping(Dense):
    """Every other step has a loss of NaN. The weights end with the count of those."""

    def begin(self):
        return self.optimizer.init(START), np.float32(1), optax.sgd(0.1).init(np.float32(1))

    def step(self, carry, gradients, rows):
        def loss(found, scale):
            return jnp.where(rows[1] == 1, jnp.nan, scale * jnp.vdot(found, gradients))

        return self.optimizer.step_with(optax.sgd(0.1), loss, skip_nonfinite=True)(carry, rows)[0]

    def weights(self, carry):
        return np.append(self.optimizer.materialize(carry[0]), carry[0].skipped)


class Words(nnx.Module):
    def __init__(self):
        self.words = nnx.Embed(3, 2, embedding_init=lambda *_: START, rngs=nnx.Rngs(0))
        # One batch has no variance, where the usual epsilon would magnify a compiler's rounding.
        self.norm = nnx.BatchNorm(2, epsilon=0.1, rngs=nnx.Rngs(0))


class Training(Dense):
    def __init__(self, model, rows_of, **options):
        self.model, self.rows_of = model, rows_of
        self.training = adaprox.flax.lazy_training(
            lambda model, gradients, rows: jnp.vdot(rows_of(model, rows), gradients),
            tables=adaprox.lazy.ftrl_proximal(0.1, penalty=adaprox.l1(0.01)),
            dense=optax.sgd(0.1, 0.9),
            **options,
        )

    def begin(self):
        return self.training.init(self.model(), GRADIENTS[0], ROWS[0])

    def step(self, carry, gradients, rows):
        return self.training.step(carry, gradients, rows)[0]

    def weights(self, carry):
        return self.rows_of(self.training.params(carry), np.arange(3))


class Hinge(adaprox.Penalty):
    """A user's own penalty, on the positive part of each weight."""

    separable = True

    def prox(self, point, metric, strength):
        return jax.tree.map(lambda v, h, s: v - jnp.clip(v, 0, s / h), point, metric, strength)


class AtLeast(adaprox.Constraint):
    """A user's own set."""

    separable = True

    def __init__(self, floor):
        super().__init__()
        self.floor = floor

    def project(self, point, metric):
        return jax.tree.map(lambda v: jnp.maximum(v, self.floor), point)


def _lazy(name):
    arguments = {k: x for k, x in REGISTRY[name].arguments.items() if k != "constraint"}
    return Lazy(getattr(adaprox.lazy, name)(**arguments), REGISTRY[name].extra)


def _adam_chain(*geometry):
    pieces = adaprox.accumulate_moving_average(), adaprox.momentum(), adaprox.precondition(0.05)
    return Dense(optax.chain(*pieces, *geometry, adaprox.to_updates()))


_FIRST = {
    **{name: Dense(REGISTRY[name].build(), REGISTRY[name].extra) for name in _DENSE.split()},
    **{f"lazy_{name}": _lazy(name) for name in _LAZY.split()},
    "adam_scheduled": _adam_chain(adaprox.proximal_step(adaprox.group_l2(lambda t: 0.125 * t))),
    "adam_l1_ball": _adam_chain(adaprox.project(adaprox.l1_ball(0.5))),
    "group_linf": Dense(adaprox.ftrl_proximal(0.1, penalty=adaprox.group_linf(0.25))),
}

_SECOND = {
    **{name: Dense(REGISTRY[name].build()) for name in ("adam", "adamw")},
    **{name: Dense(REGISTRY[name].build(nesterov=False)) for name in ("soap", "soap_on_units")},
    "master_weights": HalfPrecision(
        adaprox.with_master_weights(adaprox.adam(0.1, constraint=adaprox.box(0.1, 0.3)))
    ),
    "scheduled_top_k": Dense(
        adaprox.adam(0.1, constraint=adaprox.top_k(optax.linear_schedule(1.0, 0.5, 3)))
    ),
    "top_groups": Dense(adaprox.adagrad(0.1, constraint=adaprox.top_groups(2, center="init"))),
    "n_of_m": Dense(adaprox.adamw(0.1, constraint=adaprox.n_of_m(1, 2, axis=1))),
    "own_terms": Dense(adaprox.adagrad(0.1, penalty=Hinge(0.1), constraint=AtLeast(0.05))),
    "sparse_adam": Lazy(adaprox.lazy.sparse_adam(0.1)),
    "skipping": Skipping(adaprox.lazy.adagrad(0.1, penalty=adaprox.l1(0.01))),
    "plain_training": Training(
        lambda: {"embedding": START, "scale": np.float32(2)},
        lambda params, rows: params["scale"] * jnp.take(params["embedding"], rows, axis=0),
    ),
    "nnx_training": Training(Words, lambda model, rows: model.norm(model.words(rows))),
}

_LAYOUT = adaprox.layout(lambda kernel, x: x @ kernel, START, np.ones((1, 3), np.float32))
# What is new, and one of each kind of the rest: the others are stored as in 0.2.0.
_THIRD = {
    **{name: _SECOND[name] for name in ("adam", "adamw", "master_weights", "plain_training")},
    "lazy_adagrad": _FIRST["lazy_adagrad"],
    "ramp": Dense(adaprox.adamw(0.1, constraint=adaprox.top_k(0.5, layout=_LAYOUT, ramp=3))),
    "soap_with_layout": Dense(adaprox.soap(0.1, layout=_LAYOUT, sides="inputs", nesterov=False)),
    "accumulating": Training(
        _SECOND["plain_training"].model,
        _SECOND["plain_training"].rows_of,
        accumulate=3,
        clip_norm=1.0,
        skip_nonfinite=True,
    ),
}
_FOURTH = {
    **{name: _THIRD[name] for name in ("adam", "lazy_adagrad", "ramp")},
    "proximal": Dense(
        adaprox.proximal(optax.adam(0.1), penalty=adaprox.l1(0.1), learning_rate=0.1, metric="adam")
    ),
    "proximal_top_k": Dense(adaprox.proximal(optax.sgd(0.1), constraint=adaprox.top_k(0.5))),
    "latent": Dense(adaprox.adam(0.1, constraint=adaprox.quantized(2), latent=0.1)),
    "nesterov": Dense(adaprox.adamw(0.1, nesterov=True, constraint=adaprox.sphere(1.0))),
}

LAYERS = {
    name: np.float32(np.sin(np.arange(128) ** 2 + phase).reshape(shape))
    for name, phase, shape in [("hidden", 1, (16, 8)), ("output", 2, (8, 16))]
}
LAYER_INPUTS = np.float32(np.cos(np.arange(48) ** 2).reshape(3, 16))


def two_layers(params, x):
    return jax.nn.relu(x @ params["hidden"]) @ params["output"]


class OnLayers(Dense):
    def begin(self):
        return LAYERS, self.optimizer.init(LAYERS)

    def step(self, carry, gradients, rows):
        by_layer = jax.tree.map(lambda x: jnp.resize(gradients, x.shape), LAYERS)
        return super().step(carry, by_layer, rows)

    def weights(self, carry):
        return carry[0]["output"]


LAYERS_LAYOUT = adaprox.layout(two_layers, LAYERS, LAYER_INPUTS)
_FIFTH = {
    **{name: _FOURTH[name] for name in ("adam", "lazy_adagrad", "proximal", "latent")},
    **{name: _FIRST[name] for name in ("ftrl_proximal", "averaged")},
    "accumulating": _THIRD["accumulating"],
    "nesterov_soap": Dense(adaprox.soap(0.1, nesterov=True)),
    "top_units": OnLayers(
        adaprox.adamw(0.1, constraint=adaprox.top_units(0.5, LAYERS_LAYOUT, ramp=3))
    ),
}
OPTIMIZERS = {
    "0.1.0": _FIRST,
    "0.2.0": _FIRST | _SECOND,
    "0.3.0": _THIRD,
    "0.4.0": _FOURTH,
    "0.5.0": _FIFTH,
}

# The sets whose weights are packed. Between them they use each part of the format.
PACKED = {
    "plain": None,
    "few": adaprox.top_k(0.05),
    "two_of_four": adaprox.n_of_m(2, 4, layout=LAYERS_LAYOUT),
    "ternary": adaprox.quantized(levels=3, layout=LAYERS_LAYOUT),
    "asymmetric": adaprox.quantized(4, group_size=8, symmetric=False, layout=LAYERS_LAYOUT),
    "both": (
        adaprox.n_of_m(2, 4, layout=LAYERS_LAYOUT),
        adaprox.quantized(4, layout=LAYERS_LAYOUT),
    ),
}

# Runs on a table with each kind of column, and on the other formats.
INPUTS = Path(__file__).with_name("inputs")
COMMANDS = {
    "guessed": "--data shop.csv --label spent passes=4 checkpoint_seconds=0 plots=[]",
    "configured": "shop.yaml",
    "durations": "--data waits.parquet passes=4 plots=[]",
    "vowpal": "--data clicks.vw passes=4 plots=[]",
    "libsvm": "--data wide.svm passes=4 plots=[]",
}

_X = np.float32(np.cos(np.arange(240) ** 2).reshape(60, 4))
_Y = _X[:, :2] - _X[:, 2:]
ESTIMATOR_ROWS = _X, _Y[:, 0]
TASK = Task(
    lambda key: {"layer": {"kernel": jnp.full((4, 2), 0.1), "bias": jnp.zeros(2)}},
    lambda params, batch: jnp.mean(
        (batch[0] @ params["layer"]["kernel"] + params["layer"]["bias"] - batch[1]) ** 2
    ),
    (_X[:48], _Y[:48]),
    (_X[48:], _Y[48:]),
)
