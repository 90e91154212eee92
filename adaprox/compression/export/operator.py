"""A JAX primitive that stands for any one ONNX operator, and jax2onnx's plugin for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import onnx_ir as ir
from jax.extend.core import JaxprEqn, Primitive
from jax2onnx.plugins.plugin_system import PrimitiveLeafPlugin, register_primitive

RUNTIME_DOMAIN = "com.microsoft"


@dataclass(eq=False)  # a primitive's parameters must be hashable
class _Call:
    name: str
    domain: str
    attributes: dict[str, Any]
    inputs: list[Any]  # a NumPy array, None for one that is left out, or an operand's number
    result: Any


_operator_p = Primitive("adaprox_onnx_operator")
_operator_p.def_abstract_eval(lambda *_, call: call.result)


def operator(
    name: str,
    inputs: Sequence[Any],
    shape: Sequence[Any],
    dtype: Any = np.float32,
    domain: str = "",
    **attributes: Any,
) -> jax.Array:
    """Its result, of this shape. Inputs that are NumPy's go into the file as they are."""
    traced = [x for x in inputs if isinstance(x, jax.Array)]
    numbers = iter(range(len(traced)))
    own = [next(numbers) if isinstance(x, jax.Array) else x for x in inputs]
    result = jax.core.ShapedArray(tuple(shape), dtype)
    return _operator_p.bind(*traced, call=_Call(name, domain, attributes, own, result))


def cast(stored: np.ndarray, dtype: Any = np.float32) -> jax.Array:
    """The runtime casts it once, as it loads the file."""
    to = ir.DataType.from_numpy(np.dtype(dtype))
    return operator("Cast", [stored], stored.shape, dtype, to=int(to))


def in_fewest_bytes(scales: np.ndarray) -> jax.Array:
    with np.errstate(over="ignore"):
        halves = scales.astype(np.float16)
    return cast(halves) if np.array_equal(halves, scales) else jnp.asarray(scales)


@register_primitive(jaxpr_primitive=_operator_p.name)
class _Plugin(PrimitiveLeafPlugin):
    def lower(self, ctx: Any, eqn: JaxprEqn) -> None:
        call, [result] = eqn.params["call"], eqn.outvars

        def value(x: Any) -> Any:
            if isinstance(x, int):
                return ctx.require_value_for_var(eqn.invars[x])
            if x is None:
                return None
            tensor = ir.tensor(np.asarray(x, order="C"))
            made = ir.val(ctx.fresh_name("stored"), tensor.dtype, np.shape(x))
            return ctx.builder.op("Constant", [], {"value": tensor}, output=made)

        inputs = list(map(value, call.inputs))
        made = ctx.allocate_value_for_var(result, name_hint=ctx.fresh_name(call.name))
        ctx.builder.op(call.name, inputs, call.attributes, domain=call.domain, output=made)
        ctx.bind_value_for_var(result, made)
