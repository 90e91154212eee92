"""Every guarantee holds on random and adversarial sequences, and is tight enough to be broken."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import adaprox
from adaprox import regret
from adaprox.regret import bounds

pytestmark = pytest.mark.usefixtures("x64")

D, T, R = 4, 400, 1.5
# No bound has this slack. The adversary's move jumps where a weight is at its start, and without
# it a last bit, which differs between releases of XLA, would choose the game that is played.
TIE = 1e-12
ROUNDS = np.arange(1.0, T + 1)
BOX, BALL, L1 = adaprox.box(-R, R), adaprox.l2_ball(R), adaprox.l1(0.02)
P, P_MAP = 1.5, adaprox.p_norm_map(1.5)


def sequences():
    """Each is a list of gradients, and the weight of a further pull against the learner."""
    rng, sign = np.random.default_rng(0), np.array([1.0, -1, 1, -1])
    for _ in range(3):
        yield rng.normal(size=(T, D)) + 0.3 * rng.normal(size=D), 0.0
    yield rng.normal(size=(T, D)) * (rng.random((T, D)) < [1, 0.3, 0.1, 0.03]), 0.0
    yield np.tile(sign, (T, 1)), 0.0  # punishes small steps
    yield np.zeros((T, D)), 1.0  # punishes large steps
    yield np.where(ROUNDS[:, None] < 0.9 * T, 0, sign), 0.5  # both in turn
    yield np.where(ROUNDS[:, None] < 0.45 * T, sign, -sign), 0.0  # punishes slow forgetting


@dataclass(frozen=True)
class Row:
    """The losses are `⟨z_t, x⟩ + c_t·h(x)/2`, where `z_t` has a dual norm of at most 1."""

    optimizer: Callable  # of a factor by which it is mistuned
    bound: Callable  # of the record and the comparator
    inside: Callable  # the comparator's set, for CVXPY
    reaches: float  # the share of the bound that the worst sequence must reach
    mistuned: float  # a factor that must break the bound
    dual: float = 2
    penalty: tuple = (None, lambda x: 0)
    h: tuple = (lambda x: x @ x, cp.sum_squares)
    curvature: object = 0.0
    start: float = 0.0


def in_box(x):
    return [cp.abs(x) <= R]


def in_ball(x):
    return [cp.norm(x) <= R]


def on_simplex(x):
    return [x >= 0, cp.sum(x) == 1]


def tuned(method, build, reaches, mistuned, radius=R):
    def at(horizon):
        return regret.tuning(method, radius=radius, gradient_bound=1, horizon=horizon)

    horizons = np.full(T, T) if method == "constant" else ROUNDS
    return Row(
        lambda k: build(k * at(T).learning_rate),
        lambda *_: at(horizons).regret_bound,
        in_ball,
        reaches,
        mistuned,
    )


def in_time_metric(rule, offset, constraint):
    return lambda rate: optax.chain(
        adaprox.accumulate_time(offset=offset),
        adaprox.precondition(rate, rule=rule),
        adaprox.project(constraint),
        adaprox.to_updates(),
    )


def full_matrix(reaches, **arguments):
    return Row(
        lambda k: adaprox.full_matrix_adagrad(k * R, constraint=BALL, **arguments),
        lambda record, best: bounds.full_matrix_adagrad(record, best, learning_rate=R, **arguments),
        in_ball,
        reaches,
        mistuned=100,
    )


def misinformed(optimizer, factor):
    """`optimizer`, with its gradients scaled, which scales its steps."""
    return optax.chain(optax.scale(factor), optimizer)


def adaptive(reaches, curvature, **arguments):
    return Row(
        lambda k: adaprox.adaptive_ogd(R / k, **arguments),
        lambda record, _: bounds.adaptive_ogd(record, radius=R, **arguments),
        in_ball,
        reaches,
        mistuned=100,
        curvature=curvature,
    )


def against_other_top_ups(record, _):
    """The least of the bounds for `λ*` that is one first step, or `∝ 1/√t`."""
    norms = jnp.linalg.norm(record.gradients, axis=1)
    sizes = np.geomspace(0.1, 100, 13)[:, None]
    others = np.concatenate([sizes * (ROUNDS == 1), sizes / ROUNDS**0.5])
    total = others.cumsum(axis=1)
    steps = (norms + others * R) ** 2 / (record.curvatures.cumsum() + total)
    return 3 * (R**2 * total + steps.cumsum(axis=1)).min(axis=0)


def doubling(factor):
    return adaprox.doubling_trick(lambda T: adaprox.ogd(factor * R / T**0.5, anytime=False))


def squared_p_norm(x):
    size = jnp.sum(abs(x) ** P)
    return jnp.where(size > 0, jnp.where(size > 0, size, 1) ** (2 / P), 0) / (P - 1)


WITH_L1 = {"dual": np.inf, "penalty": (L1, lambda x: 0.02 * cp.norm1(x))}
IN_P_NORM = {
    "inside": lambda x: [cp.norm(x, P) <= R],
    "dual": 3,
    "h": (squared_p_norm, lambda x: cp.norm(x, P) ** 2 / (P - 1)),
}
RIDGE = adaprox.l2_squared(0.5)
STRETCH = np.array([1.0, 1, 2, 2])
STRETCHED = adaprox.Regularizer(lambda x: 2 * STRETCH * x, 2 * R**2, 4 * R)

ROWS = {
    "adagrad": Row(
        lambda k: adaprox.adagrad(k * R, penalty=L1, constraint=BOX, delta=0),
        lambda record, best: bounds.adagrad(record, best, learning_rate=R),
        in_box,
        reaches=0.6,
        mistuned=0.01,
        **WITH_L1,
    ),
    "adagrad_da": Row(
        lambda k: adaprox.adagrad_da(k * R, penalty=L1, constraint=BOX, delta=1),
        lambda record, best: bounds.adagrad_da(record, best, learning_rate=R, delta=1),
        in_box,
        reaches=0.4,
        mistuned=0.01,
        **WITH_L1,
    ),
    "ftrl_proximal": Row(
        lambda k: adaprox.ftrl_proximal(k * 2**0.5 * R, constraint=BOX, delta=0),
        lambda record, _: bounds.ftrl_proximal(record, radius=R),
        in_box,
        reaches=0.5,
        mistuned=0.01,
        dual=np.inf,
    ),
    "full, mirror descent": full_matrix(0.7, delta=0.01),
    "full, dual averaging": full_matrix(0.8, delta=1, rule="dual_averaging"),
    "blocks, dual averaging": full_matrix(0.8, delta=1, rule="dual_averaging", block_size=3),
    "strongly_convex_adagrad": Row(
        lambda k: adaprox.strongly_convex_adagrad(k * 2.0, penalty=RIDGE),
        lambda record, best: bounds.strongly_convex_adagrad(record, best, learning_rate=2.0),
        lambda x: [],
        reaches=0.4,
        mistuned=0.1,
        dual=np.inf,
        penalty=(RIDGE, lambda x: cp.sum_squares(x) / 4),
    ),
    "ogd, constant": tuned("constant", lambda rate: adaprox.ogd(rate, anytime=False), 0.5, 3),
    "ogd, time": tuned("ogd", lambda rate: adaprox.ogd(rate, constraint=BALL), 0.5, 10, 2 * R),
    "stabilized_ogd": tuned("stabilized_ogd", adaprox.stabilized_ogd, 0.8, 3),
    "dual averaging, time": tuned(
        "dual_averaging", in_time_metric("dual_averaging", 1, None), 0.8, 3
    ),
    "ftrl_proximal, time": tuned(
        "ftrl_proximal", in_time_metric("ftrl_proximal", 0, BALL), 0.5, 10
    ),
    "doubling_trick": Row(doubling, lambda *_: 3.42 * R * ROUNDS**0.5, in_ball, 0.3, 10),
    "strongly_convex_ogd": Row(
        lambda k: misinformed(adaprox.strongly_convex_ogd(constraint=BALL), k),
        lambda record, _: bounds.strongly_convex_ogd(record),
        in_ball,
        reaches=0.9,
        mistuned=0.2,
        curvature=1 + np.sin(ROUNDS) / 2,
    ),
    "strongly_convex_ogd, p-norm": Row(
        lambda k: misinformed(adaprox.strongly_convex_ogd(mirror_map=P_MAP, radius=R), k),
        lambda record, _: bounds.strongly_convex_ogd(record, mirror_map=P_MAP),
        reaches=0.45,
        mistuned=0.2,
        curvature=0.3,
        **IN_P_NORM,
    ),
    "strongly_convex_ogd, entropic": Row(
        lambda k: misinformed(adaprox.strongly_convex_ogd(mirror_map=adaprox.entropic_map()), k),
        lambda record, _: bounds.strongly_convex_ogd(record, mirror_map=adaprox.entropic_map()),
        on_simplex,
        reaches=0.25,
        mistuned=0.2,
        dual=np.inf,
        h=(lambda x: 2 * x @ jnp.log(D * x), lambda x: 2 * (np.log(D) - cp.sum(cp.entr(x)))),
        curvature=1.0,
        start=1 / D,
    ),
    "adaptive_ogd, flat": adaptive(0.4, 0.0),
    "adaptive_ogd, fading curvature": adaptive(0.3, ROUNDS**-0.25),
    "adaptive_ogd, other top-ups": replace(
        adaptive(0.15, ROUNDS**-0.75), bound=against_other_top_ups
    ),
    "adaptive_ogd, p-norm": replace(adaptive(0.2, 0.1 / ROUNDS, mirror_map=P_MAP), **IN_P_NORM),
    "adaptive_ogd, own regulariser": adaptive(0.25, 0.0, regularizer=STRETCHED),
    "entropic_dual_averaging": Row(
        lambda k: adaprox.entropic_dual_averaging(1 / k),
        lambda record, _: bounds.entropic_dual_averaging(record, gradient_bound=1),
        on_simplex,
        reaches=0.4,
        mistuned=0.001,
        dual=np.inf,
        start=1 / D,
    ),
}


@pytest.mark.parametrize("name", ROWS)
def test_the_regret_stays_below_its_bound_and_comes_near_it(name):
    row = ROWS[name]
    curvatures = np.broadcast_to(row.curvature, T)
    game = regret.Game(
        lambda x, z: z[0] @ x + z[1] * row.h[0](x) / 2,
        penalty=row.penalty[0],
        curvature=lambda z: z[1],
    )

    @jax.jit
    def play(factor, planned, spite):
        def adversary(t, x):
            z = planned[t] + spite * jnp.where(x >= row.start - TIE, 1, -1) * _tie_break(
                x, row.start
            )
            return z / jnp.maximum(jnp.linalg.norm(z, row.dual), 1), jnp.asarray(curvatures)[t]

        return game.play_against(row.optimizer(factor), jnp.full(D, row.start), adversary, T)

    share_of_bound = jax.jit(lambda *scored: game.regret(*scored) / row.bound(*scored))
    best, total = cp.Variable(D), cp.Parameter(D)
    objective = total @ best / T + curvatures.mean() * row.h[1](best) / 2 + row.penalty[1](best)
    hindsight = cp.Problem(cp.Minimize(objective), row.inside(best))

    def shares(factor):
        for sequence in sequences():
            record = play(float(factor), *sequence)
            total.value = np.asarray(record.examples[0]).sum(axis=0)
            hindsight.solve(cp.CLARABEL)
            yield np.asarray(share_of_bound(record, best.value))

    as_tuned = np.array(list(shares(1)))
    assert as_tuned.max() <= 1 + 1e-9  # some bounds are met with equality
    assert as_tuned[:, -1].max() >= row.reaches
    assert any(share[-1] > 1 for share in shares(row.mistuned))


def _tie_break(x, start):
    """On the simplex, an equal pull on every weight would be no pull at all."""
    return jnp.where((abs(x - start) <= TIE).all(), (-1.0) ** jnp.arange(D), 1)


def worst_of(slopes, offsets):
    return lambda x, _: jnp.max(slopes @ x + offsets)


def fixed_functions():
    """Maxima of planes with slopes of norm 1: random ones, and one that hides its coordinates."""
    rng = np.random.default_rng(1)
    for _ in range(3):
        slopes = rng.normal(size=(64, 64))
        yield slopes / np.linalg.norm(slopes, axis=1, keepdims=True), 0.02 * rng.normal(size=64)
    yield np.eye(64), np.zeros(64)
    yield np.eye(64)[[0] * 64] * (-1.0) ** np.arange(64)[:, None], 0.01 * (-1.0) ** np.arange(64)


def errors(play, radius, curvature=0.0):
    """For each fixed function, the error of the points that `play` gives, on average."""
    for slopes, offsets in fixed_functions():
        x = cp.Variable(64)
        f = cp.max(slopes @ x + offsets) + curvature * cp.sum_squares(x) / 2
        least = cp.Problem(cp.Minimize(f), [cp.norm(x) <= radius]).solve(cp.CLARABEL)
        points = np.atleast_2d(play(slopes, offsets))
        values = (points @ slopes.T + offsets).max(axis=1) + curvature * (points**2).sum(axis=1) / 2
        yield values.mean() - least


def final(optimizer, slopes, offsets, noise, curvature=0.0):
    def loss(x, noise):
        planes = slopes @ x + offsets
        return planes[jnp.argmax(planes)] + noise @ x + curvature * x @ x / 2

    return regret.Game(loss).play(optimizer, jnp.zeros(64), noise)


@pytest.mark.parametrize(("noise_norm", "reaches"), [(0.0, 0.9), (1.0, 0.6)])
def test_the_average_of_constant_steps_converges(noise_norm, reaches):
    noise = noise_norm * np.random.default_rng(2).choice([-1, 1], (16, 256, 64)) / 8
    theory = regret.tuning(
        "constant", radius=1, gradient_bound=np.hypot(1, noise_norm), horizon=256
    )

    @jax.jit
    def play(factor, slopes, offsets):
        ogd = adaprox.ogd(
            factor * theory.learning_rate, constraint=adaprox.l2_ball(1), anytime=False
        )
        runs = jax.vmap(lambda n: final(adaprox.averaged(ogd), slopes, offsets, n).state)(noise)
        return adaprox.average_of(runs)

    def worst(factor):
        return max(errors(lambda *f: play(factor, *f), 1)) / (theory.regret_bound / 256)

    assert reaches <= worst(1.0) <= 1 < worst(0.01)


def test_the_last_iterate_converges():
    @jax.jit
    def play(rate, slopes, offsets):
        optimizer = adaprox.ogd(rate, constraint=adaprox.l2_ball(0.5))
        return final(optimizer, slopes, offsets, np.zeros((2500, 64))).iterates[-1]

    def worst(rate):
        return max(errors(lambda *f: play(rate, *f), 0.5)) / (3 * (2 + np.log(2500)) / (2 * 50))

    assert worst(1.0) <= 1 < worst(100.0)


def test_the_linearly_weighted_average_converges_as_one_over_t():
    curvature, rounds = 1.0, 200

    @jax.jit
    def play(factor, slopes, offsets):
        def steps(count):
            return factor * 2 / (curvature * (count + 2))

        ogd = adaprox.ogd(steps, constraint=adaprox.l2_ball(0.25), anytime=False)
        optimizer = adaprox.averaged(ogd, weighting="linear")
        record = final(optimizer, slopes, offsets, np.zeros((rounds, 64)), curvature)
        return adaprox.average_of(record.state)

    def worst(factor):
        bound = 2 * (1 + 0.25 * curvature) ** 2 / (curvature * (rounds + 1))
        return max(errors(lambda *f: play(factor, *f), 0.25, curvature)) / bound

    assert 0.15 <= worst(1.0) <= 1 < worst(0.01)


def test_the_bounds_on_a_record_small_enough_to_work_out_by_hand():
    """γ = 5 + 2, τ = 5 + 2, `‖u‖₂² = 5`, `‖u‖∞² = 4`, and `x* − x_2 = (3, 1)`."""
    gradients = {"a": jnp.array([3.0, 0, 4]), "b": jnp.array([0.0, 2, 0])}
    iterates = {"a": jnp.array([1.0, -1, 0]), "b": jnp.array([0.0, 1, 0])}
    record = regret.Record(None, iterates, None, gradients, jnp.array([1.0, 1, 2]))
    best, rate = {"a": 2.0, "b": 2.0}, {"learning_rate": 2.0}
    dual = {"rule": "dual_averaging", "delta": 4, **rate}

    @jax.jit
    def pairs(record):
        return [
            (bounds.adagrad(record, best, **rate), 9 * 7 / 4 + 14),
            (bounds.adagrad_da(record, best, delta=4, **rate), 10 + 14 + 14),
            (bounds.ftrl_proximal(record, radius=2), 2 * 2**0.5 * 14),
            (bounds.full_matrix_adagrad(record, best, delta=4, **rate), 10 + 10 * 7 / 4 + 14),
            (bounds.full_matrix_adagrad(record, best, **dual), 10 + 5 * 7 / 2 + 14),
            (bounds.full_matrix_adagrad(record, best, block_size=8, **dual), 10 + 14 + 14),
            (bounds.strongly_convex_adagrad(record, best, **rate), 17 * 5 / 4 + 2 * np.log(26 * 5)),
            (bounds.strongly_convex_ogd(record), (9 + 2 + 4) / 2),
            (bounds.entropic_dual_averaging(record, gradient_bound=4), 8 * (3 * np.log(2)) ** 0.5),
        ]

    for curve, expected in pairs(record):
        assert_allclose(curve[-1], expected)
    assert_allclose(bounds.adaptive_ogd(record, radius=1)[0], 3 * (np.sqrt(1 + 24) - 1) / 2)
