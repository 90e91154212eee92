"""ONNX Runtime's own quantisers, on our export of the dense model."""

import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnxruntime import quantization
from onnxruntime.quantization import matmul_nbits_quantizer as n_bits


class Batches(quantization.CalibrationDataReader):
    def __init__(self, batches: list[np.ndarray]) -> None:
        self._remaining = iter(batches)

    def get_next(self) -> Any:
        return next(({"input_0": x} for x in self._remaining), None)


def quantized(
    dense: onnx.ModelProto, bits: int, group_size: int | None, batches: list[np.ndarray]
) -> Iterator[tuple[str, onnx.ModelProto]]:
    """With a scale for each output, or for each group of its inputs."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "dense.onnx"), Path(folder, "quantized.onnx")
        _fold_constants(dense, source)
        if group_size:
            for name, settings in _block_settings(bits, group_size, batches).items():
                quantizer = n_bits.MatMulNBitsQuantizer(
                    str(source), bits, group_size, accuracy_level=4, **settings
                )
                with redirect_stdout(None):
                    quantizer.process()
                yield name, quantizer.model.model
        elif any(node.op_type == "Conv" for node in dense.graph.node):
            for kind, method in ("QInt", "MinMax"), ("QUInt", "MinMax"), ("QUInt", "Percentile"):
                with redirect_stdout(None):
                    quantization.quantize_static(
                        source,
                        target,
                        Batches(batches[:2]),
                        per_channel=True,
                        activation_type=quantization.QuantType[f"{kind}8"],
                        weight_type=quantization.QuantType[f"{kind}{bits}"],
                        calibrate_method=quantization.CalibrationMethod[method],
                    )
                yield f"quantize_static, {kind}, {method}", onnx.load(target)
        else:
            for own in quantization.QuantType.QInt8, quantization.QuantType.QUInt8:
                quantization.quantize_dynamic(
                    source, target, ["MatMul"], per_channel=True, weight_type=own
                )
                yield f"quantize_dynamic, {own.name}", onnx.load(target)


def _block_settings(bits: int, size: int, batches: list[np.ndarray]) -> dict[str, dict[str, Any]]:
    settings: dict[str, dict[str, Any]] = {"MatMulNBitsQuantizer": {"is_symmetric": True}}
    if bits == 4:
        settings["with zero points"] = {"is_symmetric": False}
        settings["k-quant"] = {"algo_config": n_bits.KQuantWeightOnlyQuantConfig()}
        settings["GPTQ"] = {
            "algo_config": n_bits.GPTQWeightOnlyQuantConfig(Batches(batches), block_size=size),
            "is_symmetric": True,
        }
    return settings


def _fold_constants(file: onnx.ModelProto, path: Path) -> None:
    """They quantise only those kernels that are initialisers."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(path)
    onnxruntime.InferenceSession(file.SerializeToString(), options)
