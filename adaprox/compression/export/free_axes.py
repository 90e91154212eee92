"""Traces a model with some of its inputs' lengths left open."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from adaprox.core.precision import PyTree
from adaprox.tracing.traced_model import Skeleton, Variables, arrays_of, only_arrays, trace_model
from adaprox.tracing.walker import Program


class Traced(NamedTuple):
    program: Program  # from the arrays of the variables and of the inputs, to those of the result
    specs: list[jax.ShapeDtypeStruct]  # of the inputs
    examples: list[list[np.ndarray]]  # the inputs that were given, and a batch of another size
    result: PyTree  # with some array in the place of each of its own


def listed(apply: Callable[..., Any]) -> Callable[..., list[Any]]:
    """So that no part of its result is taken for new state."""
    return lambda *arguments: [apply(*arguments)]


def with_free_axes(
    apply: Callable[..., Any],
    variables: Variables,
    inputs: tuple[Any, ...],
    shapes: Any,
    constraints: Sequence[str],
) -> Traced:
    """A model that needs a number for its batch size, as `len(x)` does, is mapped over its rows."""

    def run(weights: list[Any], *arrays: Any) -> list[Any]:
        model = trace_model(listed(apply), variables, Skeleton.of(inputs).filled(arrays))
        return jaxpr_as_fun(model.program)(*weights, *arrays)[: model.own_outputs]

    def by_rows(weights: list[Any], *arrays: Any) -> list[Any]:
        axes = [0 if x.shape and jax.export.is_symbolic_dim(x.shape[0]) else None for x in arrays]

        def of_row(*rows: Any) -> list[Any]:
            single = (x if axis is None else x[None] for x, axis in zip(rows, axes, strict=True))
            return [y.squeeze(0) for y in run(weights, *single)]

        return jax.vmap(of_row, axes)(*arrays)

    given, specs = (
        trace_model(listed(apply), variables, inputs),
        _specs(inputs, shapes, constraints),
    )
    result, _ = given.result.filled(np.zeros(()) for _ in given.program.out_avals)
    examples = [arrays := list(map(np.asarray, arrays_of(inputs))), _other_batch(arrays, specs)]

    def traced(function: Callable[..., list[Any]]) -> Traced:
        jax.eval_shape(
            run, arrays_of(variables), *examples[1]
        )  # JAX may take a fixed size on trust
        return Traced(
            jax.make_jaxpr(function)(arrays_of(variables), *specs), specs, examples, result
        )

    try:
        return traced(run)
    except Exception as error:  # it has been traced at the given lengths, so those are the cause
        with suppress(Exception):
            return traced(by_rows)
        raise ValueError(
            f"the model cannot be traced with the free axes {[x.shape for x in specs]}. Have it "
            'take its lengths from x.shape, or give constraints=["length <= 512"] or the like, or '
            'fix all its axes with shapes="..."'
        ) from error


def _specs(
    inputs: tuple[Any, ...], shapes: Any, constraints: Sequence[str]
) -> list[jax.ShapeDtypeStruct]:
    """By default the first axis is free, in all that are as long as the first."""
    arrays = only_arrays(inputs)
    if shapes is None:
        batch = next((x.shape[:1] for x in arrays_of(inputs) if x.shape), None)
        shapes = jax.tree.map(lambda x: "batch, ..." if x.shape[:1] == batch else None, arrays)
    specs = jax.tree.leaves(jax.export.symbolic_args_specs(arrays, shapes, constraints))
    return [x.update(dtype=jax.dtypes.canonicalize_dtype(x.dtype)) for x in specs]


def _other_batch(arrays: Sequence[np.ndarray], specs: Sequence[Any]) -> list[np.ndarray]:
    """With fewer places along the first free axis, or with two that differ where there was one."""
    lengths = [n for spec in specs for n in spec.shape if jax.export.is_symbolic_dim(n)]
    batch = str(lengths[0]) if lengths else ""
    if not batch.isidentifier() or any(batch in str(n) != batch for n in lengths):
        return list(arrays)

    def resized(x: np.ndarray, spec: Any) -> np.ndarray:
        for axis in (axis for axis, n in enumerate(spec.shape) if str(n) == batch):
            half = x.take(range(x.shape[axis] // 2), axis)
            x = half if half.shape[axis] else np.concatenate([x, np.roll(x, 1)], axis)
        return x

    return list(map(resized, arrays, specs))
