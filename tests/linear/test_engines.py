"""The three engines agree with each other, and with a plain loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from adaprox.algorithms.by_name.family import FACTORIES, Family, parameters_of
from adaprox.linear.engines.choice import KERNEL_KEYS, engine_for, fits_kernel, require_suitable
from adaprox.linear.engines.cpu_engine import CpuEngine
from adaprox.linear.engines.dense_engine import DenseEngine
from adaprox.linear.engines.feed import feed
from adaprox.linear.engines.lazy_engine import LazyEngine
from adaprox.linear.engines.learner import optimizer_for
from adaprox.linear.losses import LOSSES
from adaprox.linear.problem import Options, Problem
from adaprox.linear.sweep_task import LinearTask
from adaprox.runner import from_arrays, run
from adaprox.runner.job import Job
from adaprox.runner.launch.linear_config import read_config
from adaprox.runner.settings import settings_of
from tests.synthetic import WIDTH, arrays, dataset

pytestmark = pytest.mark.integration

RATES = {"learning_rate": [0.05, 0.2]}
L1, NET = {"penalty": {"l1": 0.01}}, {"penalty": {"elastic_net": {"l1": 0.01, "l2": 0.02}}}


def pose(data, algorithm, **keys):
    config = read_config({"algorithms": [algorithm], **keys})
    task = LinearTask(config, data)
    chosen = settings_of(config.algorithms, task)
    numbers = Job(tuple(chosen), 0, None, 0, 1, False).numbers
    return task.problem, chosen[0].family, numbers


def one_pass(engine, problem, numbers, seed=0):
    state, scores = engine.start(numbers), []
    for chunk in feed(problem, seed, None, problem.rows, 1):
        state, new = engine.advance(state, numbers, chunk)
        scores.append(new)
    return *engine.finish(state, numbers)[:2], np.concatenate(scores)


def assert_same(first, second):
    assert abs(first[0]).max() > 0.01
    for ours, theirs in zip(first, second, strict=True):
        assert_allclose(ours, theirs, atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "loss", "algorithm", "keys"),
    [
        ("binary", "hinge", {"name": "adagrad", **L1}, {}),
        ("binary", "logistic", {"name": "adagrad", "delta": 0}, {"bias": False}),
        ("regression", "squared", {"name": "ogd", **L1}, {}),
        ("regression", "huber", {"name": "ftrl_proximal", **NET}, {"huber_delta": 0.3}),
        ("regression", "quantile", {"name": "adagrad_da", **L1}, {"quantile": 0.8}),
        ("counts", "poisson", {"name": "adagrad", **L1}, {}),
        ("multiclass", "multiclass_hinge", {"name": "passive_aggressive"}, {}),
        ("binary", "hinge", {"name": "passive_aggressive"}, {"class_weights": {"1": 3}}),
        ("regression", "squared", {"name": "passive_aggressive"}, {}),
        ("multilabel", "hinge", {"name": "arow", "regularization": [0.5, 2]}, {}),
        ("multiclass", "multiclass_hinge", {"name": "arow", "regularization": [0.5, 2]}, {}),
        ("regression", "squared", {"name": "arow", "regularization": [0.5, 2]}, {}),
        ("binary", "hinge", {"name": "rda", "anytime": False, **NET}, {}),
        ("multilabel", "logistic", {"name": "rda", "penalty_once": True, **NET}, {}),
        ("multiclass", "multiclass_hinge", {"name": "adagrad_da", **NET}, {}),
        (
            "multiclass",
            "softmax",
            {"name": "ftrl_proximal", "initial_accumulator_value": 0.1, **NET},
            {},
        ),
    ],
)
def test_the_kernel_equals_the_lazy_scan(kind, loss, algorithm, keys):
    algorithm = algorithm if "regularization" in algorithm else algorithm | RATES
    problem, family, numbers = pose(dataset(kind, rows=120), algorithm, loss=loss, **keys)
    kernel, scan = engine_for(problem, family), LazyEngine(problem, family)
    assert isinstance(kernel, CpuEngine)

    @settings(max_examples=8)
    @given(seed=st.integers(0, 2**31))
    def check(seed):
        rng = np.random.default_rng(seed)
        varied = {key: x * rng.uniform(0.2, 2, 2).astype(np.float32) for key, x in numbers.items()}
        assert_same(one_pass(kernel, problem, varied, seed), one_pass(scan, problem, varied, seed))

    check()


@pytest.mark.parametrize(
    ("kind", "loss", "algorithm", "keys"),
    [
        ("binary", "hinge", {"name": "adagrad", **RATES, **NET}, {"batch_size": 7}),
        (
            "multiclass",
            "softmax",
            {"name": "ftrl_proximal", **RATES, "penalty": {"group_l2": 0.02}},
            {},
        ),
        ("multilabel", "hinge", {"name": "arow", "regularization": [1, 5]}, {}),
        ("multiclass", "multiclass_hinge", {"name": "passive_aggressive", **RATES}, {}),
        (
            "binary",
            "logistic",
            {"name": "ogd", **RATES, "constraint": {"box": {"lower": -0.05}}},
            {},
        ),
    ],
)
def test_the_lazy_scan_equals_the_dense_one(kind, loss, algorithm, keys):
    keys = keys | {"loss": loss, "cpu_kernel": False}
    problem, family, numbers = pose(dataset(kind, rows=120), algorithm, **keys)
    lazy = engine_for(problem, family)
    assert isinstance(lazy, LazyEngine)
    assert_same(*(one_pass(e, problem, numbers) for e in (lazy, DenseEngine(problem, family))))


@pytest.mark.parametrize(
    "algorithm",
    [
        {"name": "adagrad", **L1},
        {"name": "ftrl_proximal", **NET},
        {"name": "ogd"},
        {"name": "arow"},
    ],
)
def test_the_kernel_rounds_alike_for_any_number_of_lanes(algorithm):
    key = "regularization" if algorithm["name"] == "arow" else "learning_rate"
    data, rates = dataset("regression"), np.linspace(0.02, 0.1, 24).tolist()

    def lanes(count):
        problem, family, numbers = pose(data, algorithm | {key: rates[:count]}, loss="squared")
        return one_pass(CpuEngine(problem, family), problem, numbers)

    whole = lanes(24)
    for count in 1, 2, 3, 7, 8, 13, 16:
        for ours, theirs in zip(lanes(count), whole, strict=True):
            assert np.array_equal(ours, theirs[..., :count])


@pytest.mark.parametrize(("dense", "batch"), [(False, 1), (True, 8)])
def test_a_run_equals_a_plain_loop(dense, batch):
    features, labels, *_ = arrays("binary", rows=100)
    x, y = np.hstack([features.toarray(), np.ones((100, 1))]), 2.0 * labels - 1
    w, total, squares, rounds, mistakes = np.zeros(WIDTH + 1), 0, 0, 0, 0
    strength = np.append(np.full(WIDTH, 0.01), 0)
    for start in [*range(0, 100, batch)] * 2:
        rows, signs = x[start : start + batch], y[start : start + batch]
        mistakes += ((rows @ w > 0) != (signs > 0)).sum() * (rounds * batch < 100)
        g = -(signs / (1 + np.exp(signs * (rows @ w)))) @ rows / len(rows)
        total, squares, rounds = total + g, squares + g * g, rounds + 1
        w = (
            -0.3
            * np.sign(total)
            * np.maximum(abs(total) - rounds * strength, 0)
            / (1e-10 + squares**0.5)
        )

    algorithm = {"name": "adagrad_da", "learning_rate": 0.3, **L1}
    config = {"loss": "logistic", "shuffle": False, "passes": 2, "batch_size": batch}
    results = run({"algorithms": [algorithm], **config}, dataset("binary", rows=100, dense=dense))
    assert_allclose(np.append(results.model.weights.toarray(), results.model.bias), w, atol=1e-5)
    assert results.rows[0]["online_error"] == mistakes / 100


def test_one_against_rest_trains_each_label_as_if_alone():
    features, labels, *_ = arrays("multilabel", rows=80)
    config = {"algorithms": [{"name": "ogd", "learning_rate": 1, "constraint": {"l2_ball": 0.5}}]}
    together = run(config, from_arrays(features, labels)).model.weights.toarray()
    alone = run(config, from_arrays(features, labels[:, 1])).model.weights.toarray()
    assert_allclose(together[:, 1:2], alone, atol=1e-5)


def test_long_rows_do_not_widen_the_short_ones_or_overflow_a_chunk():
    rng = np.random.default_rng(0)
    present = rng.random((9000, 600)) < np.where(np.arange(9000) < 5000, 0.005, 0.3)[:, None]
    data = from_arrays(sparse.csr_array(present), rng.integers(0, 2, 9000))
    problem, family, numbers = pose(data, {"name": "adagrad", **RATES, "delta": 0}, loss="logistic")
    lazy = LazyEngine(problem, family)
    assert lazy.widths[0] == 8 and lazy.capacity < present.sum() / 10
    ours, theirs = (one_pass(e, problem, numbers)[2] for e in (lazy, CpuEngine(problem, family)))
    assert_allclose(ours, theirs, atol=1e-3)


def test_the_compiled_pass_copies_no_table():
    features, labels, *_ = arrays("binary")
    features.resize(300, 2**20)
    problem, family, numbers = pose(
        from_arrays(features, labels), {"name": "adagrad", **RATES, **L1}
    )
    engine = LazyEngine(problem, family)
    [(_, *block)] = engine.blocks(next(feed(problem, 0, None, 300, 1)))
    compiled = engine.scan.lower(jax.eval_shape(engine.start, numbers), numbers, *block).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**20


@pytest.mark.parametrize("name", ["hinge", "multiclass_hinge"])
def test_a_hinge_has_no_slope_at_its_kink(name):
    scores = jnp.array([1.0, -1 if name == "hinge" else 0])
    assert not jax.grad(lambda x: LOSSES[name](x, jnp.array([1.0, -1])).sum())(scores).any()


def test_an_engine_needs_no_config():
    data = dataset("binary", rows=120)
    problem = Problem(Options(loss="logistic"), data)
    family, numbers = (
        Family("adagrad", (), ("learning_rate",)),
        {"learning_rate": np.float32([0.2])},
    )
    weights, _, _ = one_pass(engine_for(problem, family), problem, numbers)
    config = {"loss": "logistic", "algorithms": [{"name": "adagrad", "learning_rate": 0.2}]}
    assert weights.any()
    assert_allclose(weights[..., 0], run(config, data).model.weights.toarray(), rtol=1e-6)


@pytest.mark.parametrize("name", KERNEL_KEYS)
def test_the_library_takes_all_that_the_kernel_takes_unchecked(name):
    words = {"shared_axes": "none", "penalty_once": True, "anytime": False, "full": False}
    for keys in KERNEL_KEYS[name]:
        numbers = {key: float(key == "regularization") for key in keys if key not in words}
        options = tuple((key, words[key]) for key in keys if key in words)
        family = Family(name, options, tuple(numbers))
        assert fits_kernel(family, Options())
        require_suitable(family, Options())
        optimizer_for(family, numbers, "hinge", -1)
    assert [key for key, x in parameters_of(name).items() if x.default is x.empty] == [keys[0]]


def test_the_implicit_families_are_those_that_take_a_loss():
    for name in FACTORIES:
        assert Family(name, (), ()).is_implicit == ("loss" in parameters_of(name))
