"""Checks a user's own piece: its mathematics, and then the contract in a chain around it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adaprox.core.precision import PyTree
from adaprox.extend.optax_contract import CLAUSES, OptimizerRun, is_finite, require, require_close
from adaprox.geometry.prox import prox
from adaprox.geometry.proximal_step import project, proximal_step
from adaprox.geometry.terms import Constraint, Penalty
from adaprox.geometry.to_updates import to_updates
from adaprox.metrics.accumulator import Accumulator
from adaprox.metrics.diagonal import accumulate_squared_gradients
from adaprox.rules.precondition import precondition
from adaprox.rules.rule import Rule

STEPS = 4


def check(
    piece: Accumulator[Any] | Rule | Penalty | Constraint | optax.GradientTransformation,
    params: PyTree = None,
    **extra: Any,
) -> None:
    """Raise an `AssertionError` that names the first part of the contract that `piece` breaks.

    A penalty's or a set's step must be the minimiser in the metric that it is given, and a metric
    must solve what it applies. The piece then takes a few steps in a chain: under `jit`, `vmap`
    and `scan`, inside Optax's wrappers, beside frozen leaves, and on gradients of many sizes.

    Args:
        piece: a metric, a rule, a whole optimiser, or a term with no mask and no schedule.
        params: small float32 weights to try it on. By default, a matrix and a vector.
        **extra: keyword arguments that `update` needs.

    Examples:
        >>> import adaprox, jax
        >>> class Shrinks(adaprox.Penalty):
        ...     def prox(self, point, metric, strength):
        ...         return jax.tree.map(lambda v, s: v / (1 + s), point, strength)
        >>> adaprox.extend.check(Shrinks(1.0))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        AssertionError: Shrinks fails "is the minimiser in its metric": ...
    """
    rng = np.random.default_rng(0)
    default = {"kernel": rng.normal(size=(4, 4)) / 4, "bias": rng.normal(size=4) / 4}
    start = jax.tree.map(lambda x: np.asarray(x, np.float32), default if params is None else params)
    gradients = [_drawn(start, lambda shape: rng.uniform(-1, 1, shape)) for _ in range(STEPS)]
    name = type(piece).__name__
    if isinstance(piece, Penalty | Constraint):
        with _naming(name, is_the_minimiser_in_its_metric):
            is_the_minimiser_in_its_metric(piece, start, rng)
    if isinstance(piece, Accumulator):
        with _naming(name, solves_what_it_applies):
            solves_what_it_applies(piece, start, gradients, extra)
    run = OptimizerRun(_chain_around(piece), start, gradients, extra)
    for clause in CLAUSES:
        with _naming(name, clause):
            clause(run)


def is_the_minimiser_in_its_metric(
    term: Penalty | Constraint, like: PyTree, rng: np.random.Generator
) -> None:
    """A minimiser is a fixed point of a short enough Euclidean proximal gradient step."""
    argument: dict[str, Any] = {"penalty" if isinstance(term, Penalty) else "constraint": term}
    step, largest = jax.jit(lambda point, metric: prox(point, metric, **argument)), 4.0
    uniform = _drawn(like, lambda shape: np.full(shape, largest))
    for size in 0.1, 0.3, 1, 3:
        point = optax.tree.scale(size, _drawn(like, rng.standard_normal))
        metric = _drawn(like, lambda shape: largest ** rng.uniform(-1, 1, shape))
        found = step(point, metric)
        nudged = jax.tree.map(lambda x, v, h: x - h * (x - v) / largest, found, point, metric)
        require_close(step(nudged, uniform), found, "a better point lies beside its answer")
        with_zeros = jax.tree.map(lambda h: np.where(h < 1, np.float32(0), h), metric)
        require(is_finite(step(point, with_zeros)), "where the metric is 0, it is not finite")


def solves_what_it_applies(
    accumulator: Accumulator[Any], start: PyTree, gradients: list[PyTree], extra: dict[str, Any]
) -> None:
    x = jax.tree.map(jnp.asarray, start)
    state = accumulator.init(x)
    for each in gradients:
        state = accumulator.accumulate(state, jax.tree.map(jnp.asarray, each), **extra)
    metric = accumulator.metric(state, x)
    shifted = metric.shift(1.0)
    require(optax.tree.vdot(x, metric.apply(x)) > 0, "it is not positive")
    require_close(shifted.apply(x), optax.tree.add(metric.apply(x), x), "shift(1) is not H + I")
    require_close(shifted.solve(shifted.apply(x)), x, "solve does not undo apply")


def _chain_around(piece: object) -> optax.GradientTransformationExtraArgs:
    if isinstance(piece, optax.GradientTransformation):
        return optax.with_extra_args_support(piece)
    if not isinstance(piece, Accumulator | Rule | Penalty | Constraint):
        raise TypeError(
            "check takes an Accumulator, a Rule, a Penalty, a Constraint or an optimiser, "
            f"got {piece!r}"
        )
    return optax.chain(
        piece.piece() if isinstance(piece, Accumulator) else accumulate_squared_gradients(),
        piece.piece() if isinstance(piece, Rule) else precondition(0.1),
        proximal_step(piece if isinstance(piece, Penalty) else None),
        project(piece if isinstance(piece, Constraint) else None),
        to_updates(),
    )


def _drawn(like: PyTree, draw: Callable[[Any], Any]) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(draw(x.shape), np.float32), like)


@contextmanager
def _naming(piece: str, clause: Callable[..., None]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        words = clause.__name__.replace("_", " ")
        raise AssertionError(f'{piece} fails "{words}": {error}') from error
