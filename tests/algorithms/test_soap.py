"""SOAP beside a float64 loop of its formulas, and its steps beside CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import adaprox

pytestmark = pytest.mark.quick

RATE, B1, B2, EPS = 0.05, 0.9, 0.8, 1e-8
# No factor has a null space of two dimensions, in which any basis would be right.
SHAPES = {"a": (5, 4), "twin": (5, 4), "conv": (2, 2, 5), "row": (1, 2), "bias": (3,), "scale": ()}


class Loop:
    """One leaf."""

    def __init__(self, shape, sides="both", refresh_every=3, max_size=2048, nesterov=True):
        self.shape = (int(np.prod(shape[:-1])), shape[-1] if shape else 1)
        self.turns = [len(shape) > 1 and size <= max_size for size in self.shape]
        self.turns[1] &= sides == "both"
        self.bases, self.factors = [np.eye(size) for size in self.shape], [0, 0]
        self.m = self.n = self.t = 0
        self.every, self.nesterov = refresh_every, nesterov

    def aim(self, x, gradient):
        """The point, and the metric on its flat form."""
        g, (p, q) = gradient.reshape(self.shape), self.bases
        self.t += 1
        self.factors = [
            B2 * f + (1 - B2) * new for f, new in zip(self.factors, (g @ g.T, g.T @ g), strict=True)
        ]
        self.n = B2 * self.n + (1 - B2) * (p.T @ g @ q) ** 2
        self.m = B1 * self.m + (1 - B1) * g
        h = EPS + np.sqrt(self.n / (1 - B2**self.t))
        mean = self.m / (1 - B1**self.t)
        if self.nesterov:
            mean = B1 * self.m / (1 - B1 ** (self.t + 1)) + (1 - B1) * g / (1 - B1**self.t)
        step = p @ (p.T @ mean @ q / h) @ q.T
        if self.t == 1 or self.t % self.every == 0:
            self.bases = [
                np.linalg.eigh(f)[1] if turns else np.eye(len(f))
                for f, turns in zip(self.factors, self.turns, strict=True)
            ]
            self.n = (self.bases[0].T @ p) ** 2 @ self.n @ (q.T @ self.bases[1]) ** 2
        both = np.kron(p, q)
        return x - RATE * step.reshape(x.shape), both @ np.diag(h.ravel()) @ both.T


def stepper(optimizer):
    @jax.jit
    def step(params, state, gradients):
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state

    return step


@pytest.mark.parametrize(
    "options",
    [{}, {"sides": "inputs"}, {"max_size": 4}, {"refresh_every": 1}, {"nesterov": False}],
    ids=str,
)
def test_it_equals_a_float64_loop(options, x64):
    rng, options = np.random.default_rng(0), {"refresh_every": 3} | options
    optimizer = adaprox.soap(RATE, B1, B2, EPS, weight_decay=0.1, **options)
    params = expected = {name: np.array(rng.normal(size=shape)) for name, shape in SHAPES.items()}
    loops = {name: Loop(shape, **options) for name, shape in SHAPES.items()}
    state, step = optimizer.init(params), stepper(optimizer)
    for _ in range(14):
        gradients = {name: np.array(rng.normal(size=shape)) for name, shape in SHAPES.items()}
        params, state = step(params, state, gradients)
        expected = {
            name: loops[name].aim(x, gradients[name])[0] - RATE * 0.1 * x
            for name, x in expected.items()
        }
        jax.tree.map(lambda x, y: assert_allclose(x, y, atol=1e-10), params, expected)


START = np.random.default_rng(1).normal(size=(5, 4)) * [0.03, 0.1, 0.5, 1]
STEPS = {
    "group_l2": (
        {"sides": "inputs", "penalty": adaprox.group_l2(2.0, axis=0)},
        lambda x: (2 * cp.sum(cp.norm(x, axis=0)), []),
    ),
    "group_l2 about the start, and a ridge": (
        {
            "sides": "inputs",
            "penalty": (adaprox.group_l2(1.5, axis=0, center="init"), adaprox.l2_squared(0.5)),
        },
        lambda x: (1.5 * cp.sum(cp.norm(x - START, axis=0)) + cp.sum_squares(x) / 4, []),
    ),
    "a ball for each unit": (
        {"sides": "inputs", "constraint": adaprox.l2_ball(0.15, axis=0)},
        lambda x: (0, [cp.norm(x, axis=0) <= 0.15]),
    ),
    "l2 in a ball about the start": (
        {
            "penalty": adaprox.l2(0.3, center="init"),
            "constraint": adaprox.l2_ball(0.1, center="init"),
        },
        lambda x: (0.3 * cp.norm(x - START, "fro"), [cp.norm(x - START, "fro") <= 0.1]),
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_equals_cvxpy_in_the_explicit_metric(name, x64):
    (options, terms), rng = STEPS[name], np.random.default_rng(2)
    optimizer = adaprox.soap(RATE, B1, B2, EPS, refresh_every=3, **options)
    loop, step = Loop((5, 4), options.get("sides", "both")), stepper(optimizer)
    params, state, zeros = START, optimizer.init(START), 0
    for _ in range(5):
        gradient = rng.normal(size=(5, 4))
        point, metric = loop.aim(np.array(params), gradient)
        x = cp.Variable((5, 4))
        penalty, sets = terms(x)
        distance = cp.quad_form(cp.vec(x - point, order="C"), cp.psd_wrap(metric))
        cp.Problem(cp.Minimize(distance / 2 + RATE * penalty), sets).solve(cp.SCS, eps=1e-10)
        params, state = step(params, state, gradient)
        assert_allclose(params, x.value, atol=1e-7)
        if name.startswith("group_l2"):
            center = START * ("start" in name)
            # Adding an update reaches 0 exactly, and any other centre to a rounding.
            reached = np.isclose(params, center, rtol=1e-15, atol=0)
            assert np.array_equal(reached, abs(x.value - center) < 1e-8)
            zeros += reached.sum() * (loop.t > 1)
    assert zeros or not name.startswith("group_l2")


def test_top_groups_keeps_the_units_that_cost_most_to_drop(x64):
    optimizer = adaprox.soap(
        RATE, B1, B2, EPS, sides="inputs", refresh_every=3, constraint=adaprox.top_groups(2, axis=0)
    )
    loop, step, rng = Loop((5, 4), "inputs"), stepper(optimizer), np.random.default_rng(3)
    state = optimizer.init(START)
    for _ in range(8):
        params, gradient = rng.normal(size=(2, 5, 4))
        point, metric = loop.aim(params, gradient)
        costs = [(unit := (point * own).ravel()) @ metric @ unit for own in np.eye(4)]
        params, state = step(params, state, gradient)
        assert_allclose(params, point * (costs >= np.sort(costs)[2]), rtol=1e-9)


def test_a_masked_term_is_exact_on_vectors_and_leaves_the_matrices_alone():
    params = {"kernel": np.float32(START), "bias": np.float32([0.01, 1])}
    lasso = adaprox.l1(5.0, mask={"kernel": False, "bias": True})
    ends = []
    for optimizer in adaprox.soap(RATE), adaprox.soap(RATE, penalty=lasso):
        carry, step = (params, optimizer.init(params)), stepper(optimizer)
        for _ in range(3):
            carry = step(*carry, params)
        ends.append(carry[0])
    assert ends[1]["bias"][0] == 0 != ends[1]["bias"][1]
    assert_allclose(ends[0]["kernel"], ends[1]["kernel"], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"penalty": adaprox.l1(0.1)}, "l1"),
        ({"constraint": adaprox.top_k(0.1)}, "top_k"),
        ({"constraint": adaprox.box(0, 1, mask=True)}, "box"),
        ({"penalty": adaprox.group_l2(0.1, axis=0)}, "group_l2"),
        ({"penalty": adaprox.group_l2(0.1, axis=1), "sides": "inputs"}, "group_l2"),
        ({"penalty": adaprox.l2_squared(np.ones((5, 1)))}, "l2_squared"),
    ],
)
def test_a_term_with_no_exact_step_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=f"^{name} has no exact step"):
        optimizer = adaprox.soap(RATE, **options)
        jax.eval_shape(optimizer.update, START, optimizer.init(START), START)


def test_the_inner_solver_takes_the_others(x64):
    optimizer = optax.chain(
        adaprox.accumulate_kronecker_factors(B2, refresh_every=3),
        adaprox.momentum(B1),
        adaprox.precondition(RATE),
        adaprox.proximal_step(adaprox.l1(0.5)),
        adaprox.solve_iteratively(),
        adaprox.to_updates(),
    )
    loop, step = Loop((5, 4), nesterov=False), stepper(optimizer)
    params, state = START, optimizer.init(START)
    for gradient in np.random.default_rng(2).normal(size=(3, 5, 4)):
        point, metric = loop.aim(np.array(params), gradient)
        params, state = step(params, state, gradient)
    x = cp.Variable(20)
    distance = cp.quad_form(x - point.ravel(), cp.psd_wrap(metric))
    cp.Problem(cp.Minimize(distance / 2 + RATE * 0.5 * cp.norm1(x))).solve(cp.SCS, eps=1e-10)
    assert_allclose(params.ravel(), x.value, atol=1e-7)


@pytest.mark.parametrize("eps", [0, 1e-8])
def test_zero_and_rank_one_gradients_do_not_send_it_astray(eps):
    rng, optimizer = np.random.default_rng(0), adaprox.soap(1.0, 0.5, 0.5, eps)
    gradient = np.float32(1e4 * np.outer(rng.normal(size=30), rng.normal(size=20)))
    update, state = jax.jit(optimizer.update), optimizer.init(gradient)
    for size in [0] * 3 + [1] * 100:
        updates, state = update(size * gradient, state, gradient)
        assert np.isfinite(updates).all() and (size or not updates.any())
    # In exact arithmetic it is the gradient's direction. Unchecked rounding gives a length of 20.
    assert np.linalg.norm(updates + gradient / np.linalg.norm(gradient)) < 0.5


def test_a_failed_decomposition_keeps_the_last_basis(monkeypatch):
    optimizer, x = adaprox.soap(RATE, refresh_every=1), np.float32(START)
    carry = x, optimizer.init(x)
    for _ in range(2):
        carry = stepper(optimizer)(*carry, x)
    monkeypatch.setattr(
        "adaprox.metrics.matrix.spectral._eigh", lambda m: (m[..., 0] * jnp.nan, m * jnp.nan)
    )
    params, state = stepper(optimizer)(*carry, x[::-1])
    assert np.isfinite(params).all() and optax.tree.get(state, "failed_decompositions") == 2
    assert np.array_equal(*(each[0].stacks.bases[0].inputs for each in (state, carry[1])))


def test_leaves_and_lanes_share_an_eigh_that_only_a_refresh_reaches():
    def step(rate, params, state):
        return adaprox.soap(rate).update(params, state, params)

    params = [jnp.ones((2, 5, 4))] * 3
    state = jax.vmap(adaprox.soap(1.0).init)(params)
    program = jax.make_jaxpr(jax.vmap(step))(jnp.ones(2), params, state)
    [cond] = [equation for equation in program.eqns if equation.primitive.name == "cond"]
    assert "eigh" not in str(cond.params["branches"][0])
    assert str(program).count("eigh[") == str(cond).count("eigh[") == 2
    assert "f32[2,3,5,5]" in str(cond)
    assert str(program).count("dot_general[") == str(program).count("precision=(Precision.HIGHEST")
