"""The optimisers and the sweeps whose stored forms are pinned. Add to these; never change one."""

import functools
from pathlib import Path

import jax
import numpy as np
import optax

import adaprox
from tests.registry import REGISTRY

STORED = Path(__file__).with_name("v1")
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


def _lazy(name):
    arguments = {k: x for k, x in REGISTRY[name].arguments.items() if k != "constraint"}
    return Lazy(getattr(adaprox.lazy, name)(**arguments), REGISTRY[name].extra)


def _adam_chain(*geometry):
    pieces = adaprox.accumulate_moving_average(), adaprox.momentum(), adaprox.precondition(0.05)
    return Dense(optax.chain(*pieces, *geometry, adaprox.to_updates()))


OPTIMIZERS = {
    **{name: Dense(REGISTRY[name].build(), REGISTRY[name].extra) for name in _DENSE.split()},
    **{f"lazy_{name}": _lazy(name) for name in _LAZY.split()},
    "adam_scheduled": _adam_chain(adaprox.proximal_step(adaprox.group_l2(lambda t: 0.125 * t))),
    "adam_l1_ball": _adam_chain(adaprox.project(adaprox.l1_ball(0.5))),
    "group_linf": Dense(adaprox.ftrl_proximal(0.1, penalty=adaprox.group_linf(0.25))),
}
