"""Runs a model in ONNX Runtime."""

from collections.abc import Callable, Sequence

import numpy as np
import onnx_ir as ir
import onnxruntime

ERRORS_ONLY = 3


def loaded(model: ir.Model) -> Callable[[Sequence[np.ndarray]], list[np.ndarray]]:
    """From the arrays of its inputs to those of its outputs."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = ERRORS_ONLY
    stored = ir.to_proto(model).SerializeToString()
    session = onnxruntime.InferenceSession(stored, options, ["CPUExecutionProvider"])
    dtypes = {x.name: x.dtype.numpy() for x in model.graph.inputs if x.dtype}

    def run(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        named = zip(dtypes, arrays, strict=True)
        return session.run(None, {name: np.asarray(x, dtypes[name]) for name, x in named})

    return run
