"""Trees with enough leaves and weights to be stacked, joined and cut into blocks."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.geometry.test_extremes import assert_optimal

SHAPES = [(96, 200)] * 3 + [(301, 257), (96, 200), (0, 3), (5, 7), (5, 7)]


def problem(shapes=SHAPES, dtype=np.float32):
    rng = np.random.default_rng(0)
    v = [dtype(rng.normal(size=shape)) for shape in shapes]
    return v, [dtype(10 ** rng.uniform(-3, 1, shape)) for shape in shapes]


def flat(tree):
    return np.float64(ravel_pytree(tree)[0])


def geometry(name, size, axis=None):
    if name in ("l2", "linf"):
        grouped = getattr(adaprox, f"group_{name}")
        return {"penalty": getattr(adaprox, name)(size) if axis is None else grouped(size, axis)}
    return {"constraint": getattr(adaprox, name)(*[size] * (name != "simplex"), axis=axis)}


SIZES = {"l2": 5.0, "linf": 5.0, "l2_ball": 5.0, "l1_ball": 5.0, "simplex": 1.0}


@pytest.mark.optimized
@pytest.mark.parametrize(("name", "size"), [*SIZES.items(), ("l1_ball", 5e4), ("linf", 5e4)])
def test_a_norm_of_the_whole_tree_is_optimal(name, size):
    v, h = problem()
    x = adaprox.prox(v, h, **geometry(name, size))
    assert_optimal(name, flat(v), flat(h), size, flat(x), 1e-4)


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("name", SIZES)
def test_each_group_of_each_leaf_is_optimal(name, axis):
    v, h = problem([shape for shape in SHAPES if all(shape)])
    sizes = [SIZES[name] * (1 if name == "simplex" else i + 1) for i in range(len(v))]
    x = adaprox.prox(v, h, **geometry(name, sizes, axis))
    for size, *leaf in zip(sizes, v, h, x, strict=True):
        for point, metric, answer in zip(
            *(np.moveaxis(np.float64(a), axis, 1) for a in leaf), strict=True
        ):
            assert_optimal(name, point, metric, size, answer, 1e-4)


@pytest.mark.parametrize("ties", [False, True])
def test_top_k_equals_a_stable_sort(ties):
    v, h = problem()
    if ties:
        v, h = jax.tree.map(np.ceil, (v, h))
    order = np.argsort(-np.float32(flat(h)) * np.float32(flat(v)) ** 2, kind="stable").argsort()
    step = jax.jit(lambda v, h, keep: adaprox.prox(v, h, constraint=adaprox.top_k(keep)))
    for keep in (0, 1, 12345, 100_000, 10**6):
        assert_array_equal(flat(step(v, h, keep)), flat(v) * (order < keep))


@pytest.mark.parametrize("axis", [None, 0])
@pytest.mark.parametrize("name", ["l2", "l1_ball"])
def test_derivatives_and_vmap_pass_through(x64, name, axis):
    step = jax.jit(lambda v, h, size: adaprox.prox(v, h, **geometry(name, size, axis)))
    v, h = problem([(3, 2), (3, 2), (4, 2)], np.float64)
    check_grads(step, jax.tree.map(jax.numpy.asarray, (v, h, 0.5)), order=1, eps=1e-6)
    swept = jax.vmap(step, (None, None, 0))(v, h, np.array([0.1, 0.5]))
    assert_allclose(flat([x[1] for x in swept]), flat(step(v, h, 0.5)), atol=1e-12)
