"""Finds what each leaf of a model is for, from how the traced model uses it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from adaprox.core.layout import Layout, LeafLayout
from adaprox.core.masks import Mask, by_name, flags_of
from adaprox.core.npz_arrays import is_key
from adaprox.core.precision import PyTree
from adaprox.tracing.dataflow import Dataflow, Origin, mixed
from adaprox.tracing.leaf_uses import LeafUse
from adaprox.tracing.leaf_views import LeafView
from adaprox.tracing.traced_model import Variables, arrays_of, trace_model
from adaprox.tracing.units.tied_model import TiedModel, tie_model


def layout(apply: Callable[..., Any], params: PyTree, *inputs: Any, exclude: Mask = None) -> Layout:
    """What each leaf of `params` is for, found by tracing `apply(params, *inputs)`.

    A *kernel* is multiplied with, or convolved with, something that depends on the inputs. A
    *table* has its rows looked up. A matrix that only an operation such as Pallas code reads is
    *unknown*, and sets refuse it. Any other leaf that the model reads is a *vector*. No leaf's name
    is looked at and nothing is computed, so `jax.ShapeDtypeStruct` will do for any array.

    The layout also finds the classes of *units*, such as a layer's channels or heads, and says why
    any of them cannot be cut.

    Args:
        apply: the model, or its loss. For an NNX or Equinox model, `lambda model, x: model(x)`.
        params: the tree that the optimiser trains, or an NNX or Equinox model.
        *inputs: what the model is applied to.
        exclude: a mask of leaves to give no role, so that whatever takes the layout skips them.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> params = {"words": jnp.ones((50, 8)), "w": jnp.ones((2, 8)), "b": jnp.ones(2)}
        >>> def apply(params, ids):
        ...     return params["words"][ids] @ params["w"].T + params["b"]
        >>> adaprox.layout(apply, params, jnp.array([3, 7]))
        leaf   shape  role          inputs  outputs  stack  runs
        b      2      vector
        w      2×8    kernel, head  1       0               1
        words  50×8   table         0       1
        <BLANKLINE>
        units  made by  read by  left whole, as it
        2      w                 reaches the model's outputs
    """
    if all(map(is_key, arrays_of(inputs))):
        raise ValueError(
            "layout needs the model's inputs as arrays, to see what is multiplied with them: "
            "call layout(apply, params, *inputs)"
        )
    model = trace_model(apply, Variables.of(params), inputs)
    leaves = model.leaves
    if not leaves or len(dict(leaves)) < len(leaves):
        raise ValueError("layout needs a tree of arrays, no two of which have the same path")

    flow = Dataflow()
    origins = [
        *(_origin_of_leaf(i, x.shape) for i, (_, x) in enumerate(leaves)),
        *(Origin() for _ in model.state),
        *(Origin(is_activation=not is_key(x)) for _, x in model.inputs),
    ]
    ends = flow.follow(model.program, origins)
    read, heads = mixed(ends).leaves | flow.escaped, mixed(ends[: model.own_outputs]).last_kernels
    excluded = {} if exclude is None else by_name(flags_of(exclude, model.params, "exclude"))

    def entry(i: int, name: str, shape: tuple[int, ...]) -> LeafLayout:
        if excluded.get(name):
            return LeafLayout("excluded", shape)
        uses = [use for use in flow.uses if use.leaf == i]
        if not uses and i in flow.unknown:
            return LeafLayout("unknown", shape, read_by=flow.unknown[i])
        if not read >> i & 1:
            return LeafLayout("unused", shape)
        if not uses:
            stack = tuple(axis for axis in range(len(shape)) if (i, axis) in flow.scanned)
            return LeafLayout("vector", shape, stack=stack)
        found = _agreed(name, shape, uses)
        return replace(found, is_head=found.role == "kernel" and bool(heads >> i & 1))

    entries = {name: entry(i, name, x.shape) for i, (name, x) in enumerate(leaves) if not is_key(x)}
    tied = tie_model(model, [name for name, is_excluded in excluded.items() if is_excluded])
    units = tuple(each.found for each in tied.classes)
    return Layout(_with_experts(entries, tied), jax.tree.structure(model.params), units)


def _with_experts(leaves: dict[str, LeafLayout], tied: TiedModel) -> dict[str, LeafLayout]:
    """Experts that read one array lead a kernel's outputs, and a router or a later kernel has them.

    So may attention's heads, but within each of those, activations are multiplied together.
    """
    kernels = {name: leaf for name, leaf in leaves.items() if leaf.role == "kernel"}
    counts = Counter(root for name in kernels for root in set(tied.roots[name]))
    experts = {root for root, n in counts.items() if n > 1} - tied.ties.roots(tied.ties.heads)
    for name, leaf in kernels.items():
        first, others = leaf.outputs[:1], leaf.outputs[1:]
        if others and first < leaf.inputs and tied.roots[name][first[0]] in experts:
            kernels[name] = replace(leaf, outputs=others, stack=tuple(sorted(leaf.stack + first)))
    return leaves | kernels


def _origin_of_leaf(leaf: int, shape: tuple[int, ...]) -> Origin:
    has_axes = shape and 0 not in shape
    return Origin(leaves=1 << leaf).with_views([LeafView.whole(leaf, shape)] if has_axes else [])


def _agreed(name: str, shape: tuple[int, ...], uses: list[LeafUse]) -> LeafLayout:
    """A table stays one if it is multiplied too, unless what is looked up is itself a kernel."""
    tables = [use for use in uses if use.role == "table"]
    if tables and not any(use.is_looked_up for use in uses):
        return _as_layout(shape, min(tables))
    first, *others = (_as_layout(shape, use) for use in sorted(uses) if use.role == "kernel")
    fault = None
    if shared := set(first.inputs) & set(first.outputs):
        fault = f"its axis {min(shared)} holds both inputs and outputs"
    elif other := next((x for x in others if _long_axes(x) != _long_axes(first)), None):
        ways = (f"with the inputs {x.inputs} and the outputs {x.outputs}" for x in (first, other))
        fault = "once " + " and once ".join(ways)
    if fault:
        raise ValueError(
            f"the leaf {name!r} of shape {shape} is used as a kernel in two ways that disagree: "
            f"{fault}. Leave it out with layout(..., exclude=); or, if `apply` takes a gradient, "
            "trace the forward pass alone"
        )
    return first


def _as_layout(shape: tuple[int, ...], use: LeafUse) -> LeafLayout:
    others = [axis for axis in range(len(shape)) if axis not in (*use.inputs, *use.outputs)]
    return LeafLayout(use.role, shape, use.inputs, use.outputs, tuple(others), use.run_axis)


def _long_axes(leaf: LeafLayout) -> list[list[int]]:
    """An axis of length 1 fits any role."""
    return [[a for a in axes if leaf.shape[a] > 1] for axes in (leaf.inputs, leaf.outputs)]
