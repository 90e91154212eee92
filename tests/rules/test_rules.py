import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.reference import CVXPY_TOLERANCE, PENALTIES, RULES, SETS, SHAPE, rule_answers, run

pytestmark = pytest.mark.quick

METRICS = {
    "constant": (adaprox.constant_metric(), lambda g: np.eye(6)),
    "time": (adaprox.accumulate_time(offset=2), lambda g: np.sqrt(len(g) + 2) * np.eye(6)),
    "diagonal": (
        adaprox.accumulate_squared_gradients(delta=0.1, initial_accumulator_value=0.2),
        lambda g: np.diag(0.1 + np.sqrt(0.2 + (g**2).sum(0))),
    ),
    "by_row": (
        adaprox.accumulate_squared_gradients(shared_axes=1),
        lambda g: np.diag(np.sqrt((g**2).sum(0).reshape(SHAPE).sum(1)).repeat(2)),
    ),
    "norm": (
        adaprox.accumulate_squared_gradients(shared_axes="all"),
        lambda g: np.linalg.norm(g) * np.eye(6),
    ),
}
RATES = np.array([0.0, 0.9, 0.5, 0.2])
DIAGONAL = [adaprox.adagrad, adaprox.adagrad_da, adaprox.ftrl_proximal]
FIVE = [*DIAGONAL, adaprox.ogd, adaprox.rda]


def schedule(count):
    return jnp.asarray(RATES)[count]


def problem(seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=SHAPE), rng.normal(size=(len(RATES), *SHAPE))


def check(rule, metric, penalty, constraint, once=False):
    piece, matrix = METRICS[metric]
    penalty, constraint = PENALTIES[penalty], SETS[constraint]
    optimizer = optax.chain(
        piece,
        adaprox.precondition(schedule, rule=rule, penalty_once=once),
        adaprox.proximal_step(penalty.ours),
        adaprox.project(constraint.ours),
        adaprox.to_updates(),
    )
    start, gradients = problem()
    path, _ = run(optimizer, start, gradients)
    expected = rule_answers(rule, matrix, path, gradients, RATES, penalty[1], constraint[1], once)
    assert_allclose(path[1:], list(expected), atol=CVXPY_TOLERANCE)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("geometry", [("none", "none"), ("elastic_net", "box")])
def test_every_rule_and_metric_agrees_with_cvxpy(x64, rule, metric, geometry):
    check(rule, metric, *geometry)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    "geometry",
    [(p, "none") for p in PENALTIES if p != "none"] + [("none", s) for s in SETS if s != "none"],
)
def test_every_rule_and_geometry_agrees_with_cvxpy(x64, rule, geometry):
    check(rule, "diagonal", *geometry)


@pytest.mark.parametrize("rule", RULES[1:])
def test_penalty_once_pays_the_mean_rate(x64, rule):
    check(rule, "diagonal", "elastic_net", "none", once=True)


@pytest.mark.parametrize(
    ("factory", "rule", "metric"),
    [
        (adaprox.adagrad, "mirror_descent", lambda g: np.diag(np.sqrt((g**2).sum(0)))),
        (adaprox.adagrad_da, "dual_averaging", lambda g: np.diag(np.sqrt((g**2).sum(0)))),
        (adaprox.ftrl_proximal, "ftrl_proximal", lambda g: np.diag(np.sqrt((g**2).sum(0)))),
        (adaprox.ogd, "mirror_descent", lambda g: np.sqrt(len(g)) * np.eye(6)),
        (adaprox.rda, "dual_averaging", lambda g: np.sqrt(len(g)) * np.eye(6)),
    ],
)
def test_named_algorithms_agree_with_cvxpy(x64, factory, rule, metric):
    start, gradients = problem(1)
    l1, box = PENALTIES["l1"], SETS["box"]
    path, _ = run(factory(schedule, penalty=l1.ours, constraint=box.ours), start, gradients)
    expected = rule_answers(rule, metric, path, gradients, RATES, l1.theirs, box.theirs)
    assert_allclose(path[1:], list(expected), atol=CVXPY_TOLERANCE)


def test_a_scheduled_strength_is_paid_round_by_round():
    penalty = adaprox.l1(lambda count: 1.0 + count)
    for factory in (adaprox.ogd, adaprox.rda):
        path, _ = run(factory(0.5, penalty=penalty, anytime=False), 10.0, np.zeros(3))
        assert_allclose(path, [10, 9.5, 8.5, 7])


@pytest.mark.parametrize("factory", FIVE)
def test_zero_gradients_never_move_a_warm_start(factory):
    path, _ = run(factory(0.1), np.float32([0.5, -2]), np.zeros((3, 2)))
    assert_array_equal(path[-1], [0.5, -2])


@pytest.mark.parametrize("factory", DIAGONAL)
def test_zero_delta_is_a_pseudo_inverse(factory):
    path, _ = run(factory(0.1, delta=0), np.ones(2), np.array([[0.0, 2.0]]))
    assert_allclose(path[-1], [1, 0.9])


@pytest.mark.parametrize("factory", FIVE)
def test_a_warm_up_from_zero_does_not_move_on_its_first_step(factory):
    optimizer = factory(optax.linear_schedule(0, 1, 3), penalty=adaprox.elastic_net(0.1, 0.1))
    path, _ = run(optimizer, np.float32([0.5, -2]), np.array([[1.0, 0], [1, 0], [1, 2]]))
    assert_array_equal(path[1], path[0])
    assert np.isfinite(path).all() and (path[-1] != path[0]).all()


def test_half_precision_accumulates_in_float32():
    optimizer, x = adaprox.adagrad(0.1), jnp.ones(2, jnp.bfloat16)
    _, state = run(optimizer, x, jnp.ones((1000, 2), jnp.bfloat16))
    assert_array_equal(optax.tree.get(state, "sum_of_squares"), [1000, 1000])
    assert optimizer.update(x, state, x)[0].dtype == jnp.bfloat16


def test_complex_weights_shrink_in_modulus():
    optimizer = adaprox.adagrad(1.0, penalty=adaprox.l1(5.0))
    path, state = run(optimizer, jnp.array([6 + 8j]), jnp.array([[3 + 4j]]))
    assert_allclose(optax.tree.get(state, "sum_of_squares"), [25])
    assert_allclose(path[-1], [(6 + 8j) * 0.8], rtol=1e-6)


def test_totals_stay_right_over_twenty_million_steps():
    optimizer, steps = adaprox.rda(0.1, penalty=adaprox.l1(1e-3), penalty_once=True), 20_000_000
    x = jnp.zeros(())
    state = jax.lax.fori_loop(
        0, steps, lambda _, s: optimizer.update(x, s, x)[1], optimizer.init(x)
    )
    assert_allclose(state[1].rate_sum.value, 0.1 * steps, rtol=2e-7)
    assert state[0].time.value == state[1].rounds.value == steps


@pytest.mark.parametrize("factory", FIVE)
def test_the_counter_saturates(factory):
    optimizer, x = factory(optax.linear_schedule(1, 0.5, 10)), jnp.zeros(1)
    state = optax.tree.set(optimizer.init(x), count=jnp.int32(2**31 - 2))
    for _ in range(3):
        updates, state = optimizer.update(jnp.ones(1), state, x)
    assert optax.tree.get(state, "count") == 2**31 - 1
    assert -1 < updates[0] < 0


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: adaprox.adagrad(-1.0), "learning_rate"),
        (lambda: adaprox.ogd(float("nan")), "learning_rate"),
        (lambda: adaprox.rda("0.1"), "learning_rate"),
        (lambda: adaprox.adagrad_da(0.1, delta=-1), "delta"),
        (lambda: adaprox.ftrl_proximal(0.1, initial_accumulator_value=-1), "initial_accumulator"),
        (lambda: adaprox.adagrad(0.1, shared_axes="rows"), "shared_axes"),
        (lambda: adaprox.adagrad(0.1, penalty=1e-4), "penalty"),
        (lambda: adaprox.adagrad(0.1, constraint=adaprox.l1(1)), "constraint"),
        (lambda: adaprox.accumulate_time(offset=-1), "offset"),
        (lambda: adaprox.precondition(0.1, rule="adam"), "rule"),
        (lambda: adaprox.precondition(0.1, penalty_once=True), "penalty_once"),
        (lambda: adaprox.l1(-1), "strength of l1"),
        (lambda: adaprox.elastic_net(1, -1), "l2 of elastic_net"),
        (lambda: adaprox.l2(jnp.ones(2)), "strength of l2"),
        (lambda: adaprox.group_l2(1, axis=None), "axis"),
        (lambda: adaprox.box(1, -1), "lower <= upper"),
        (lambda: adaprox.box({"a": 0, "b": 2}, 1), "lower <= upper"),
        (lambda: adaprox.l1_ball(-1), "radius"),
        (lambda: adaprox.l2_ball(lambda count: 1), "schedule"),
        (lambda: adaprox.adagrad(0.1).update(1.0, adaprox.adagrad(0.1).init(1.0)), "params"),
    ],
)
def test_bad_arguments_are_named(build, name):
    with pytest.raises((ValueError, TypeError), match=name):
        build()


@pytest.mark.parametrize("params", [jnp.ones(2), {"w": jnp.ones(2)}])
@pytest.mark.parametrize(
    ("order", "missing"),
    [
        ("rule end", "accumulate_squared_gradients"),
        ("metric penalty rule end", "precondition"),
        ("metric end", "precondition"),
        ("metric rule end penalty", "proximal_step must follow"),
        ("metric metric rule end", "plain gradients"),
        ("metric rule penalty", "to_updates"),
    ],
)
def test_a_chain_in_the_wrong_order_names_the_missing_piece(params, order, missing):
    pieces = {
        "metric": adaprox.accumulate_squared_gradients(),
        "rule": adaprox.precondition(0.1),
        "penalty": adaprox.proximal_step(adaprox.l1(1)),
        "end": adaprox.to_updates(),
    }
    optimizer = optax.chain(*(pieces[name] for name in order.split()))
    with pytest.raises((TypeError, ValueError), match=missing):
        optax.apply_updates(params, optimizer.update(params, optimizer.init(params), params)[0])
