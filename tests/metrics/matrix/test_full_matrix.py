import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import adaprox
from adaprox import full_matrix_adagrad
from tests.reference import CVXPY_TOLERANCE, PENALTIES, RULES, SETS, SHAPE, rule_answers, run

FORMS = {"full": {}, "blocks": {"block_size": 4}, "sketch": {"sketch_rank": 2}}
RATES = np.array([0.9, 0.5, 0.7, 0.2])
DELTA = 0.3


def matrix_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def frequent_directions(gradients, rank):
    sketch, shed = 0, 0
    for g in gradients:
        values, vectors = np.linalg.eigh(sketch + np.outer(g, g))
        weakest = max(values[-rank - 1], 0)
        sketch, shed = vectors * np.maximum(values - weakest, 0) @ vectors.T, shed + weakest
    return sketch + shed * np.eye(len(sketch))


SUMS = {
    "full": lambda g: g.T @ g,
    "blocks": lambda g: scipy.linalg.block_diag(g[:, :4].T @ g[:, :4], g[:, 4:].T @ g[:, 4:]),
    "sketch": lambda g: frequent_directions(g, 2),
}
GEOMETRIES = [(p, "none") for p in PENALTIES] + [
    ("none", s) for s in ("box", "l2_ball", "l1_ball", "simplex")
]


@pytest.mark.parametrize(
    ("rule", "form", "penalty", "constraint"),
    # The solver sees a rule only through its proposal, so the geometries take the rules in turn.
    [(rule, "full", *geometry) for rule, geometry in zip(itertools.cycle(RULES), GEOMETRIES)]
    + [
        (rule, form, *geometry)
        for form in ("blocks", "sketch")
        for rule, geometry in zip(RULES, itertools.cycle([("l2", "l2_ball"), ("l1", "box")]))
    ],
)
def test_agrees_with_cvxpy(x64, rule, form, penalty, constraint):
    rng = np.random.default_rng(0)
    start, gradients = rng.normal(size=SHAPE), rng.normal(size=(len(RATES), *SHAPE))
    penalty, constraint = PENALTIES[penalty], SETS[constraint]
    optimizer = full_matrix_adagrad(
        lambda count: jnp.asarray(RATES)[count],
        rule=rule,
        delta=DELTA,
        penalty=penalty.ours,
        constraint=constraint.ours,
        **FORMS[form],
    )
    path, state = run(optimizer, start, gradients)

    def metric(seen):
        return DELTA * np.eye(6) + matrix_root(SUMS[form](seen))

    expected = rule_answers(rule, metric, path, gradients, RATES, penalty[1], constraint[1])
    assert_allclose(path[1:], list(expected), atol=CVXPY_TOLERANCE)
    assert optax.tree.get(state, "residual", 0) <= 1e-10


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ["l2_squared", "l2", "l2_ball"])
def test_masked_geometry_agrees_with_cvxpy(x64, rule, name):
    rng = np.random.default_rng(1)
    start, gradients = rng.normal(size=SHAPE), rng.normal(size=(len(RATES), *SHAPE))
    mask = (True, False)
    geometry = {
        "l2_squared": {"penalty": adaprox.l2_squared(0.7, mask=mask)},
        "l2": {"penalty": adaprox.l2(0.6, mask=mask)},
        "l2_ball": {"constraint": adaprox.l2_ball(0.8, mask=mask)},
    }[name]
    optimizer = full_matrix_adagrad(0.5, rule=rule, delta=DELTA, **geometry)
    parts, _ = run(optimizer, (start[:2], start[2:]), (gradients[:, :2], gradients[:, 2:]))
    path = np.concatenate(parts, axis=1)
    expected = rule_answers(
        rule,
        lambda seen: DELTA * np.eye(6) + matrix_root(seen.T @ seen),
        path,
        gradients,
        np.full(4, 0.5),
        lambda x: PENALTIES.get(name, PENALTIES["none"]).theirs(x[:2]),
        lambda x: SETS.get(name, SETS["none"]).theirs(x[:2]),
    )
    assert_allclose(path[1:], list(expected), atol=CVXPY_TOLERANCE)


def test_blocks_of_one_are_diagonal_adagrad():
    rng = np.random.default_rng(2)
    start = {"a": rng.normal(size=3), "b": rng.normal(size=(2, 2))}
    gradients = {
        k: rng.normal(size=(9, *x.shape)) * (rng.random(x.shape) < 0.8) for k, x in start.items()
    }
    ours, _ = run(full_matrix_adagrad(0.3, block_size=1), start, gradients)
    expected, _ = run(adaprox.adagrad(0.3), start, gradients)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), ours, expected)


def test_no_block_spans_two_leaves():
    rng = np.random.default_rng(3)
    optimizer, gradients = full_matrix_adagrad(0.3, block_size=4), rng.normal(size=(2, 9, 6))
    together, _ = run(optimizer, (np.zeros(6), np.zeros(6)), tuple(gradients))
    assert_allclose(together[1], run(optimizer, np.zeros(6), gradients[1])[0], atol=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-9)])
def test_a_sketch_of_enough_rank_is_the_full_matrix(x64, rule, dtype, tolerance):
    rng = np.random.default_rng(4)
    gradients = (rng.normal(size=(30, 3)) @ rng.normal(size=(3, 12))).astype(dtype)
    paths = [
        run(full_matrix_adagrad(0.5, rule=rule, **form), np.ones(12, dtype), gradients)[0]
        for form in ({}, {"sketch_rank": 5})
    ]
    assert_allclose(*paths, atol=tolerance)


@pytest.mark.parametrize("form", [{}, {"sketch_rank": 3}, {"refresh_every": 4}])
def test_rotating_the_problem_rotates_the_iterates(x64, form):
    rng = np.random.default_rng(5)
    rotation = np.linalg.qr(rng.normal(size=(7, 7)))[0]
    start, gradients = rng.normal(size=7), rng.normal(size=(15, 7))
    optimizer = full_matrix_adagrad(0.5, penalty=adaprox.l2(0.1), delta=0.1, **form)
    plain, _ = run(optimizer, start, gradients)
    rotated, _ = run(optimizer, start @ rotation, gradients @ rotation)
    assert_allclose(rotated, plain @ rotation, atol=1e-7)


@pytest.mark.parametrize("form", [{}, {"block_size": 3}, {"sketch_rank": 2}])
@pytest.mark.parametrize("size", [1e-30, 1e-6, 1, 1e6, 1e30])
def test_a_rank_deficient_root_amplifies_no_noise(form, size):
    g = np.array([1.0, 2, 3])
    path, _ = run(full_matrix_adagrad(1.0, delta=0, **form), np.zeros(3), size * np.array([g, g]))
    unit = g / np.linalg.norm(g)
    assert_allclose(np.diff(path, axis=0), [-unit, -unit / np.sqrt(2)], atol=1e-6)


@pytest.mark.parametrize("form", [{}, {"sketch_rank": 4}])
def test_the_first_step_in_many_dimensions(form):
    g = np.random.default_rng(6).normal(size=300)
    path, _ = run(full_matrix_adagrad(1.0, **form), np.zeros(300), g[None])
    assert_allclose(path[1], -g / np.linalg.norm(g), atol=1e-6)


def test_the_orthonormal_example_loses_d(x64):
    d = 24
    basis = np.linalg.qr(np.random.default_rng(7).normal(size=(d, d)))[0]
    optimizer = full_matrix_adagrad(1.0, delta=0, constraint=adaprox.l2_ball(np.sqrt(d)))

    def step(carry, z):
        x, state = carry
        loss = jnp.where(1 - z @ x < 1e-9, 0, 1 - z @ x)
        updates, state = optimizer.update(jnp.where(loss > 0, -z, 0), state, x)
        return (x + updates, state), loss

    x = jnp.zeros(d)
    _, losses = jax.lax.scan(step, (x, optimizer.init(x)), np.tile(basis, (5, 1)))
    assert_allclose(losses.sum(), d)


@pytest.mark.parametrize("form", FORMS.values())
def test_a_failed_decomposition_keeps_the_last_good_one(monkeypatch, form):
    optimizer, x = full_matrix_adagrad(1.0, **form), jnp.zeros(3)
    _, good = optimizer.update(jnp.array([1.0, 2, 3]), optimizer.init(x), x)
    monkeypatch.setattr(jnp.linalg, "eigh", lambda a, **_: (a[..., 0] * jnp.nan, a * jnp.nan))
    updates, state = optimizer.update(jnp.array([3.0, 0, 1]), good, x)
    field = "directions" if "sketch_rank" in form else "eigenvectors"
    assert_allclose(optax.tree.get(state, field), optax.tree.get(good, field), atol=1e-6)
    assert optax.tree.get(state, "failed_decompositions") == 1
    assert 0.1 < jnp.linalg.norm(updates) < 2


@pytest.mark.parametrize("form", FORMS.values())
def test_every_product_asks_for_the_highest_precision(form):
    optimizer, x = full_matrix_adagrad(1.0, penalty=adaprox.l1(1), **form), jnp.ones(6)
    lines = jax.jit(optimizer.update).lower(x, optimizer.init(x), x).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_sweep_skips_the_decomposition_between_refreshes(monkeypatch):
    calls, eigh = [], jnp.linalg.eigh

    def counted(matrix, **options):
        jax.debug.callback(lambda: calls.append(1))
        return eigh(matrix, **options)

    monkeypatch.setattr(jnp.linalg, "eigh", counted)
    x = jnp.ones((2, 3))
    states = jax.vmap(full_matrix_adagrad(1.0, refresh_every=4).init)(x)
    step = jax.jit(
        jax.vmap(lambda rate, x, s: full_matrix_adagrad(rate, refresh_every=4).update(x, s, x))
    )
    for _ in range(8):
        _, states = step(jnp.array([0.1, 1]), x, states)
    jax.effects_barrier()
    assert len(calls) == 2


@pytest.mark.parametrize("rule", RULES)
def test_a_new_direction_between_refreshes_takes_an_ordinary_step(rule):
    basis = np.linalg.qr(np.random.default_rng(8).normal(size=(40, 40)))[0]
    optimizer = full_matrix_adagrad(0.5, rule=rule, refresh_every=20)
    path, _ = run(optimizer, np.zeros(40), np.array([basis[0], basis[0], 50 * basis[1]]))
    assert_allclose(path[3] - path[2], -0.5 * basis[1], atol=1e-4)


def test_the_sketch_stays_orthonormal_and_holds_no_square_matrix():
    optimizer = full_matrix_adagrad(0.1, sketch_rank=4)
    _, state = run(optimizer, np.zeros(37), np.random.default_rng(9).normal(size=(5000, 37)))
    directions = optax.tree.get(state, "directions")
    assert_allclose(directions.T @ directions, np.eye(4), atol=2e-6)
    assert "37,37" not in str(jax.make_jaxpr(optimizer.update)(jnp.ones(37), state, jnp.ones(37)))


def test_the_inner_solver_reports_a_shortfall_and_stays_feasible():
    gradients = np.random.default_rng(10).normal(size=(20, 8))
    geometry = {"penalty": adaprox.l1(0.5), "constraint": adaprox.box(-0.1, 0.1)}
    for limit, converged in (1, False), (1000, True):
        path, state = run(
            full_matrix_adagrad(1.0, max_iterations=limit, **geometry), np.zeros(8), gradients
        )
        assert (optax.tree.get(state, "residual") <= 1e-5) == converged
        assert abs(path).max() <= np.float32(0.1) and (path[1:] == 0).any()


@pytest.mark.parametrize(
    ("arguments", "params", "message"),
    [
        ({}, np.zeros(10**6), r"1,000,000 × 1,000,000 need 7,450.6 GiB.*block_size.*sketch_rank"),
        ({"sketch_rank": 10**6}, np.zeros(10**6), "smaller sketch_rank"),
        ({}, np.zeros(2, complex), "complex"),
        ({"block_size": 0}, 0.0, "block_size"),
        ({"block_size": 2, "sketch_rank": 2}, 0.0, "not both"),
        ({"refresh_every": 0}, 0.0, "refresh_every"),
        ({"refresh_every": 2, "sketch_rank": 2}, 0.0, "refresh_every"),
    ],
)
def test_refusals(arguments, params, message):
    with pytest.raises((ValueError, TypeError), match=message):
        full_matrix_adagrad(0.1, **arguments).init(jnp.asarray(params))


def test_a_chain_without_the_inner_solver_names_it():
    optimizer = optax.chain(
        adaprox.accumulate_outer_products(),
        adaprox.precondition(0.1),
        adaprox.proximal_step(adaprox.l1(1)),
        adaprox.to_updates(),
    )
    with pytest.raises(ValueError, match="solve_iteratively"):
        run(optimizer, np.zeros(2), np.ones((1, 2)))
