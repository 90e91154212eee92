"""Independent answers: CVXPY on each step's argmin, and a plain loop to compare it with."""

from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
import optax

import adaprox

SHAPE = (3, 2)


class Case(NamedTuple):
    ours: object
    theirs: object  # a function of a CVXPY matrix of SHAPE


def _rows(x, norm):
    return cp.hstack([cp.norm(x[i], norm) for i in range(SHAPE[0])])


PENALTIES = {
    "none": Case(None, lambda x: 0),
    "l1": Case(adaprox.l1(0.3), lambda x: 0.3 * cp.sum(cp.abs(x))),
    "l2_squared": Case(adaprox.l2_squared(0.7), lambda x: 0.35 * cp.sum_squares(x)),
    "elastic_net": Case(
        adaprox.elastic_net(0.3, 0.7), lambda x: 0.3 * cp.sum(cp.abs(x)) + 0.35 * cp.sum_squares(x)
    ),
    "l2": Case(adaprox.l2(0.6), lambda x: 0.6 * cp.norm(x, "fro")),
    "linf": Case(adaprox.linf(0.9), lambda x: 0.9 * cp.max(cp.abs(x))),
    "group_l2": Case(adaprox.group_l2(0.5), lambda x: 0.5 * cp.sum(_rows(x, 2))),
    "l1, group_l2": Case(
        (adaprox.l1(0.1), adaprox.group_l2(0.3)),
        lambda x: 0.1 * cp.sum(cp.abs(x)) + 0.3 * cp.sum(_rows(x, 2)),
    ),
    "group_linf": Case(adaprox.group_linf(0.6), lambda x: 0.6 * cp.sum(_rows(x, "inf"))),
}
SETS = {
    "none": Case(None, lambda x: []),
    "box": Case(adaprox.box(-0.2, 0.5), lambda x: [x >= -0.2, x <= 0.5]),
    "l2_ball": Case(adaprox.l2_ball(0.8), lambda x: [cp.norm(x, "fro") <= 0.8]),
    "l1_ball": Case(adaprox.l1_ball(1.1), lambda x: [cp.sum(cp.abs(x)) <= 1.1]),
    "simplex": Case(adaprox.simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
    "row_l2_ball": Case(adaprox.l2_ball(0.4, axis=-1), lambda x: [_rows(x, 2) <= 0.4]),
    "row_l1_ball": Case(adaprox.l1_ball(0.5, axis=-1), lambda x: [_rows(x, 1) <= 0.5]),
    "row_simplex": Case(adaprox.simplex(axis=-1), lambda x: [x >= 0, cp.sum(x, axis=1) == 1]),
}
RULES = ("mirror_descent", "dual_averaging", "ftrl_proximal")

# What Clarabel reaches on these cones with its default tolerances.
CVXPY_TOLERANCE = 2e-4


def argmin(linear, metric, penalty, constraints, weight=1.0):
    """`argmin ⟨linear, x⟩ + weight·penalty(x) + ½⟨x, metric x⟩`, for a flat metric matrix."""
    x = cp.Variable(SHAPE)
    flat = cp.vec(x, order="C")
    objective = linear @ flat + cp.quad_form(flat, cp.psd_wrap(metric)) / 2 + weight * penalty(x)
    cp.Problem(cp.Minimize(objective), constraints(x)).solve(
        cp.CLARABEL, tol_gap_rel=1e-9, tol_gap_abs=1e-9
    )
    return x.value


def rule_answers(rule, metric_after, iterates, gradients, rates, penalty, constraints, once=False):
    """What each step should have given, from the iterates that came before it."""
    flat, xs = gradients.reshape(len(gradients), -1), iterates.reshape(len(iterates), -1)
    metrics = [0, *(metric_after(flat[: t + 1]) for t in range(len(flat)))]
    for t, rate in enumerate(rates):
        metric, total = metrics[t + 1], rates[: t + 1] @ flat[: t + 1]
        weight = rates[: t + 1].mean() if once else rates[: t + 1].sum()
        if rule == "mirror_descent":
            linear, weight = rate * flat[t] - metric @ xs[t], rate
        elif rule == "dual_averaging":
            linear = total - metric @ xs[0]
        else:
            linear = total - sum((metrics[s + 1] - metrics[s]) @ xs[s] for s in range(t + 1))
        yield argmin(linear, metric, penalty, constraints, weight)


def run(optimizer, start, gradients):
    """All the iterates, `start` included, and the last state."""

    def step(carry, gradient):
        params, state = carry
        updates, state = optimizer.update(gradient, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    start = jax.tree.map(jax.numpy.asarray, start)
    (_, state), path = jax.lax.scan(step, (start, optimizer.init(start)), gradients)
    return jax.tree.map(lambda x, xs: np.concatenate([np.asarray(x)[None], xs]), start, path), state


def array_bytes(state):
    """Without its counters."""
    return sum(x.nbytes for x in jax.tree.leaves(state) if x.ndim)
