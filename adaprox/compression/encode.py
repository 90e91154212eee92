"""From weights that lie in a format to their codes and scales."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from adaprox.core.masks import by_name, leaf_name, the_leaf
from adaprox.core.precision import PyTree, working_dtype
from adaprox.core.trained_leaves import nodes_of
from adaprox.formats.format import Format, Scales
from adaprox.formats.groups import Groups
from adaprox.formats.quantized_array import QuantizedArray, decode, is_quantized, with_scales
from adaprox.geometry.combined_terms import constraints_in
from adaprox.geometry.proximal_step import WarmStarts
from adaprox.geometry.sets.quantized import Quantized
from adaprox.geometry.terms import Constraints
from adaprox.tracing.traced_model import Variables, is_array

WEIGHTS_AT_ONCE = 2**20  # in a search for their scales, which holds many options for each group


def encode(params: PyTree, constraint: Constraints, state: Any = None) -> PyTree:
    """The tree with a `QuantizedArray` in the place of each quantised leaf.

    It rounds nothing, and refuses weights that are not in the set. Call it outside `jit`.

    Args:
        params: the weights, or an NNX or Equinox model.
        constraint: the `quantized` that they lie in, or a tuple of sets with one or more of those.
        state: the optimiser's, which holds the scales of the last step. Without it they are worked
            out from the weights, which must then be exact. In half precision they seldom are.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> q4_0 = adaprox.quantized(format="q4_0")
        >>> opt, w = adaprox.adam(0.1, constraint=q4_0), jnp.ones((32, 2))
        >>> updates, state = opt.update(w, opt.init(w), w)
        >>> adaprox.encode(optax.apply_updates(w, updates), q4_0, state).blocks().shape
        (2, 18)
    """
    variables = Variables.of(params)
    forms = quantized_leaves(variables.params, constraint)
    if not forms:
        raise ValueError('encode needs a set such as adaprox.quantized(format="q4_0")')
    kept = _kept_scales(state)

    def leaf(path: KeyPath, x: Any) -> Any:
        if (name := leaf_name(path)) not in forms or is_quantized(x):
            return x
        if (found := encoded_leaf(x, *forms[name], kept.get(name))) is None:
            advice = "the state of its last step" if name in kept else "its optimiser's state"
            raise ValueError(
                f"{the_leaf(path, x.shape)} is not in the set {forms[name][0].name}, and encode "
                f"rounds nothing. Give {advice}, or use compress(..., encode=True), or first "
                "project it in float32 with adaprox.prox(params, 1.0, constraint=...), as averaged "
                "(EMA) weights need"
            )
        return found

    encoded = jax.tree.map_with_path(leaf, variables.params, is_leaf=is_quantized)
    return variables._replace(params=encoded).merged()


def named_leaves(tree: PyTree) -> list[tuple[str, Any]]:
    """Its arrays by their paths, with each `QuantizedArray` as one."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf=is_quantized)
    return [(leaf_name(path), x) for path, x in leaves if is_quantized(x) or is_array(x)]


def float_shapes(tree: PyTree) -> PyTree:
    """The shapes that its arrays have as floats, and None for its other leaves."""

    def shape_of(x: Any) -> Any:
        return jax.ShapeDtypeStruct(x.shape, x.dtype) if is_quantized(x) or is_array(x) else None

    return jax.tree.map(shape_of, tree, is_leaf=is_quantized)


def quantized_leaves(params: PyTree, constraint: Constraints) -> dict[str, tuple[Format, Groups]]:
    shapes = float_shapes(params)
    return {
        leaf_name(path): (each.format.for_dtype(x.dtype), each.groups_in(x.shape, path))
        for each in constraints_in(constraint)
        if isinstance(each, Quantized)
        for path, x in jax.tree.leaves_with_path(each.select(shapes, shapes))
        if x.size
    }


def encoded_leaf(
    x: Any,
    format: Format,
    groups: Groups,
    kept: list[jax.Array] | None = None,
    counts: np.ndarray | bool = True,
) -> QuantizedArray | None:
    """None if the weights that `count` are not on its levels."""
    if isinstance(x, jax.core.Tracer):
        raise TypeError("encode checks the weights' values: call it outside jit")
    weights = np.asarray(x).astype(working_dtype(x))
    if not np.isfinite(weights).all():
        return None
    if kept is None:
        scales, slack = _recovered(weights, format, groups), 0.0
    else:
        forms, structure = jax.tree.flatten(groups.scales_like(format, weights))
        if [(s.shape, s.dtype) for s in kept] != [(s.shape, s.dtype) for s in forms]:
            return None
        # `optax.apply_updates` can miss a level by a rounding of the update.
        scales = jax.tree.unflatten(structure, kept)
        slack = 4 * float(jnp.finfo(weights.dtype).eps) * abs(weights).max()
        slack += float(jnp.finfo(x.dtype).eps) * abs(weights)
    found = with_scales(jnp.asarray(x, weights.dtype), scales, format, groups, np.dtype(x.dtype))
    gaps = abs(np.asarray(decode(found)).astype(weights.dtype) - weights)
    return found if np.all(gaps <= slack, where=counts) else None


def _kept_scales(state: Any) -> dict[str, list[jax.Array]]:
    kept: dict[str, list[jax.Array]] = {}
    for node in nodes_of(state, WarmStarts):
        for tree in (tree for trees in node.of_sets if trees for tree in trees):
            for name, x in by_name(tree).items():
                kept.setdefault(name, []).append(x)
    return kept


def _recovered(weights: np.ndarray, format: Format, groups: Groups) -> Scales:
    columns, step = groups.as_columns(weights), max(WEIGHTS_AT_ONCE // groups.size, 1)
    parts = [format.recover(columns[:, i : i + step]) for i in range(0, columns.shape[1], step)]
    return jax.tree.map(lambda *x: jnp.asarray(groups.from_columns(np.concatenate(x, 1))), *parts)
