"""The pieces of docs/extending.md, with public names alone."""

import functools
import re
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import optax
import pytest

import adaprox

PAGE = Path(__file__).parents[2] / "docs/extending.md"
CODE = "".join(re.findall(r"(?ms)^```python\n(.*?)^```$", PAGE.read_text(encoding="utf-8")))
RNG = np.random.default_rng(0)
START, GRADIENTS = np.float32(RNG.normal(size=12)), np.float32(RNG.normal(size=(6, 12)))
RATE, STRENGTH, KEPT = 0.1, 1.5, 5


@pytest.fixture(scope="module")
def docs():
    names = {"__name__": __name__}
    with mock.patch.object(adaprox.extend, "check"):  # the test of the docs runs the checks
        exec(CODE, names)
    return SimpleNamespace(**names)


def train(*pieces):
    optimizer = optax.chain(*pieces)

    @jax.jit
    def step(carry, gradients):
        updates, state = optimizer.update(gradients, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return functools.reduce(step, GRADIENTS, (START, optimizer.init(START)))[0]


def by_hand(rule, strength, kept):
    x = first = START.astype(float)
    mean, variance, h, total, anchors = np.zeros((5, len(x)))
    for t, g in enumerate(GRADIENTS.astype(float), 1):
        mean = 0.9 * mean + 0.1 * g
        variance = 0.999 * variance + 0.001 * (g - mean) ** 2
        previous, h = h, np.sqrt(variance / (1 - 0.999**t))
        total, anchors = total + RATE * g, anchors + (h - previous) * x
        v, weight = {
            "mirror_descent": (x - RATE * g / h, RATE),
            "dual_averaging": (first - total / h, RATE * t),
            "ftrl_proximal": ((anchors - total) / h, RATE * t),
        }[rule]
        x = np.sign(v) * np.maximum(abs(v) - weight * strength / h, 0)
        x[np.argsort(-h * x**2)[kept:]] = 0
    return x


def test_the_page_imports_only_public_names():
    assert re.findall(r"(?m)^(?:from|import) adaprox.*", CODE) == [
        "import adaprox",
        "from adaprox import extend",
    ]
    for module in adaprox, adaprox.extend:
        used = re.findall(rf"\b{module.__name__.split('.')[-1]}\.(\w+)", CODE)
        assert used and set(used) <= set(module.__all__)


@pytest.mark.parametrize("rule", ["mirror_descent", "dual_averaging", "ftrl_proximal"])
@pytest.mark.parametrize(("strength", "kept"), [(STRENGTH, 12), (0, KEPT), (STRENGTH / 3, KEPT)])
def test_the_metric_goes_with_every_rule_and_with_l1_and_top_k(docs, rule, strength, kept):
    found = train(
        docs.Belief().piece(),
        adaprox.precondition(RATE, rule=rule),
        adaprox.proximal_step(adaprox.l1(strength) if strength else None),
        adaprox.project(adaprox.top_k(kept) if kept < len(START) else None),
        adaprox.to_updates(),
    )
    expected = by_hand(rule, strength, kept)
    assert 0 < np.count_nonzero(expected) < len(START)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_array_equal(found == 0, expected == 0)


def test_with_momentum_it_is_adabelief(docs):
    pieces = adaprox.momentum(), adaprox.precondition(RATE), adaprox.to_updates()
    found = train(docs.Belief().piece(), *pieces)
    np.testing.assert_allclose(found, train(optax.adabelief(RATE, eps_root=0)), atol=1e-5)


def test_the_rule_is_optimistic_gradient_descent(docs):
    found = train(adaprox.constant_metric(), docs.Optimistic(RATE).piece(), adaprox.to_updates())
    np.testing.assert_allclose(found, START - RATE * (GRADIENTS.sum(0) + GRADIENTS[-1]), atol=1e-5)
