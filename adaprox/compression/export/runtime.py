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
    names = [x.name for x in model.graph.inputs]
    return lambda arrays: session.run(None, dict(zip(names, arrays, strict=True)))
