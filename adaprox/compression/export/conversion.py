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

from adaprox.compression.export.operator import RUNTIME_DOMAIN
from adaprox.compression.export.rewriting import rewritten, weight_node
from adaprox.compression.export.rounded_activations import round_activations
from adaprox.compression.export.runtime import loaded
from adaprox.compression.export.signature import names_of, with_free_axes, with_other_batch
from adaprox.compression.same_outputs import distance, has_values, require_same_outputs
from adaprox.core.masks import leaf_name
from adaprox.core.precision import PyTree
from adaprox.formats.quantized_array import decode, is_quantized
from adaprox.tracing.traced_model import Skeleton, Variables, arrays_of, is_array, trace_model

OPSET = 21  # the first with integers of 4 bits
MOST_ROUNDING = 0.25  # of an output's size, that rounded activations may move it by
MOST_BYTES = 2**31  # of a protobuf message


def converted(
    apply: Callable[..., Any],
    params: PyTree,
    inputs: tuple[Any, ...],
    shapes: Any,
    activations: str,
) -> onnx.ModelProto:
    variables = Variables.of(params)
    if not arrays_of(inputs) or not has_values((variables, inputs)):
        raise TypeError(
            "to_onnx runs the model, so it needs weights and inputs with values: call "
            "to_onnx(apply, params, *inputs), outside jit"
        )
    leaves = jax.tree.leaves_with_path(variables, is_leaf=is_quantized)
    weights = [
        weight_node(leaf_name(path[1:]), x) for path, x in leaves if is_quantized(x) or is_array(x)
    ]
    floats = jax.tree.map(_in_float32, decode(variables, np.float32))

    def outputs(*arguments: Any) -> list[Any]:
        """In a list, so that no part of the result is taken for new state."""
        return [apply(*arguments)]

    free, arrays = with_free_axes(inputs, shapes), [np.asarray(x) for x in arrays_of(inputs)]
    given, specs = trace_model(outputs, floats, inputs), arrays_of(free)
    try:
        traced = trace_model(outputs, floats, free)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"the model cannot be traced with the free axes {[x.shape for x in specs]}: {error}. "
            'Take its lengths from x.shape, or fix those axes with shapes="..."'
        ) from error
    names = names_of(inputs, "input")
    result, _ = given.result.filled(np.zeros(()) for _ in given.program.out_avals)

    def lowered(by_rows: bool) -> ir.Model:
        run = functools.partial(rewritten, traced.program, weights, by_rows)
        program = jax.make_jaxpr(lambda *x: run(*x)[: traced.own_outputs])(*specs)
        model: Any = jax2onnx.to_onnx(jaxpr_as_fun(program), specs, opset=OPSET, return_mode="ir")
        _name(model, names, names_of(result, "output"), arrays)
        return model

    model = lowered(by_rows=False)
    in_runtime = loaded(model)
    for each in arrays, with_other_batch(arrays, specs):
        arguments = floats, Skeleton.of(inputs).filled(each)
        exact = functools.partial(in_runtime, each)
        require_same_outputs(outputs, arguments, exact, "to_onnx cannot export", "ONNX Runtime")
    if activations != "float32" and any(is_quantized(x) for _, x in leaves):
        model = lowered(by_rows=True) if activations == "rows" else model
        round_activations(model, arrays)
        _require_near(loaded(model)(arrays), in_runtime(arrays))
    return ir.to_proto(_tidied(model))


def _in_float32(x: Any) -> Any:
    return x.astype(np.float32) if is_array(x) and jnp.issubdtype(x.dtype, jnp.floating) else x


def _name(model: ir.Model, inputs: list[str], outputs: list[str], arrays: list[np.ndarray]) -> None:
    """Each input takes the dtype that it was given in, though JAX has narrowed one of 64 bits."""
    graph = model.graph
    for i, (x, name, given) in enumerate(zip(list(graph.inputs), inputs, arrays, strict=True)):
        graph.inputs[i] = wide = ir.val(name, ir.DataType.from_numpy(given.dtype), x.shape)
        if wide.dtype != x.dtype:
            graph.insert_before(
                graph[0], cast := ir.node("Cast", [wide], {"to": int(x.dtype or 0)})
            )
            wide = cast.outputs[0]
        x.replace_all_uses_with(wide, replace_graph_outputs=True)
    for i, (x, name) in enumerate(zip(list(graph.outputs), outputs, strict=True)):
        own = ir.val(f"{name}_out" if name in inputs else name, x.dtype, x.shape)
        graph.append(ir.node("Identity", [x], outputs=[own]))
        graph.outputs[i] = own
    if any(node.domain == RUNTIME_DOMAIN for node in graph.all_nodes()):
        model.opset_imports[RUNTIME_DOMAIN] = 1
    passes.NameFixPass()(model)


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
    return ir.passes.Sequential(
        passes.RemoveUnusedNodesPass(),
        passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
        passes.DeduplicateHashedInitializersPass(),
        passes.NameFixPass(),
    )(model).model
