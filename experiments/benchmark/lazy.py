"""`adaprox.lazy` in a user's own loop, beside dense `optax.adagrad`."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

import adaprox
from adaprox.linear.engines.xla_options import CPU_OPTIONS
from experiments.benchmark.learners import L1, sgd_classifier
from experiments.benchmark.timing import at_least, at_most, optax_step, race, repeated, show

NON_ZEROS, DENSE_EXAMPLES = 80, 100
TOUCHED, ROW = 1024, 16
LAZY, DENSE = adaprox.lazy.adagrad(0.1, penalty=adaprox.l1(L1)), optax.adagrad(0.1)


def measure(options: Namespace) -> None:
    _linear_model(*((2**10, 200) if options.quick else (2**21, 50_000)))
    _embedding(2**10 if options.quick else 2**20)


def _scan(
    step: Callable[[Any, Any], Any], carry: Any, inputs: Any, **jit: Any
) -> Callable[[], Any]:
    def whole_pass(carry: Any, inputs: Any) -> Any:
        return jax.lax.scan(lambda *arguments: (step(*arguments), None), carry, inputs)[0]

    return repeated(whole_pass, carry, jax.device_put(inputs), **jit)


def _linear_model(features: int, rows: int) -> None:
    rng = np.random.default_rng(0)
    drawn = [rng.choice(features, NON_ZEROS, replace=False) for _ in range(rows)]
    indices = np.array(drawn, np.int32)
    values = rng.normal(size=indices.shape).astype(np.float32)
    labels = rng.choice(np.array([-1, 1], np.float32), rows)
    ends = np.arange(0, indices.size + 1, NON_ZEROS, dtype=np.int32)
    matrix = sparse.csr_array((values.ravel(), indices.ravel(), ends), (rows, features))
    hinge_slope = jax.grad(lambda weights, x, y: jax.nn.relu(1 - y * weights @ x))

    def lazy_step(state: Any, example: Any) -> Any:
        where, x, y = example
        slope = hinge_slope(LAZY.gather(state, where), x, y)
        return LAZY.update(state, where, slope, unique_indices=True)

    def dense_step(carry: Any, example: Any) -> Any:
        where, x, y = example
        slope = hinge_slope(carry[0][where], x, y)
        return optax_step(DENSE)(carry, jnp.zeros(features).at[where].add(slope))

    zeros, examples = jnp.zeros(features), (indices, values, labels)
    lazy, tuned, dense, peer = race(
        _scan(lazy_step, LAZY.init(zeros), examples),
        _scan(lazy_step, LAZY.init(zeros), examples, compiler_options=CPU_OPTIONS),
        _scan(dense_step, (zeros, DENSE.init(zeros)), [x[:DENSE_EXAMPLES] for x in examples]),
        lambda: sgd_classifier(0.1).fit(matrix, labels),
    )
    lazy, tuned, peer = (took / rows * 1e6 for took in (lazy, tuned, peer))
    dense *= 1e6 / DENSE_EXAMPLES
    show(
        f"A scan over {features:,} features, with {NON_ZEROS} uniformly drawn in each example",
        ["optimiser", "µs an example", "speed over the dense scan"],
        [
            ("optax.adagrad", dense, ""),
            ("adaprox.lazy.adagrad, with ℓ1", lazy, at_least(300, dense / lazy)),
            ("the same, with the runner's XLA options", tuned, at_least(300, dense / tuned)),
            ("SGDClassifier, with ℓ1", peer, dense / peer),
        ],
    )


def _embedding(rows: int, steps: int = 50) -> None:
    rng = np.random.default_rng(0)
    gradients = jnp.asarray(rng.normal(size=(TOUCHED, ROW)), jnp.float32)

    def lazy_step(state: Any, indices: jax.Array) -> Any:
        return LAZY.update(state, indices, gradients + LAZY.gather(state, indices))

    def dense_step(carry: Any, indices: jax.Array) -> Any:
        whole = jnp.zeros_like(carry[0]).at[indices].add(gradients + carry[0][indices])
        return optax_step(DENSE)(carry, whole)

    table, larger = jnp.zeros((rows, ROW)), jnp.zeros((4 * rows, ROW))
    works = [
        _scan(step, carry, rng.integers(size, size=(steps, TOUCHED)))
        for step, carry, size in [
            (dense_step, (table, DENSE.init(table)), rows),
            (lazy_step, LAZY.init(table), rows),
            (lazy_step, LAZY.init(larger), 4 * rows),
        ]
    ]
    dense, lazy, grown = (took / steps * 1e3 for took in race(*works))
    show(
        f"A step on {TOUCHED:,} rows of a table of {rows:,} × {ROW}",
        ["optimiser", "ms", "ratio"],
        [
            ("optax.adagrad", dense, ""),
            ("adaprox.lazy.adagrad, with ℓ1", lazy, f"speed {at_least(20, dense / lazy)}"),
            ("the same, on four times the table", grown, f"time {at_most(2, grown / lazy)}"),
        ],
    )
