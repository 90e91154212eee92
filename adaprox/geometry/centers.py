"""Terms of `x − center`: their step is the centre, plus the plain step from `v − center`."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from adaprox.core.masks import map_selected, the_leaf, to_leaves
from adaprox.core.precision import PyTree, divide
from adaprox.core.trained_leaves import is_none
from adaprox.geometry.terms import Term

AnyTerm = TypeVar("AnyTerm", bound=Term)


def is_centered(term: Term) -> bool:
    return term._center is not None


def needs_start(term: Term | None) -> bool:
    return term is not None and isinstance(term._center, str)


def started_at(term: AnyTerm, start: PyTree) -> AnyTerm:
    """`term`, knowing the weights that were given to `init`."""
    clone = copy.copy(term)
    clone._start = start
    return clone


def centered_on(term: AnyTerm, center: PyTree) -> AnyTerm:
    clone = copy.copy(term)
    clone._center = center
    return clone


def share_center(first: Term, second: Term) -> bool:
    ours, theirs = (jax.tree.leaves_with_path(t._center) for t in (first, second))
    return [path for path, _ in ours] == [path for path, _ in theirs] and all(
        a is b or (isinstance(a, str | float | int) and isinstance(b, str | float | int) and a == b)
        for (_, a), (_, b) in zip(ours, theirs, strict=True)
    )


def center_of(term: Term, like: PyTree, masked: bool = True) -> PyTree:
    """The centre of each leaf of `like` that the term selects, or of every leaf."""
    if needs_start(term) and term._start is None:
        raise ValueError(
            f'{term.name} has center="init", which only an optimiser knows; give the tree itself'
        )
    center = term._start if needs_start(term) else term._center
    selected = term.select(like, like) if masked else like
    return fitted_center(center, selected, like, f"the center of {term.name}")


def fitted_center(center: PyTree, selected: PyTree, like: PyTree, what: str) -> PyTree:
    """A prefix of `like`, as an array for each of the `selected` leaves. None stands for 0."""

    def fit(path: KeyPath, x: jax.Array, given: Any) -> jax.Array:
        given = 0 if given is None else given
        if jnp.shape(given) not in ((), x.shape):
            raise ValueError(
                f"{what} has the shape {jnp.shape(given)} for {the_leaf(path, x.shape)}"
            )
        return jnp.asarray(given, jnp.result_type(x))

    return map_selected(fit, selected, to_leaves(center, like, what, is_none))


def offsets(term: Term, point: PyTree) -> PyTree:
    """`point − center`, on the leaves that the term selects."""
    selected = term.select(point, point)
    if not is_centered(term):
        return selected
    return jax.tree.map(jnp.subtract, selected, center_of(term, point))


def about_center(term: Term, step: Callable[[PyTree], PyTree], point: PyTree) -> PyTree:
    """The selected leaves after `step`, which sees real offsets from the centre."""
    before = offsets(term, point)
    if not any(map(jnp.iscomplexobj, jax.tree.leaves(before))):
        after = step(before)
    elif term.acts_on_modulus:
        moduli = jax.tree.map(lambda v: abs(v) if jnp.iscomplexobj(v) else v, before)
        after = jax.tree.map(_with_phase, before, moduli, step(moduli))
    else:
        raise TypeError(f"{term.name} has no meaning for complex weights; use mask=")
    if not is_centered(term):
        return after
    return jax.tree.map(_placed, term.select(point, point), center_of(term, point), before, after)


def _with_phase(v: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
    return v * divide(after, before).astype(v.dtype) if jnp.iscomplexobj(v) else after


@jax.jit
def _placed(v: jax.Array, center: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
    """`center + after`, rounded towards the centre, so that a point in a ball stays in it."""
    x = center + after
    if not jnp.iscomplexobj(x):
        # The barrier stops XLA from cancelling a constant centre.
        rough, c = jax.lax.optimization_barrier(jax.lax.stop_gradient((x, center)))
        x += jnp.where(abs(rough - c) > abs(after), jnp.nextafter(rough, c) - rough, 0)
    return jnp.where((after == before) & (after != 0), v, x)
