"""Runs a model's own code on the parameters that `shrink` has cut."""

import sys
from collections.abc import Callable
from typing import Any

import jax

from adaprox.compression.kept_units import Kept, composed, cut_of
from adaprox.compression.same_outputs import has_values
from adaprox.compression.weight_samples import SAMPLES_KEY, require_sampled, with_sample
from adaprox.core.masks import leaf_name
from adaprox.core.precision import PyTree
from adaprox.formats.quantized_array import decode
from adaprox.tracing.traced_model import Skeleton, Variables, arrays_of, is_array, trace_model
from adaprox.tracing.units.shortened import evaluate
from adaprox.tracing.units.tied_model import tie_model

Shape = tuple[int, ...]


class SmallApply:
    """`apply`, for the small parameters. It is traced and compiled once for each shape of input."""

    def __init__(
        self,
        apply: Callable[..., Any],
        kept: Kept,
        shapes: dict[str, tuple[Shape, Shape]],
        is_loaded: bool,
    ) -> None:
        """`shapes` has the small and the whole shape of each argument that was cut, by its path."""
        self.kept, self._apply, self._shapes = kept, apply, shapes
        self._compiled = jax.jit(self._run)
        self._is_unchecked = is_loaded

    def __call__(self, params: PyTree, *inputs: Any, **options: Any) -> Any:
        arguments = Variables.of(params), (*inputs, options)
        arrays, skeleton = self._compiled(arrays_of(arguments), Skeleton.of(arguments))
        if self._is_unchecked and has_values(arguments[0].params):
            require_sampled(self.kept, decode(arguments[0].params))
            self._is_unchecked = False  # training may take them anywhere from here
        result, changed = skeleton.filled(arrays)
        if changed:
            sys.modules["flax.nnx"].update(params, changed)
        return result

    def narrowed(
        self, again: "SmallApply", variables: Variables, inputs: tuple[Any, ...]
    ) -> "SmallApply":
        """The original model under both cuts, if `again` has cut this one down to `variables`."""
        kept, shapes = composed(self.kept, again.kept), dict(self._shapes)
        for name, (small, before) in again._shapes.items():
            shapes[name] = small, _lengthened(before, *self._shapes.get(name, (before, before)))
        if SAMPLES_KEY in self.kept.keys() | again.kept.keys():
            kept = with_sample(kept, variables.params)
        both = SmallApply(self._apply, kept, shapes, is_loaded=False)
        arguments = variables, (*inputs, dict[str, Any]())
        try:
            both._compiled.eval_shape(arrays_of(arguments), Skeleton.of(arguments))
        except ValueError:  # the width of a last head is a class of units in the small model alone
            return again
        return both

    def flat_outputs(self, variables: Variables, inputs: tuple[Any, ...]) -> list[Any]:
        """The arrays of its result and of an NNX model's new state, which is not written back."""
        arguments = variables, (*inputs, dict[str, Any]())
        return self._compiled(arrays_of(arguments), Skeleton.of(arguments))[0]

    def _run(self, arrays: list[jax.Array], skeleton: Skeleton) -> tuple[list[Any], Skeleton]:
        def apply(params: PyTree, *inputs: Any) -> Any:
            return self._apply(params, *inputs[:-1], **inputs[-1])

        variables, inputs = skeleton.filled(arrays)
        floats = decode(variables), inputs
        model = trace_model(apply, *jax.tree.map_with_path(self._whole, floats))
        tied = tie_model(model)
        cut = cut_of(self.kept, model, tied)
        return evaluate(cut, tied.program, arrays_of(floats)), model.result

    def _whole(self, path: jax.tree_util.KeyPath, x: Any) -> Any:
        """State or a cache that is an input may be whole or small. Parameters must be small."""
        if not is_array(x):
            return x
        small, whole = self._shapes.get(leaf_name(path), (x.shape, x.shape))
        if path[0].idx == 1:  # its other axes, such as a cache's length, may have changed
            whole = _lengthened(x.shape, small, whole)
        elif x.shape != small:
            raise ValueError(
                f"the shrunk model takes the small parameters, in which the leaf "
                f"{leaf_name(path[2:])!r} has the shape {small}; got {x.shape}"
            )
        if whole == x.shape:
            return x
        return jax.ShapeDtypeStruct(whole, x.dtype, sharding=jax.typeof(x).sharding)


def _lengthened(shape: Shape, small: Shape, whole: Shape) -> Shape:
    lengths = zip(shape, small, whole, strict=False)
    return *(old if n == new else n for n, new, old in lengths), *shape[len(small) :]
