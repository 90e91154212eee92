"""Programs lower for CUDA and TPU, with no call back to the host. These tests need neither."""

import re

import jax
import numpy as np
import pytest

import adaprox
from adaprox.linear.engines.batches import in_batches
from adaprox.linear.engines.choice import engine_for
from adaprox.linear.engines.dense_engine import DenseEngine
from adaprox.linear.engines.feed import feed
from adaprox.linear.engines.lazy_engine import LazyEngine
from tests.linear.test_engines import L1, RATES, assert_same, one_pass, pose
from tests.registry import REGISTRY
from tests.synthetic import WIDTH, dataset

pytestmark = pytest.mark.integration

PARAMS = {"kernel": np.ones((3, 2), np.float32), "scale": np.float32(1)}


def assert_portable(function, *arguments):
    for platform in "cuda", "tpu":
        # Flat arguments, so that no state's type has to be registered for export.
        leaves, structure = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *x, s=structure: jax.tree.leaves(function(*s.unflatten(x))))
        module = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
        assert not re.search(r"@\w*callback|stablehlo\.(send|recv|infeed|outfeed)", module)


def test_a_callback_would_be_seen():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_portable(lambda x: jax.pure_callback(np.sin, x, x), np.float32(1))


@pytest.mark.parametrize("entry", REGISTRY.values(), ids=REGISTRY)
def test_a_step(entry):
    optimizer = entry.build()
    state = jax.eval_shape(optimizer.init, PARAMS)
    assert_portable(lambda *x: optimizer.update(*x, **entry.extra), PARAMS, state, PARAMS)


def test_a_step_of_top_units_and_the_shrunk_model():
    def apply(params, x):
        return jax.nn.relu(x @ params[0]) @ params[1]

    params, x = [np.ones((3, 4), np.float32), np.ones((4, 2), np.float32)], np.ones(3, np.float32)
    half = adaprox.top_units(0.5, adaprox.layout(apply, params, x))
    optimizer = adaprox.adam(0.1, constraint=half)
    assert_portable(optimizer.update, params, optimizer.init(params), params)
    small_apply, small = adaprox.shrink(apply, adaprox.prox(params, 1.0, constraint=half), x)
    assert_portable(jax.jacrev(small_apply), small, x)


def test_a_lazy_step():
    lazy = adaprox.lazy.adagrad(0.1, penalty=adaprox.l1(0.1))
    assert_portable(lazy.update, lazy.init(np.zeros(5)), np.arange(2), np.ones(2))
    assert_portable(lazy.update, lazy.init(np.zeros(5)), np.arange(600) % 5, np.ones(600))


@pytest.mark.parametrize("batch_size", [1, 4])
def test_the_runners_passes(batch_size):
    algorithm = {"name": "ftrl_proximal", **RATES, **L1}
    problem, family, numbers = pose(dataset("multiclass"), algorithm, batch_size=batch_size)
    chunk = next(feed(problem, 0, None, problem.rows, 1))

    lazy = LazyEngine(problem, family)
    [(_, *block)] = lazy.blocks(chunk)
    assert_portable(lazy._scan, jax.eval_shape(lazy.start, numbers), numbers, *block)

    dense, features = DenseEngine(problem, family), np.zeros((2, batch_size, WIDTH), np.float32)
    batches = features, *in_batches(chunk.targets[:2], 2, batch_size), None
    assert_portable(dense._scan, jax.eval_shape(dense.start, numbers), numbers, batches)


@pytest.mark.parametrize(
    ("kind", "batch_size"), [(LazyEngine, 1), (LazyEngine, 7), (DenseEngine, 7)]
)
def test_off_the_cpu_a_pass_has_no_branch(monkeypatch, kind, batch_size):
    """A GPU would ask the host at each one. A scan's turns are counted beforehand."""
    algorithm = {"name": "ftrl_proximal", **RATES, **L1}
    problem, family, numbers = pose(dataset("binary"), algorithm, batch_size=batch_size)
    programs = []

    def noting(scan):
        def noted(*arguments):
            programs.append(str(jax.make_jaxpr(scan)(*arguments)))
            return scan(*arguments)

        return jax.jit(noted)

    monkeypatch.setattr(f"{kind.__module__}.compiled_scan", noting)
    on_cpu = one_pass(kind(problem, family), problem, numbers)
    assert "while[" in programs.pop()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert_same(one_pass(kind(problem, family), problem, numbers), on_cpu)
    assert programs and not re.search(r"while\[|cond\[", "".join(programs))


def test_beside_a_gpu_one_example_at_a_time_stays_in_the_cpu_kernel(monkeypatch):
    """So a model that was trained on a laptop can be updated there."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem, family, _ = pose(dataset("binary"), {"name": "ftrl_proximal", **RATES, **L1})
    assert not engine_for(problem, family).runs_in_jax
