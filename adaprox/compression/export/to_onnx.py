"""Exports a model, with its codes and scales as they are.

1. `free_axes.py` traces it with open lengths.
2. `rewriting.py` opens that into one flat graph, and puts ONNX's own operators (`operator.py`)
   in the place of its `products.py`, its `convolutions.py`, `pooling.py` and `lookups.py`.
   jax2onnx does the rest, and `signature.py` names the inputs and outputs.
3. `runtime.py` runs that file, which rounds no activation, and holds it to JAX's outputs.
4. `rounded_activations.py` lets the runtime multiply in integers, and the file is checked again.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

from adaprox.core.precision import PyTree

Activations = Literal["blocks", "rows", "float32"]


def to_onnx(
    apply: Callable[..., Any],
    params: PyTree,
    *inputs: Any,
    shapes: Any = None,
    constraints: Sequence[str] = (),
    activations: Activations = "blocks",
) -> Any:
    """The model `apply(params, *inputs)` for ONNX Runtime. It needs the extra `onnx`.

    Each `QuantizedArray` keeps its own codes and scales. Before it returns, it runs the file in
    ONNX Runtime, and raises an error if the outputs are not those of JAX.

    Args:
        apply: the model, as in `adaprox.layout`, or a `small_apply`. It is given floats.
        params: its weights, or an NNX or Equinox model. Encoded leaves may be in `int4`, `int8`,
            `q4_0`, `q5_0`, `q8_0`, `tq2_0`, or those of `quantized(bits)`.
        *inputs: real examples, in the dtypes that the file is to take. Quantised convolutions get
            the ranges of their activations from these, so give them a few dozen.
        shapes: the free axes, as `jax.export.symbolic_args_specs` takes them, such as
            `"batch, length"` or a tuple with one for each input. By default the first is free.
        constraints: what the model needs to know of those, such as `["length <= 512"]` where it
            slices a table of positions.
        activations: how a product with an encoded kernel rounds its inputs. `"blocks"` gives each
            block of them 8 bits and a scale. `"rows"` gives each row 7 bits and a scale, which is
            coarser and faster, where a kernel has one scale for each output. With `"float32"`,
            neither products nor convolutions round any.

    Returns:
        An `onnx.ModelProto`, for `onnx.save`. Its inputs are `input_0`, `input_1` and so on, and
        its outputs likewise. Those in a dict have their keys as names.

    Examples:
        >>> import adaprox, numpy as np
        >>> codes = adaprox.encode(np.ones((32, 4), "f"), adaprox.quantized(format="int4"))
        >>> file = adaprox.to_onnx(lambda w, x: x @ w, codes, np.ones((2, 32), "f"))
        >>> "MatMulNBits" in {node.op_type for node in file.graph.node}
        True
    """
    if activations not in get_args(Activations):
        raise ValueError(f"activations must be one of {get_args(Activations)}, got {activations!r}")
    try:
        from adaprox.compression.export.conversion import converted
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"to_onnx needs {error.name}: install adaprox with its extra `onnx`"
        ) from error
    return converted(apply, params, inputs, shapes, constraints, activations)
