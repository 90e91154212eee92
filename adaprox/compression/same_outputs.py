"""Checks a shrunk or exported model against the one that it was made from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from adaprox.core.npz_arrays import is_key
from adaprox.core.precision import PyTree
from adaprox.tracing.traced_model import TracedModel, Variables, arrays_of, trace_model
from adaprox.tracing.walker import equations_in

NUDGE = 4  # roundings, by which the weights are moved to see what rounding does to the outputs
MARGIN = 4  # times that effect


def has_values(tree: PyTree) -> bool:
    return not any(isinstance(x, jax.core.Tracer | jax.ShapeDtypeStruct) for x in arrays_of(tree))


def require_same_outputs(
    apply: Callable[..., Any],
    arguments: tuple[Variables, tuple[Any, ...]],
    run_other: Callable[[], list[Any]],
    failure: str,
    other: str,
    in_its_shape: Callable[[int, np.ndarray], np.ndarray] = lambda number, output: output,
    stored_rounding: float = 0,
) -> None:
    """Each output must agree in half of its digits, or as far as rounding leaves it certain.

    The second matters where an output cancels to nothing, or jumps, as an `argmax` does at a tie.
    """
    with jax.default_matmul_precision("highest"):  # an accelerator's default has three digits
        model = trace_model(apply, *arguments)
        run, arrays = jax.jit(jaxpr_as_fun(model.program)), arrays_of(arguments)
        whole, found = run(*arrays), run_other()
    if not has_values(whole):  # `shrink` itself is being traced
        return
    rounding, count = max(_coarsest_rounding(model), stored_rounding), len(model.leaves)
    for i in range(len(found)):
        if is_key(whole[i]):
            continue
        wanted = in_its_shape(i, _on_host(whole[i]))
        gap = distance(_on_host(found[i]), wanted)
        allowed = np.sqrt(rounding) * distance(np.zeros(wanted.shape), wanted)
        if gap > allowed:
            nudged = run(*_nudged(arrays[:count], NUDGE * rounding), *arrays[count:])[i]
            allowed += MARGIN * distance(in_its_shape(i, _on_host(nudged)), wanted)
        if gap > allowed or gap == np.inf:
            raise ValueError(
                f"{failure} this model exactly: on these inputs, output {i} of {other} is "
                f"{gap:.3g} from the original's, and rounding explains {allowed:.3g}. "
                "Unless `apply` changes from call to call, this is a fault of adaprox"
            )


def _on_host(x: Any) -> np.ndarray:
    return np.asarray(x).astype(complex if jnp.iscomplexobj(x) else float)


def distance(found: np.ndarray, wanted: np.ndarray) -> float:
    """Where `wanted` is finite: a dead unit that overflows spoils only the whole model."""
    if found.shape != wanted.shape:
        return np.inf
    is_finite = np.isfinite(wanted)
    gaps = found[is_finite] - wanted[is_finite]
    return float(np.linalg.norm(gaps)) if np.isfinite(gaps).all() else np.inf


def _coarsest_rounding(model: TracedModel) -> float:
    """Of the floats that the model computes with. Those of one byte only store."""
    results = (x.aval for equation in equations_in(model.program) for x in equation.outvars)
    dtypes = {getattr(x, "dtype", np.dtype(bool)) for x in results}
    floats = (x for x in dtypes if jnp.issubdtype(x, jnp.inexact) and x.itemsize > 1)
    return max((float(jnp.finfo(x).eps) for x in floats), default=0.0)


def _nudged(weights: list[Any], share: float) -> list[Any]:
    rng = np.random.default_rng(0)

    def nudge(x: Any) -> Any:
        return x * (1 + share * rng.standard_normal(x.shape)).astype(x.dtype)

    return [nudge(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x for x in weights]
