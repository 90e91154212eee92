"""Optimality conditions, checked in float64, at scales where CVXPY fails.

Each condition says that `h·(v − x)` is a subgradient at `x`. It must hold for a point within a
relative `tolerance` of `v`, since no method can know `h·v` any better than that.
"""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import adaprox

pytestmark = pytest.mark.optimized

TOLERANCES = {np.float32: 1e-4, np.float64: 1e-6}
NAMES = ["l1", "l2", "linf", "l2_ball", "l1_ball", "simplex"]


@functools.cache
def solver(name, grouped=False):
    def step(v, h, size):
        if name in ("l1", "l2", "linf"):
            factory = getattr(adaprox, f"group_{name}" if grouped and name != "l1" else name)
            return adaprox.prox(v, h, penalty=factory(size))
        sizes = () if name == "simplex" else (size,)
        constraint = getattr(adaprox, name)(*sizes, axis=-1 if grouped else None)
        return adaprox.prox(v, h, constraint=constraint)

    return jax.jit(step)


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    n = draw(st.sampled_from([1, 7, 300]))
    v = rng.normal(size=n) * draw(st.sampled_from([1e-4, 1, 1e8]))
    v += draw(st.sampled_from([0, 0, 1e8]))
    h = 10 ** (rng.uniform(-4, 4, n) * draw(st.sampled_from([0, 1, 1])))
    if draw(st.booleans()):
        ties = rng.integers(0, max(n // 3, 1), n)
        v, h = v[ties], h[ties]
    h[rng.random(n) < draw(st.sampled_from([0, 0, 0.3, 1]))] = 0
    return v, h, draw(st.sampled_from([0, 1e-3, 1, 50, 1e8]))


def multiplier_exists(force, direction, slack, at_most=None):
    """Whether some θ has `|force − θ·direction| ≤ slack`, and is at least each of `at_most`."""
    ends = np.sort([(force - slack) / direction, (force + slack) / direction], axis=0)
    lowest = max(ends[0].max(initial=-np.inf), np.max(at_most, initial=-np.inf))
    return lowest <= ends[1].min(initial=np.inf)


def assert_optimal(name, v, h, size, x, tolerance):
    force, slack, on = h * (v - x), tolerance * h * (abs(v) + abs(x)), x != 0
    if name == "l1":
        assert (abs(force - size * np.sign(x)) <= slack + size * (tolerance + ~on)).all()
    elif name == "l2" and on.any():
        unit = x / np.linalg.norm(x)
        assert (abs(force - size * unit) <= slack + tolerance * size * abs(unit)).all()
    elif name == "l2":
        assert np.linalg.norm(force) <= size * (1 + tolerance)
    elif name == "linf":
        assert (x == np.clip(v, -abs(x).max(), abs(x).max())).all()
        excess, allowed = abs(force).sum() - size, slack[abs(x) == abs(x).max()].sum()
        assert (abs(excess) if on.any() else excess) <= allowed + tolerance * size
    elif name == "simplex":
        assert (x >= 0).all() and abs(x.sum() - 1) <= tolerance
        assert multiplier_exists(force[on], 1, slack[on], (force - slack)[~on])
    else:
        order = 1 if name == "l1_ball" else 2
        assert np.linalg.norm(x, order) <= size * (1 + tolerance * (x == v).all())
        if (x != v).any() and size > 0:
            assert np.linalg.norm(x, order) >= size * (1 - tolerance)
            direction = np.sign(x) if order == 1 else x
            floor = np.append((abs(force) - slack)[~on] if order == 1 else [], 0)
            assert multiplier_exists(force[on], direction[on], slack[on], floor)
            assert order == 1 or (force[~on] == 0).all()


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=150)
@given(problem=problems())
def test_optimality_conditions(name, grouped, dtype, problem):
    v, h, size = (np.asarray(part, dtype) for part in problem)
    with jax.enable_x64(dtype == np.float64):
        x = np.asarray(solver(name, grouped)(v, h, size))
    assert x.dtype == dtype
    assert_optimal(name, *(part.astype(float) for part in (v, h, size, x)), TOLERANCES[dtype])


@pytest.mark.parametrize("name", NAMES)
def test_the_conditions_reject_the_euclidean_answer(name):
    v, h = np.array([2.0, -1, 1.8]), np.array([3.0, 0.5, 1])
    euclidean = np.asarray(solver(name)(v, np.ones(3), 1.0), float)
    with pytest.raises(AssertionError):
        assert_optimal(name, v, h, 1.0, euclidean, 1e-4)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("size", [0.3, 1.0, 3.0])
def test_a_zero_metric_is_the_limit_from_above(x64, name, size):
    v, h = np.array([0.3, -0.2, 2.0, -3.0, 1.5]), np.array([1.0, 2, 0, 0, 0])
    assert_allclose(solver(name)(v, h, size), solver(name)(v, h + 1e-10, size), atol=1e-7)


def test_l1_on_the_simplex_with_a_zero_metric(x64):
    v, h = np.array([0.3, 0.2, 2.0, 3.0]), np.array([1.0, 2, 0, 0])
    geometry = {
        "penalty": adaprox.l1(np.array([0.2, 0.1, 0.3, 0.5])),
        "constraint": adaprox.simplex(),
    }
    assert_allclose(
        adaprox.prox(v, h, **geometry), adaprox.prox(v, h + 1e-9, **geometry), atol=1e-6
    )
