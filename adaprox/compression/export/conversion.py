"""The steps of `to_onnx`, which need the extra's packages."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax2onnx
import numpy as np
import onnx
import onnx_ir as ir
from jax.extend.core import jaxpr_as_fun
from onnx_ir.passes import common as passes

from adaprox.compression.encode import named_leaves
from adaprox.compression.export.free_axes import listed, with_free_axes
from adaprox.compression.export.rewriting import rewritten, weight_node
from adaprox.compression.export.rounded_activations import round_activations
from adaprox.compression.export.runtime import loaded
from adaprox.compression.export.signature import give_signature
from adaprox.compression.same_outputs import distance, has_values, require_same_outputs
from adaprox.core.precision import PyTree
from adaprox.formats.quantized_array import decode, is_quantized
from adaprox.tracing.graph.nodes import widened
from adaprox.tracing.traced_model import Skeleton, Variables, arrays_of

OPSET = 21  # the first with integers of 4 bits
MOST_ROUNDING = 0.25  # of an output's size, that rounded activations may move it by
MOST_BYTES = 2**31  # of a protobuf message


def converted(
    apply: Callable[..., Any],
    params: PyTree,
    inputs: tuple[Any, ...],
    shapes: Any,
    constraints: Sequence[str],
    activations: str,
) -> onnx.ModelProto:
    variables = Variables.of(params)
    if not arrays_of(inputs) or not has_values((variables, inputs)):
        raise TypeError(
            "to_onnx runs the model, so it needs weights and inputs with values: call "
            "to_onnx(apply, params, *inputs), outside jit"
        )
    if (size := sum(x.nbytes for x in arrays_of(variables))) >= MOST_BYTES:
        raise ValueError(f"an ONNX message holds 2 GiB, and these weights take {size / 2**30:.1f}")
    leaves = [*named_leaves(variables.params), *named_leaves(variables.state)]
    weights, floats = [weight_node(name, x) for name, x in leaves], decode(variables)
    traced = with_free_axes(apply, floats, inputs, shapes, constraints)
    arrays = traced.examples[0]

    def lowered(by_rows: bool) -> ir.Model:
        specs = [x.update(dtype=widened(x.dtype)) for x in traced.specs]
        program = jax.make_jaxpr(functools.partial(rewritten, traced.program, weights, by_rows))
        model = _by_jax2onnx(jaxpr_as_fun(program(*specs)), specs)
        give_signature(model, inputs, traced.result)
        return _tidied(model)

    # JAX rounds the levels to each leaf's dtype, and the file has them exactly.
    rounding = max((float(jnp.finfo(x.dtype).eps) for _, x in leaves if is_quantized(x)), default=0)
    model = lowered(by_rows=False)
    in_runtime = loaded(model)
    for each in traced.examples:
        arguments = floats, Skeleton.of(inputs).filled(each)
        exact = functools.partial(in_runtime, each)
        require_same_outputs(
            listed(apply),
            arguments,
            exact,
            "to_onnx cannot export",
            "ONNX Runtime",
            stored_rounding=rounding,
        )
    if activations != "float32" and any(is_quantized(x) for _, x in leaves):
        model = lowered(by_rows=True) if activations == "rows" else model
        round_activations(model, arrays)
        _require_near(loaded(_tidied(model))(arrays), in_runtime(arrays))
    return ir.to_proto(model)


def _by_jax2onnx(run: Callable[..., Any], specs: list[Any]) -> ir.Model:
    cumsum = jnp.cumsum
    try:
        return ir.from_proto(jax2onnx.to_onnx(run, specs, opset=OPSET))
    finally:
        jnp.cumsum = cumsum  # its first call leaves one of its own there, which refuses (x, axis)


def _require_near(rounded: Sequence[np.ndarray], exact: Sequence[np.ndarray]) -> None:
    for i, (found, wanted) in enumerate(zip(rounded, exact, strict=True)):
        if not np.issubdtype(wanted.dtype, np.floating):
            continue
        gap, size = distance(found, wanted), distance(np.zeros_like(wanted), wanted)
        if gap > MOST_ROUNDING * size:
            raise ValueError(
                f"with activations of 8 bits, output {i} moves by {gap:.3g}, and its size is "
                f'{size:.3g}. Export this model with activations="float32"'
            )


def _tidied(model: ir.Model) -> ir.Model:
    """In place. The runtime infers the inner shapes, of which jax2onnx gets a few wrong."""
    for node in model.graph.all_nodes():
        model.opset_imports.setdefault(node.domain, 1)
        for x in (x for x in node.outputs if not x.is_graph_output()):
            x.shape = None
    return ir.passes.Sequential(
        passes.RemoveUnusedNodesPass(),
        passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
        passes.DeduplicateHashedInitializersPass(),
        passes.ClearMetadataAndDocStringPass(),  # which has the paths of the caller's files
        passes.NameFixPass(),
    )(model).model
