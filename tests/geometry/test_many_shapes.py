"""Leaves of many shapes share a solver's kernels, and each must still get its own answer."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from adaprox.solvers.batching import segments
from tests.geometry.test_extremes import assert_optimal
from tests.geometry.test_large_trees import SIZES, geometry, problem

# Groups of one weight, of less than a segment, of exactly one, and of more than can be summed.
MATRICES = [(1, 5), (5, 1), (3, 7), (63, 2), (64, 3), (65, 130), (200, 33), (8200, 2), (2, 8200)]
KERNELS = [(3, 3, 5, 7), (2, 70, 1, 3), (1, 1, 9, 4)]


def groups(leaf, axis):
    axes = np.atleast_1d(axis) % leaf.ndim
    moved = np.moveaxis(np.float64(leaf), axes, range(-len(axes), 0))
    return moved.reshape(-1, np.prod(np.take(leaf.shape, axes)))


def assert_each_group_is_optimal(name, shapes, axis):
    v, h = problem(shapes)
    sizes = [SIZES[name] * (1 if name == "simplex" else 0.1 * (i + 1)) for i in range(len(v))]
    x = jax.jit(lambda v, h: adaprox.prox(v, h, **geometry(name, sizes, axis)))(v, h)
    for size, *leaf in zip(sizes, v, h, x, strict=True):
        rows = (groups(each, axis)[:40] for each in leaf)
        for point, metric, answer in zip(*rows, strict=True):
            assert_optimal(name, point, metric, size, answer, 1e-4)


@pytest.mark.parametrize(
    ("name", "shapes", "axis"),
    [
        *((name, MATRICES, 0) for name in SIZES),
        ("l1_ball", MATRICES, -1),
        ("l2", MATRICES, -1),
        ("l2_ball", KERNELS, (0, 1, 2)),
        ("linf", KERNELS, (1, 3)),
        ("simplex", KERNELS, (1, 3)),
    ],
)
def test_padded_groups_are_optimal(name, shapes, axis):
    assert_each_group_is_optimal(name, shapes, axis)


@pytest.mark.parametrize("name", ["l2", "l1_ball"])
def test_leaves_that_fill_several_bins_are_optimal(name, monkeypatch):
    monkeypatch.setattr(segments, "CELLS_AT_ONCE", 14_000)
    shapes = [(70, 5), (100, 4), (90, 6), (128, 3), (300, 7)]
    bins = list(segments.bins_of(problem(shapes)[0], [(0,)] * len(shapes)))
    assert sorted(len(each.tilings) for each in bins) == [1, 1, 1, 2]
    assert_each_group_is_optimal(name, shapes, 0)


def test_each_unit_keeps_its_own_radius():
    v, h = problem([(70, 5), (130, 3)])
    radii = [np.float32(0.1 * np.arange(1, 1 + x.shape[1]))[None] for x in v]
    x = adaprox.prox(v, h, constraint=adaprox.l2_ball(radii, axis=0))
    for leaf, radius in zip(x, radii, strict=True):
        assert_allclose(np.linalg.norm(leaf, axis=0, keepdims=True), radius, rtol=1e-5)


def test_padding_takes_no_share_of_a_sphere():
    v, h = problem([(70, 5), (130, 3), (3, 2)])
    v = [0 * v[0], 1e-3 * v[1], v[2]]
    for leaf in adaprox.prox(v, h, constraint=adaprox.sphere(2.0, axis=0)):
        assert_allclose(np.linalg.norm(leaf, axis=0), 2, rtol=1e-5)


@pytest.mark.parametrize("ties", [False, True])
def test_top_k_in_each_leaf_equals_a_stable_sort(ties):
    v, h = problem(MATRICES[2:8])
    v, h = jax.tree.map(np.ceil, (v, h)) if ties else (v, h)
    x = adaprox.prox(v, h, constraint=adaprox.top_k(10, per_leaf=True))
    for point, metric, answer in zip(v, h, x, strict=True):
        order = np.argsort(-metric * point**2, axis=None, kind="stable").argsort()
        assert_array_equal(answer, point * (order < 10).reshape(point.shape))


def test_a_nan_stays_in_its_own_leaf():
    v, h = problem([(70, 5), (130, 3)])
    clean = adaprox.prox(v, h, penalty=adaprox.group_l2(0.1, axis=0))
    v[0][-1, -1] = np.nan
    x = adaprox.prox(v, h, penalty=adaprox.group_l2(0.1, axis=0))
    assert np.isnan(x[0][:, -1]).any()
    assert_allclose(x[0][:, :-1], clean[0][:, :-1], rtol=1e-5)
    assert_allclose(x[1], clean[1], rtol=1e-5)


@pytest.mark.parametrize("axis", [None, 0])
@pytest.mark.parametrize("name", ["l2_ball", "simplex"])
def test_derivatives_pass_through_segments_and_staged_sums(x64, name, axis):
    v, h = problem([(70, 40), (130, 24)], np.float64)
    step = jax.jit(lambda v: adaprox.prox(v, h, **geometry(name, 0.5, axis)))
    check_grads(step, (jax.device_put(v),), order=1, eps=1e-7, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "terms",
    [{"penalty": adaprox.group_l2(0.1, axis=0)}, {"constraint": adaprox.top_k(0.1)}],
    ids=["group_l2", "top_k"],
)
def test_the_number_of_loops_does_not_follow_the_number_of_shapes(terms):
    def loops(leaves):
        params = [np.ones((70 + i, 3 + i), np.float32) for i in range(leaves)]
        optimizer = adaprox.adam(0.1, **terms)
        lowered = jax.jit(optimizer.update).lower(params, optimizer.init(params), params)
        return lowered.as_text().count("stablehlo.while")

    assert 0 < loops(3) == loops(12)


@pytest.mark.parametrize(
    ("shape", "constraint"),
    [
        ((1024, 2048), adaprox.top_k(0.1, per_leaf=True)),
        ((8, 512, 512), adaprox.n_of_m(2, 4, axis=1)),
        ((8, 512, 512), adaprox.l2_ball(1.0, axis=1)),
    ],
    ids=["long groups", "runs in a stack", "units in a stack"],
)
def test_large_leaves_take_turns_with_their_scratch_memory(shape, constraint):
    leaves = [jax.ShapeDtypeStruct(shape, np.float32)] * 8
    step = jax.jit(lambda v, h: adaprox.prox(v, h, constraint=constraint))
    memory = step.lower(leaves, leaves).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 1.5 * memory.output_size_in_bytes
