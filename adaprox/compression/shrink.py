"""The same function on smaller arrays."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from adaprox.compression.encode import named_leaves
from adaprox.compression.kept_units import Kept, checked, cut_of, live_units, within
from adaprox.compression.same_outputs import has_values, require_same_outputs
from adaprox.compression.shortened_codes import in_live_groups, shortened_codes
from adaprox.compression.small_apply import SmallApply
from adaprox.compression.weight_samples import with_sample
from adaprox.core.masks import leaf_name
from adaprox.core.precision import PyTree
from adaprox.core.sharding import evenly
from adaprox.formats.quantized_array import decode, is_quantized
from adaprox.tracing.traced_model import (
    Skeleton,
    TracedModel,
    Variables,
    arrays_of,
    is_array,
    trace_model,
)
from adaprox.tracing.units.cut import Cut
from adaprox.tracing.units.tied_model import TiedModel, tie_model
from adaprox.tracing.units.ties import Axis


def shrink(
    apply: Callable[..., Any], params: PyTree, *inputs: Any, kept: Kept | None = None
) -> tuple[SmallApply, PyTree]:
    """The model without its dead units: those for which all the weights that read them are 0.

    `small_apply(small_params, *inputs)` gives the outputs of `apply(params, *inputs)`, to
    rounding, for inputs of any shape that `apply` takes. It can be jitted and differentiated. Units
    that cannot be cut exactly stay, and `adaprox.layout` says why. If none go, there is a warning.

    If `params` and `inputs` have values, it runs both models on them, and raises an error if their
    outputs differ by more than rounding.

    `small_apply` traces `apply` at the whole shapes, and runs that program on the shorter axes. So
    constants such as attention's `1/√size` stay as they were. It takes keyword arguments, and
    raises an error if other inputs make the model mix units that were cut. Each class keeps at
    least one unit.

    Running statistics in `params` or in an NNX model are cut with it, and those that `apply` closes
    over are cut inside `small_apply`. Those passed in a container may come whole or small, and come
    out small. So does a key-value cache that is an argument, is written into, and is returned.

    Under `"LEAF:AXIS"`, `small_apply.kept` has a bool for each place along that axis of the whole
    leaf, shaped to broadcast against it. `"adaprox.kept"` holds its format, which is 1. If the
    model has values for its units outside `params`, `"adaprox.samples"` holds a few of the small
    weights, by which a loaded model refuses those of another run.

    Args:
        apply: the model, as in `adaprox.layout`. If it is an earlier `small_apply`, the new `kept`
            is that of both cuts, and so loads against the original model.
        params: its weights, or an NNX or Equinox model. Encoded leaves stay so, and
            `small_apply` decodes them.
        *inputs: what it is applied to. Shapes will do, and nothing is then run.
        kept: the `small_apply.kept` of an earlier call, a flat dict of NumPy arrays. Those units
            are then kept whatever `params` holds, and it may hold shapes alone. This is how a
            stored model is loaded.

    Returns:
        `small_apply`, and `small_params`: the tree of `params` with smaller arrays.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> def apply(params, x):
        ...     return jnp.tanh(x @ params["up"]) @ params["down"]
        >>> params = {"up": jnp.ones((2, 3)), "down": jnp.array([[1.0], [0.0], [2.0]])}
        >>> small_apply, small_params = adaprox.shrink(apply, params, jnp.ones((1, 2)))
        >>> small_params["up"].shape, small_apply(small_params, jnp.ones((5, 2))).shape
        ((2, 2), (5, 1))
    """
    if not arrays_of(inputs):
        raise ValueError("shrink needs the model's inputs: call shrink(apply, params, *inputs)")
    variables = Variables.of(params)
    if not isinstance(apply, SmallApply):
        small_apply, small = _shrunk(apply, variables, inputs, kept)
        return small_apply, small.merged()
    again, small = _shrunk(apply, variables, inputs, within(apply.kept, kept))
    if kept is None:
        again = apply.narrowed(again, decode(small), inputs)
    return again, small.merged()


def _shrunk(
    apply: Callable[..., Any], given: Variables, inputs: tuple[Any, ...], kept: Kept | None
) -> tuple[SmallApply, Variables]:
    encoded = {name: x for name, x in named_leaves(given.params) if is_quantized(x)}
    if not has_values(encoded):
        raise TypeError(
            "shrink cuts an encoded leaf by its codes: to load a model, give it the floats' shapes"
        )
    arguments = decode(given), inputs
    model = trace_model(apply, *arguments)
    tied = tie_model(model)
    if kept is None:
        _require_values(model.leaves)
        flags = live_units(model, tied, {name: in_live_groups(x) for name, x in encoded.items()})
    else:
        flags = checked(kept, model, tied)
    cut = cut_of(flags, model, tied)

    shapes, small = {}, []
    named = [(path, x) for path, x in jax.tree.leaves_with_path(arguments) if is_array(x)]
    for (path, x), array in zip(named, tied.inputs, strict=True):
        if cut.shortens(array.axes):
            shapes[leaf_name(path)] = cut.shape(array.axes), x.shape
        small.append(_shortened(cut, x, array.axes))
    if not shapes:
        warnings.warn(f"shrink found nothing to remove: {_why_nothing(tied)}", stacklevel=3)
    variables, _ = Skeleton.of(arguments).filled(small)
    if _cuts_what_is_not_stored(cut, model, tied) and has_values(variables.params):
        flags = with_sample(flags, variables.params)
    small_apply = SmallApply(apply, flags, shapes, is_loaded=kept is not None)
    if shapes and has_values(arguments):
        whole = arguments if kept is None else _with_unread_units(cut, tied, arguments)
        require_same_outputs(
            apply,
            whole,
            lambda: small_apply.flat_outputs(variables, inputs),
            "shrink cannot cut",
            "the small model",
            lambda i, x: cut.shorten(x, tied.program.outputs[i].axes),
        )
    return small_apply, _with_codes(cut, tied, given, variables)


def _with_codes(cut: Cut, tied: TiedModel, whole: Variables, small: Variables) -> Variables:
    """A leaf that came encoded stays so."""

    def leaf(path: jax.tree_util.KeyPath, given: Any, floats: Any) -> Any:
        if not is_quantized(given):
            return floats
        shorten = functools.partial(cut.shorten, axes=tied.roots[leaf_name(path)])
        return shortened_codes(leaf_name(path), given, shorten)

    params = jax.tree.map_with_path(leaf, whole.params, small.params, is_leaf=is_quantized)
    return small._replace(params=params)


def _cuts_what_is_not_stored(cut: Cut, model: TracedModel, tied: TiedModel) -> bool:
    """If it does not, any weights of the small shapes run rightly, whichever units they were."""
    inputs = tied.inputs[len(model.leaves) + len(model.state) :]
    return cut.shortens([*tied.ties.constants, *(axis for x in inputs for axis in x.axes)])


def _with_unread_units(cut: Cut, tied: TiedModel, arguments: PyTree) -> PyTree:
    """With zeros for the weights that read the units that go."""
    arrays = arrays_of(arguments)
    for leaf, along in tied.ties.readers:
        if cut.shortens([(axes := tied.inputs[leaf].axes)[along]]):
            arrays[leaf] = arrays[leaf] * cut.flags(axes, along)
    return Skeleton.of(arguments).filled(arrays)


def _shortened(cut: Cut, x: Any, axes: tuple[Axis, ...]) -> Any:
    """It lies on the devices that `x` does, and is split as `x` is as far as its units allow."""
    if not (cut.shortens(axes) and isinstance(x, jax.Array)) or isinstance(x, jax.core.Tracer):
        return cut.shorten(x, axes)
    small = cut.shorten(np.asarray(x), axes)
    sharding = evenly(evenly(x.sharding, cut.shares(axes)), small.shape)
    return jax.device_put(small, sharding if x.committed else None)


def _require_values(leaves: list[tuple[str, Any]]) -> None:
    for name, x in leaves:
        if not has_values(x):
            raise TypeError(
                f"shrink looks for zeros, but the leaf {name!r} has no values: call it on the "
                "trained weights, outside jit, or give kept="
            )


def _why_nothing(tied: TiedModel) -> str:
    if not any(each.found.can_be_cut for each in tied.classes):
        return "no units of this model can be cut. Print its adaprox.layout to see why"
    return (
        "a unit goes when all the weights that read it are 0, and a stack's layers keep equally "
        "many. Train with adaprox.top_units. Averaged (EMA) weights only come near 0, so first "
        "project them with adaprox.prox(averaged, 1.0, constraint=...)"
    )
