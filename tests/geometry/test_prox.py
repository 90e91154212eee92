import itertools
import re
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.reference import CVXPY_TOLERANCE, PENALTIES, SETS, SHAPE, argmin

pytestmark = pytest.mark.quick


def documented_pairs():
    """Each pair in the manual's table, and whether it is said to be solved."""
    page = (Path(__file__).parents[2] / "docs/geometry.md").read_text()
    table = re.search(r"## Pairs.*?\n((?:\|.*?\n)+)\n", page, re.S)[1].splitlines()
    header, _, *rows = ([cell.strip(" `") for cell in row.split("|")[1:-1]] for row in table)
    sets = [re.sub(r"(\w+)\(axis.*", r"row_\1", cell) for cell in header[1:]]
    return {
        (row[0], s): cell == "yes" for row in rows for s, cell in zip(sets, row[1:], strict=True)
    }


@pytest.mark.parametrize(("penalty", "constraint"), list(itertools.product(PENALTIES, SETS)))
def test_each_pair_is_exact_or_refused_as_documented(x64, penalty, constraint):
    p, c = PENALTIES[penalty], SETS[constraint]
    if not documented_pairs()[penalty, constraint]:
        names = f"{penalty.removeprefix('l1, ')} with {constraint.removeprefix('row_')}"
        with pytest.raises(ValueError, match=names):
            adaprox.adagrad(0.1, penalty=p.ours, constraint=c.ours)
        return
    step = jax.jit(lambda v, h: adaprox.prox(v, h, penalty=p.ours, constraint=c.ours))
    rng = np.random.default_rng(0)
    for size in (0.1, 0.5, 3.0):
        v, h = size * rng.normal(size=SHAPE), rng.uniform(0.2, 3, SHAPE)
        expected = argmin(-(h * v).ravel(), np.diag(h.ravel()), p.theirs, c.theirs)
        assert_allclose(step(v, h), expected, atol=CVXPY_TOLERANCE)


@pytest.mark.parametrize("constraint", ["none", "l2_ball", "l1_ball", "simplex"])
def test_strengths_as_arrays_agree_with_cvxpy(x64, constraint):
    rng = np.random.default_rng(1)
    v, (h, l1, l2) = rng.normal(size=SHAPE), rng.uniform(0.1, 1, (3, *SHAPE))
    ours = adaprox.prox(v, h, penalty=adaprox.elastic_net(l1, l2), constraint=SETS[constraint].ours)
    expected = argmin(
        -(h * v).ravel(),
        np.diag((h + l2).ravel()),
        lambda x: cp.sum(cp.multiply(l1, cp.abs(x))),
        SETS[constraint].theirs,
    )
    assert_allclose(ours, expected, atol=CVXPY_TOLERANCE)


@pytest.mark.parametrize("name", ["l2", "linf", "l2_ball", "l1_ball", "simplex"])
def test_a_norm_spans_the_masked_tree(name):
    def step(point, metric, mask=None):
        term = getattr(adaprox, name)(*[] if name == "simplex" else [0.7], mask=mask)
        role = "penalty" if isinstance(term, adaprox.Penalty) else "constraint"
        return adaprox.prox(point, metric, **{role: term})

    v, h = jnp.array([1.0, -2, 3, 0.5, 9]), jnp.array([1.0, 2, 0.5, 3, 1])

    def tree(x):
        return {"a": x[:2].reshape(2, 1), "b": (x[2], x[3:4], x[:0]), "bias": x[4]}

    mask = {"a": True, "b": True, "bias": False}
    expected = tree(jnp.append(step(v[:4], h[:4]), 9))
    for each in (mask, lambda params: {key: key != "bias" for key in params}):
        jax.tree.map(
            lambda a, b: assert_allclose(a, b, 1e-5), step(tree(v), tree(h), each), expected
        )


def test_strengths_and_bounds_as_pytrees():
    point = {"a": jnp.array([[3.0, 4], [6, 8]]), "b": jnp.array([[0.0, 5]])}
    shrunk = adaprox.prox(point, 1.0, penalty=adaprox.group_l2({"a": jnp.array([5.0, 5]), "b": 1}))
    assert_allclose(shrunk["a"], [[0, 0], [3, 4]], rtol=1e-6)
    assert_allclose(shrunk["b"], [[0, 4]], rtol=1e-6)
    clipped = adaprox.prox(point, 1.0, constraint=adaprox.box(1, {"a": jnp.array([2, 5]), "b": 9}))
    assert_array_equal(clipped["a"], [[2, 4], [2, 5]])
    assert_array_equal(clipped["b"], [[1, 5]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"penalty": adaprox.l1(np.ones((5, 1, 1)))}, "does not fit"),
        ({"penalty": adaprox.l1({"other": 1.0})}, "shaped like the parameters"),
        ({"penalty": adaprox.group_l2(1, axis=1)}, "mask="),
        ({"penalty": adaprox.l1(1, mask=np.array([True, False]))}, "one Python bool"),
        ({"penalty": adaprox.l1(lambda count: 1)}, "schedule"),
        ({"penalty": (adaprox.l1(1), adaprox.linf(1))}, "l1 with linf"),
        (
            {"penalty": adaprox.l2(1, mask=True), "constraint": adaprox.l2_ball(1)},
            "l2 with l2_ball",
        ),
    ],
)
def test_misfits_are_named(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        adaprox.prox({"w": jnp.ones(2)}, 1.0, **arguments)


def test_known_values():
    assert adaprox.prox(1, 1, penalty=adaprox.l2_squared(1)) == 0.5
    assert_array_equal(adaprox.prox([3, 1], [1, 1], penalty=adaprox.linf(2)), [1, 1])
    inside = np.float32([0.2, -0.3])
    assert_array_equal(
        adaprox.prox(inside, np.array([5, 0.01]), constraint=adaprox.l1_ball(1)), inside
    )
    rows = adaprox.prox(jnp.array([[3.0, 4], [0, 0]]), 1, penalty=adaprox.group_l2(1))
    assert_allclose(rows, [[2.4, 3.2], [0, 0]], rtol=1e-6)


def test_complex_weights():
    v = jnp.array([3 + 4j, 0j])
    assert_allclose(adaprox.prox(v, 1.0, penalty=adaprox.l2(1)), 0.8 * v, rtol=1e-6)
    assert_allclose(adaprox.prox(v, 1.0, constraint=adaprox.l1_ball(1)), v / 5, rtol=1e-5)
    for constraint in (adaprox.box(0, 1), adaprox.simplex()):
        with pytest.raises(TypeError, match=f"{constraint.name} has no meaning for complex"):
            adaprox.prox(v, 1.0, constraint=constraint)


SIZED = {
    **dict.fromkeys(("l1", "l2_squared", "l2", "linf", "group_l2", "group_linf"), "penalty"),
    **dict.fromkeys(("l2_ball", "l1_ball", "simplex"), "constraint"),
}


def sized_step(name):
    def step(v, h, size):
        term = adaprox.simplex() if name == "simplex" else getattr(adaprox, name)(size)
        return adaprox.prox(v, h, **{SIZED[name]: term})

    return jax.jit(step)


@pytest.mark.slow
@pytest.mark.parametrize("name", SIZED)
def test_derivatives_match_finite_differences(x64, name):
    rng = np.random.default_rng(2)
    arguments = rng.normal(size=SHAPE), rng.uniform(0.5, 2, SHAPE), np.float64(0.6)
    check_grads(sized_step(name), jax.tree.map(jnp.asarray, arguments), order=2, eps=1e-6)


@pytest.mark.parametrize("name", SIZED)
def test_derivatives_are_finite_at_the_corners(name):
    jacobian = jax.jit(jax.jacrev(sized_step(name), argnums=(0, 2)))
    rows = jnp.array([[3.0, 4], [0, 0]])
    for v, h, size in itertools.product(
        (rows, 0 * rows), (1 + rows, rows, 0 * rows), (0.0, 1.0, 99.0)
    ):
        assert all(np.isfinite(part).all() for part in jacobian(v, h, size)), (v, h, size)


@pytest.mark.parametrize("name", SIZED)
def test_solvers_sort_nothing_and_run_under_vmap(name):
    step, rng = sized_step(name), np.random.default_rng(3)
    v, h, size = rng.normal(size=(4, *SHAPE)), rng.uniform(0.1, 9, (4, *SHAPE)), np.arange(4.0)
    assert "sort" not in str(jax.make_jaxpr(step)(v[0], h[0], 1.0))
    assert_allclose(jax.vmap(step)(v, h, size), list(map(step, v, h, size)), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", SIZED)
def test_nan_is_not_hidden(name):
    assert np.isnan(sized_step(name)(jnp.array([1.0, np.nan, 3]), jnp.ones(3), 1.0)[1])


def test_integers_outside_the_mask_come_back_as_they_are():
    point = {"w": jnp.array([3, -1]), "ids": jnp.array([1, 2**24 + 1]), "on": jnp.array(True)}
    shrunk = jax.jit(lambda x: adaprox.prox(x, 1.0, penalty=adaprox.l1(0.5, mask="w")))(point)
    assert_array_equal(shrunk["w"], [2.5, -0.5])
    for name in "ids", "on":
        assert_array_equal(shrunk[name], point[name], strict=True)
